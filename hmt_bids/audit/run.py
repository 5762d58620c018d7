"""The audit of one run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from hmt_bids.activation.events import Events
from hmt_bids.audit.estimate import Estimate
from hmt_bids.audit.false_designs import FalseDesigns
from hmt_bids.audit.planting import Planting
from hmt_bids.audit.stretches import Stretches
from hmt_bids.confounds.artifact import Artifact, find_artifact
from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.confounds.gains import Sampler, Stability, last_part, partial_corrections, tsnr_of
from hmt_bids.confounds.table import OUTLIER_FD_MM
from hmt_bids.core.images import Series
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.linalg import with_constant
from hmt_bids.pipeline.apply import apply_by_volume, corrected_in_place
from hmt_bids.pipeline.fit import Fitted

_BLOCKS = 10  # of the run, which the jackknife leaves out in turn


@dataclass(frozen=True)
class Gained:
    parts: dict[str, Stability]  # as acquired, then with each part of the correction added
    ratio: Estimate  # of the whole correction's tSNR to that of one pose per volume
    minutes: float
    minutes_usable: float
    minutes_by_displacement: float  # that censoring would leave
    mean_fd_mm: float

    @property
    def corrected(self) -> Stability:
        return list(self.parts.values())[-1]

    @property
    def by_volume(self) -> Stability:
        return self.parts["volume_poses"]


@dataclass(frozen=True)
class Taken:
    trials: tuple[float, ...]  # the share of each that comes back
    wave: float

    @property
    def median(self) -> Estimate:
        return Estimate.median_of(self.trials)

    @property
    def least(self) -> float:
        return min(self.trials, default=np.nan)


@dataclass(frozen=True)
class Invented:
    """Shares of the brain."""

    overall: Estimate
    following_motion: Estimate
    by_volume: Estimate  # with one pose per volume, and those poses as confounds


@dataclass(frozen=True)
class Repaired:
    """Variances over that of calm volumes."""

    volumes: int
    variance: Estimate
    variance_by_volume: Estimate
    floor: float  # how far calm stretches of the same lengths stray from 1, as a standard deviation
    borrowing_volumes: int
    borrowing_variance: Estimate


@dataclass(frozen=True)
class RunAudit:
    gained: Gained
    taken: Taken
    invented: Invented
    repaired: Repaired


def audit_run(
    fitted: Fitted,
    load: Callable[[], Series],
    fit_again: Callable[[Series], Fitted],
    events: Events | None,
    settings: Settings,
) -> RunAudit:
    """``load`` gives the raw series anew each time, since there is memory for only one."""
    sampler, planting = Sampler.of(fitted), Planting.of(fitted)
    series = load()
    by_volume = sampler.signals(apply_by_volume(fitted, series).volumes())
    parts = {"acquired": Stability.of(sampler.of_series(series)), "volume_poses": Stability.of(by_volume)}
    for name, partly in partial_corrections(fitted, series):
        parts[name] = Stability.of(sampler.signals(partly.volumes()))

    series = corrected_in_place(fitted, series)
    signals, artifact = sampler.of_series(series), find_artifact(fitted, series)
    parts[last_part(fitted)] = Stability.of(signals)
    plain = planting.signals_in(series)
    del series

    planted = planting.signals_in(_corrected_with(planting, load(), fit_again))
    steps_mm = _steps_mm(fitted)
    return RunAudit(
        _gained(fitted, parts, _tsnr_ratio(signals, by_volume), steps_mm, artifact),
        _taken(planting, plain, planted, artifact),
        _invented(FalseDesigns(fitted, sampler.voxels, events, settings), signals, by_volume, artifact),
        _repaired(fitted, steps_mm, signals, by_volume, artifact),
    )


def _corrected_with(planting: Planting, raw: Series, fit_again: Callable[[Series], Fitted]) -> Series:
    """The signal goes through the whole fit, since poses and effects may take part of it too."""
    planting.add_to(raw)
    refitted = replace(fit_again(raw), distortion=planting.fitted.distortion, mask=planting.fitted.mask)
    return corrected_in_place(refitted, raw)


def _steps_mm(fitted: Fitted) -> np.ndarray:
    poses = fitted.motion.without_failures().poses[fitted.dummy_scans :].mean(axis=1)
    return np.nan_to_num(framewise_displacement(poses))


def _tsnr_ratio(signals: np.ndarray, by_volume: np.ndarray) -> Estimate:
    """Its error is the jackknife's, so a gain that rests on one movement has a wide interval."""

    def ratio(rows: np.ndarray) -> float:
        return tsnr_of(signals[rows]) / (tsnr_of(by_volume[rows]) or np.nan)

    volumes = np.arange(len(signals))
    if len(volumes) < 2 * _BLOCKS:
        return Estimate()
    without = [ratio(np.delete(volumes, block)) for block in np.array_split(volumes, _BLOCKS)]
    return Estimate(ratio(volumes), float(np.std(without) * np.sqrt(_BLOCKS - 1)), _BLOCKS - 1)


def _gained(
    fitted: Fitted, parts: dict[str, Stability], ratio: Estimate, steps_mm: np.ndarray, artifact: Artifact
) -> Gained:
    per_volume = fitted.acquisition.repetition_time_s / 60
    return Gained(
        parts,
        ratio,
        minutes=len(steps_mm) * per_volume,
        minutes_usable=np.count_nonzero(~artifact.unrepaired) * per_volume,
        minutes_by_displacement=np.count_nonzero(steps_mm <= OUTLIER_FD_MM) * per_volume,
        mean_fd_mm=float(steps_mm[1:].mean()),
    )


def _taken(planting: Planting, plain: np.ndarray, planted: np.ndarray, artifact: Artifact) -> Taken:
    is_fit = np.r_[np.zeros(planting.fitted.dummy_scans, bool), ~artifact.unrepaired]
    changes = planting.changes(plain, planted, is_fit)
    return Taken(tuple(planting.trials_kept(changes, is_fit)), planting.wave_kept(changes, is_fit))


def _invented(
    designs: FalseDesigns, signals: np.ndarray, by_volume: np.ndarray, artifact: Artifact
) -> Invented:
    def mean(rates: Iterable[float]) -> Estimate:
        return Estimate.mean_of([rate for rate in rates if np.isfinite(rate)])

    at_random, following = list(designs.at_random()), list(designs.following_motion())
    rates = [designs.rate(events, signals, artifact) for events in (*at_random, *following)]
    as_usual = [designs.rate_as_usual(events, by_volume) for events in (*at_random, *following)]
    return Invented(mean(rates), mean(rates[len(at_random) :]), mean(as_usual))


def _repaired(
    fitted: Fitted, steps_mm: np.ndarray, signals: np.ndarray, by_volume: np.ndarray, artifact: Artifact
) -> Repaired:
    drift = with_constant(cosine_basis(fitted.acquisition, fitted.dummy_scans))
    stretches = Stretches.of(steps_mm, artifact, drift)
    variance, floor = stretches.variance_over_calm(signals, stretches.repaired)
    return Repaired(
        volumes=int(stretches.repaired.sum()),
        variance=variance,
        variance_by_volume=stretches.variance_over_calm(by_volume, stretches.repaired)[0],
        floor=floor,
        borrowing_volumes=int(stretches.borrowing.sum()),
        borrowing_variance=stretches.variance_over_calm(signals, stretches.borrowing)[0],
    )
