"""``hmt-refined``: search with the particle filter, then refine all poses and the run's own template in turn.

Inside, poses are in millimetres and degrees.
"""

from dataclasses import dataclass, replace

import numpy as np

from hmt_bids.geometry import MM_AND_DEGREE
from hmt_bids.images import Series
from hmt_bids.motion import Evidence, Motion, Status
from hmt_bids.progress import progress
from hmt_bids.reconstruction.learning import SHARP, TEMPLATE_VOLUMES, slice_weights
from hmt_bids.settings import Settings
from hmt_bids.tracking import search, volume_level
from hmt_bids.tracking.fitting import Fitter
from hmt_bids.tracking.slice_fit import SliceFit
from hmt_bids.tracking.smoother import Posterior, Smoothness, learn
from hmt_bids.tracking.tiles import Tiles

_ROUGH_VOLUMES = 30
_MOST_ROUGH_ROUNDS = 8
_SETTLED = 0.15
#: While the poses are rough, a sharp template would learn their errors as zigzags across slices, and keep them.
_STIFF = 0.05
_OUTLYING_MISFIT = 3.0
_LEAST_GAIN, _LEAST_GAIN_IN_ONE_VOLUME = 0.005, 0.25
HOOK = lambda *a: None


@dataclass(frozen=True, eq=False)
class _Estimate:
    poses: np.ndarray  # (excitations, 6)
    smoothness: Smoothness
    fit: SliceFit  # one step before ``poses``
    posterior: Posterior | None = None


def track_refined(series: Series, settings: Settings) -> Motion:
    fitter, volume_poses, fit = volume_level.start(series, settings.random_seed)
    weights = slice_weights(series, fitter.misfit(fit))
    if not series.acquisition.has_slice_times:
        fitter = fitter.with_template(volume_poses, weights, _ROUGH_VOLUMES, SHARP)
        volume_poses, _, fit = volume_level.improve(fitter, volume_poses, fitter.tiles.fine)
        weights = slice_weights(series, fitter.misfit(fit))
        fitter = fitter.with_template(volume_poses, weights, TEMPLATE_VOLUMES, SHARP).with_steadiness(
            volume_poses, weights
        )
        return _volume_level_motion(fitter, volume_level.improve(fitter, volume_poses, fitter.tiles.fine)[0])

    fitter = fitter.with_template(volume_poses, weights, _ROUGH_VOLUMES, _STIFF)
    volume_poses, _, fit = volume_level.improve(fitter, volume_poses, fitter.tiles.coarse)
    fitter, estimate = _rough_rounds(fitter, volume_poses, fit, settings)
    fitter, estimate = _fine_round(
        fitter, estimate, fitter.tiles.fine, "spinhistory" not in settings.ignore, True
    )

    weights = _weights(fitter, estimate)
    rival = replace(fitter, model=fitter.model.without_spin_history())
    rival = rival.with_template(volume_poses, weights, TEMPLATE_VOLUMES, SHARP)
    volume_poses = volume_level.improve(rival, volume_poses, rival.tiles.fine)[0]
    if fitter.model.has_spin_history:
        fitter = fitter.with_spin_history(estimate.poses, weights)
    fitter = fitter.with_template(estimate.poses, weights, TEMPLATE_VOLUMES, SHARP)
    evidence, gained = _weigh_evidence(rival, volume_poses, fitter, estimate.poses)
    if not gained:
        note = "Tracking each slice fitted held-out pixels no better than one pose per volume, so the result is the volume-level one."
        return replace(_volume_level_motion(rival, volume_poses), evidence=evidence, notes=(note,))
    estimate = _refine(fitter, estimate, fitter.tiles.final, steps=1, lessons=2)
    HOOK("final", fitter, estimate)
    motion = _slice_level_motion(fitter, estimate)
    return replace(motion, evidence=evidence, volume_level_poses=volume_poses * MM_AND_DEGREE)


def _weights(fitter: Fitter, estimate: _Estimate) -> np.ndarray:
    return slice_weights(fitter.series, fitter.misfit(estimate.fit))


def _rough_rounds(
    fitter: Fitter, volume_poses: np.ndarray, fit: SliceFit, settings: Settings
) -> tuple[Fitter, _Estimate]:
    """On few pixels: follow the head from the volumes' poses, search where that fails, and settle."""
    acquisition, tiles = fitter.series.acquisition, fitter.tiles.coarse
    times = acquisition.excitation_times_s
    poses = np.repeat(volume_poses, len(acquisition.groups), axis=0)
    estimate = _refine(fitter, _Estimate(poses, Smoothness.loose(times), fit), tiles, steps=3, lessons=1)
    HOOK("first", fitter, estimate)
    rng = np.random.default_rng(settings.random_seed)
    for round_number in progress(range(_MOST_ROUGH_ROUNDS), "Tracking slices"):
        before = estimate.poses
        fitter = fitter.with_template(before, _weights(fitter, estimate), _ROUGH_VOLUMES, _STIFF)
        if round_number == 0:
            fit = fitter.fit(before, tiles, derivatives=False)
            poses, searched = search.search(fitter, before, fit, settings.particles or search.PARTICLES, rng)
            estimate = _Estimate(poses, estimate.smoothness.loosened(times, poses, searched), fit)
            HOOK(f"search {searched.mean():.2f}", fitter, estimate)
        estimate = _refine(fitter, estimate, tiles, steps=2, lessons=1)
        HOOK(f"rough {np.abs(estimate.poses - before).mean():.3f}", fitter, estimate)
        if np.abs(estimate.poses - before).mean() < _SETTLED / 3:
            break
    return fitter, estimate


