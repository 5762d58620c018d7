"""What is invented: the share of the brain that seems to respond to tasks that were never given."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from hmt_bids.activation.design import HAEMODYNAMIC_DELAY_S, Design, build_design, is_estimable
from hmt_bids.activation.events import Events
from hmt_bids.activation.linear_model import LinearModel
from hmt_bids.activation.shrinkage import shrunk_contrasts
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.core.geometry import POWER_RADIUS_MM
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.linalg import orthonormal_basis, residuals, with_constant
from hmt_bids.pipeline.fit import Fitted

NOMINAL_RATE = 0.001
_RANDOM_DESIGNS, _BLOCKS_S = 8, (10.0, 30.0)
_POSTURES, _EVENT_EVERY_S, _BOUT_S = 3, 20.0, 6.0
_LEAST_DOF = 20


@dataclass(frozen=True, eq=False)
class FalseDesigns:
    """Any real events are in every model too, so that their responses do not count as invented."""

    fitted: Fitted
    voxels: np.ndarray  # (n, 3), whose signals are tested
    real_events: Events | None
    settings: Settings

    def at_random(self) -> Iterator[Events]:
        rng, end_s = np.random.default_rng(self.settings.random_seed), self._times_s[-1]
        for _ in range(_RANDOM_DESIGNS):
            edges_s = np.cumsum(rng.uniform(*_BLOCKS_S, 2 * int(end_s / _BLOCKS_S[0] + 2))) - 2 * _BLOCKS_S[1]
            yield _events(edges_s[::2], edges_s[1::2] - edges_s[::2])

    def following_motion(self) -> Iterator[Events]:
        """Tasks that make the head move, and tasks whose response would peak just when it does."""
        times_s, interval_s = self._times_s, self.fitted.acquisition.repetition_time_s
        steps_mm = np.nan_to_num(framewise_displacement(self._poses))
        largest = steps_mm == ndimage.maximum_filter1d(steps_mm, 1 + int(_EVENT_EVERY_S / interval_s))
        for lead_s in (0.0, HAEMODYNAMIC_DELAY_S):
            yield _events(times_s[largest] - lead_s, np.zeros(largest.sum()))

        drift = with_constant(cosine_basis(self.fitted.acquisition, self.fitted.dummy_scans))
        poses_mm = residuals(self._poses * np.repeat([1, POWER_RADIUS_MM], 3), orthonormal_basis(drift))
        postures = np.linalg.svd(poses_mm, full_matrices=False)[0].T[:_POSTURES]
        for course in (ndimage.gaussian_filter1d(steps_mm, _BOUT_S / interval_s), *postures):
            onsets_s = times_s[course > np.median(course)] - HAEMODYNAMIC_DELAY_S
            yield _events(onsets_s, np.full(len(onsets_s), interval_s))

    def rate(self, events: Events, signals: np.ndarray, artifact: Artifact) -> float:
        """By our GLM, on signals (steady volumes, voxels). It is NaN where the design cannot be tested."""
        return self._rate(self._design(events, artifact), signals)

    def rate_as_usual(self, events: Events, signals: np.ndarray) -> float:
        """With the six motion parameters as confounds."""
        design = self._design(events, Artifact.not_judged(len(signals)))
        return self._rate(_with_confounds(design, self._poses - self._poses.mean(axis=0), "pose"), signals)

    @property
    def _times_s(self) -> np.ndarray:
        return self.fitted.acquisition.volume_onsets_s[self.fitted.dummy_scans :]

    @property
    def _poses(self) -> np.ndarray:
        return self.fitted.motion.without_failures().poses[self.fitted.dummy_scans :].mean(axis=1)

    def _design(self, events: Events, artifact: Artifact) -> Design:
        def build(events: Events) -> Design:
            return build_design(
                events, self.fitted.acquisition, self.fitted.dummy_scans, artifact, self.settings
            )

        if not self.real_events:
            return build(events)
        return _with_confounds(build(events), build(self.real_events).responses, "task")

    def _rate(self, design: Design, signals: np.ndarray) -> float:
        weights = np.ones(1)
        if not design.conditions or design.dof < _LEAST_DOF:
            return np.nan
        if not is_estimable(design.weighted(design.responses), weights, design.nuisance):
            return np.nan
        mean = signals.mean(axis=0, dtype=float)
        data = design.weighted(100 * (signals - mean) / np.maximum(mean, 1e-30))
        estimates = LinearModel.of(design, [weights], data).estimate(data)
        (effect,), (variance,) = shrunk_contrasts(estimates, 1, design.dof, self.fitted.mask, self.voxels)
        t = np.abs(effect[variance > 0]) / np.sqrt(variance[variance > 0])
        return float(np.mean(t > special.stdtrit(design.dof, 1 - NOMINAL_RATE / 2))) if len(t) else np.nan


def _events(onsets_s: np.ndarray, durations_s: np.ndarray) -> Events:
    # One that comes too late to evoke anything stands in where there is none.
    return Events(np.r_[onsets_s, 1e9], np.r_[durations_s, 0], ("false",) * (len(onsets_s) + 1))


def _with_confounds(design: Design, columns: np.ndarray, name: str) -> Design:
    more = {f"{name}{number}": column for number, column in enumerate(columns.T)}
    return replace(design, derivatives=design.derivatives | more)
