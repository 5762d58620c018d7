"""An effect for each trial, by least squares separate (Mumford et al. 2012).

Each trial has its own model: its response, those of the other trials by condition, and the run's nuisance. One model
with a column for every trial would be far noisier where responses overlap.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hmt_bids.activation.design import HRF_LENGTH_S, Design, response_basis, response_peak
from hmt_bids.activation.events import IMPULSE_S, Events
from hmt_bids.activation.noise import whiten
from hmt_bids.numerics.linalg import orthonormal_basis, residuals

#: A trial is marked if more of its squared response is lost, which raises its variance by half.
MOST_LOST = 1 / 3
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class TrialModel:
    """Each array has a row for each event, in the order of their file."""

    estimators: np.ndarray  # (trials, kept volumes): from weighted and whitened data to effects
    rho: float
    lost: np.ndarray  # the share of the squared response that is in no volume of the model
    peaks: np.ndarray  # of the responses, where a long block has 1

    @classmethod
    def of(cls, events: Events, design: Design, times_s: np.ndarray, hrf: str, rho: float) -> "TrialModel":
        own = _responses(events, times_s, hrf)
        columns, nuisance = (
            whiten(each, rho, design.kept) for each in (design.weighted(own), design.nuisance)
        )
        columns = residuals(columns, orthonormal_basis(nuisance))
        members = np.array(events.conditions)[:, None] == np.unique(events.conditions)
        by_condition, estimators = columns @ members, np.zeros(columns.shape[::-1])
        for trial, column in enumerate(columns.T):
            others = by_condition - np.outer(column, members[trial])
            others = others[:, np.linalg.norm(others, axis=0) > _NEGLIGIBLE]
            left = residuals(column, orthonormal_basis(others))
            estimators[trial] = left / (left @ left) if np.linalg.norm(left) > _NEGLIGIBLE else np.nan
        durations_s, kinds = np.unique(events.durations_s, return_inverse=True)
        peaks = np.array([response_peak(each, hrf) for each in durations_s])[kinds]
        return cls(estimators, rho, _lost(events, design, own, times_s, hrf), peaks)

    def effects(self, data: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """(trials, voxels), from weighted data. NaN for a trial that the run does not show."""
        return self.estimators @ whiten(data, self.rho, kept)


def _responses(events: Events, times_s: np.ndarray, hrf: str) -> np.ndarray:
    """(times, trials)"""
    responses = np.zeros((len(times_s), len(events.onsets_s)))
    timings = zip(events.onsets_s[:, None], events.durations_s[:, None], strict=True)
    for response, (onset_s, duration_s) in zip(responses.T, timings, strict=True):
        is_near = (times_s > onset_s - IMPULSE_S) & (
            times_s < onset_s + duration_s + IMPULSE_S + HRF_LENGTH_S
        )
        if is_near.any():
            response[is_near] = response_basis(onset_s, duration_s, times_s[is_near], hrf=hrf)[:, 0]
    return responses


def _lost(events: Events, design: Design, own: np.ndarray, times_s: np.ndarray, hrf: str) -> np.ndarray:
    """To censoring, and to volumes that are missing: dummy scans, empty ones, and those after the run's end."""
    step_s = np.median(np.diff(times_s))
    beyond_s = step_s * np.arange(1, 1 + np.ceil(events.durations_s.max() / step_s) + 20 / step_s)
    gaps_s = [np.arange(a + step_s, b - step_s / 2, step_s) for a, b in pairwise(times_s)]
    missing_s = np.concatenate([times_s[0] - beyond_s[::-1], *gaps_s, times_s[-1] + beyond_s])
    whole = np.square(own).sum(axis=0) + np.square(_responses(events, missing_s, hrf)).sum(axis=0)
    return 1 - np.square(own[design.kept]).sum(axis=0) / np.maximum(whole, 1e-30)