def _fine_round(
    fitter: Fitter, estimate: _Estimate, tiles: Tiles, spins: bool, steady: bool
) -> tuple[Fitter, _Estimate]:
    weights = _weights(fitter, estimate)
    fitter = fitter.with_template(estimate.poses, weights, _ROUGH_VOLUMES, _STIFF / 4)
    if spins:
        fitter = fitter.with_spin_history(estimate.poses, weights)
    if steady:
        fitter = fitter.with_steadiness(estimate.poses, weights)
    estimate = _refine(fitter, estimate, tiles, steps=2, lessons=2)
    HOOK("fine", fitter, estimate)
    return fitter, estimate


def _refine(fitter: Fitter, estimate: _Estimate, tiles: Tiles, steps: int, lessons: int) -> _Estimate:
    """Gauss-Newton steps on all poses, each followed by updates of the smoothness.

    The poses that come back are free of the offset that repeats in every volume, so the next template is too.
    """
    period = len(fitter.series.acquisition.groups)
    poses, smoothness = estimate.poses, estimate.smoothness
    offset = np.zeros_like(poses)
    for step in range(steps):
        fit = fitter.fit(poses + offset, tiles)
        measured = fitter.measure(poses + offset, fit)
        posterior = Posterior(replace(measured, at=poses), smoothness)
        if step == 0 or step == steps - 1:
            offset = offset + np.tile(posterior.periodic_offset(period), (len(poses) // period, 1))
            posterior = Posterior(replace(measured, at=measured.at - offset), smoothness)
        for _ in range(lessons):
            smoothness = learn(posterior)
            posterior = Posterior(posterior.measurements, smoothness)
        poses = posterior.poses
    return _Estimate(poses, smoothness, fit, posterior)


def _weigh_evidence(
    rival: Fitter, volume_poses: np.ndarray, fitter: Fitter, poses: np.ndarray
) -> tuple[Evidence, bool]:
    """Each level with its own template, on pixels that no pose was fitted to. One rescued volume is a gain too."""
    steady = slice(fitter.series.dummy_scans, None)
    fits = [
        each.fit(at, each.tiles.held_out, derivatives=False)
        for each, at in ((rival, volume_poses), (fitter, poses))
    ]
    by_volume, by_slice = (
        (fit.misfit.sum(axis=1) / (fit.energy.sum(axis=1) + 1e-30))[steady] + 1e-12 for fit in fits
    )
    evidence = Evidence(float(by_volume.mean()), float(by_slice.mean()))
    rescued = evidence.gain > 0 and (1 - by_slice / by_volume).max() > _LEAST_GAIN_IN_ONE_VOLUME
    return evidence, bool(evidence.gain > _LEAST_GAIN or rescued)


def _judged(fitter: Fitter, fit: SliceFit) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's status and misfit. Volumes before the steady state differ in contrast, which is no fault."""
    misfit = fitter.misfit(fit)
    misfit[: fitter.series.dummy_scans] = 1.0
    status = np.where(misfit > _OUTLYING_MISFIT, Status.OUTLIER, Status.TRACKED)
    return np.where(fit.weight > 0, status, Status.INTERPOLATED).astype(np.int8), misfit


def _volume_level_motion(fitter: Fitter, poses: np.ndarray) -> Motion:
    poses, variances, fit = volume_level.improve(fitter, poses, fitter.tiles.final)
    status, misfit = _judged(fitter, fit)
    poses = poses * MM_AND_DEGREE
    by_slice, sd = (
        np.repeat(each[:, None], misfit.shape[1], axis=1)
        for each in (poses, np.sqrt(variances) * MM_AND_DEGREE)
    )
    return Motion(by_slice, fitter.centre, status, "hmt-refined", False, sd, misfit, poses)


def _slice_level_motion(fitter: Fitter, estimate: _Estimate) -> Motion:
    status, misfit = _judged(fitter, estimate.fit)
    per_slice = fitter.series.acquisition.per_slice
    sd = np.sqrt(np.einsum("naa->na", estimate.posterior.covariances()[0]))
    return Motion(
        per_slice(estimate.poses * MM_AND_DEGREE),
        fitter.centre,
        status,
        "hmt-refined",
        True,
        per_slice(sd * MM_AND_DEGREE),
        misfit,
    )
