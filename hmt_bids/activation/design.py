"""The columns of a run's model: what the task should evoke, and what else moves the signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nilearn.glm.first_level import compute_regressor

from hmt_bids.activation.events import IMPULSE_S, Events
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.confounds.run_quality import ConditionVolumes
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.linalg import orthonormal_basis, residuals, with_constant

HRF_LENGTH_S = 32.0
HAEMODYNAMIC_DELAY_S = 5.0

#: Confounds may fill the model up to one column for this many volumes.
VOLUMES_PER_COLUMN = 3

_GRID_STEP_S = 0.25


@dataclass(frozen=True, eq=False)
class Design:
    """Rows are the steady volumes."""

    conditions: tuple[str, ...]
    responses: np.ndarray  # (volumes, conditions) for the GLM
    labels: np.ndarray  # (volumes, conditions) of 0 and the events' amplitudes, for the permutation test
    drift: np.ndarray  # (volumes, n): the constant, then the cosines
    derivatives: dict[str, np.ndarray]  # of the responses, each (volumes,)
    motion: np.ndarray  # (volumes, n): the time courses that the artefact may follow
    weights: np.ndarray  # (volumes,): inverse variances, and 0 where a volume is censored
    borrowed: float  # how many volumes' worth of the kept ones' signal is not their own

    @property
    def confound_names(self) -> tuple[str, ...]:
        return tuple(f"pose_component{number}" for number in range(1, self.motion.shape[1] + 1))

    @cached_property
    def kept(self) -> np.ndarray:
        """The numbers of the volumes that are not censored."""
        return np.flatnonzero(self.weights)

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """The kept rows of values (volumes, n), scaled to equal noise."""
        return values[self.kept] * np.sqrt(self.weights[self.kept, None])

    @property
    def fixed(self) -> np.ndarray:
        """(volumes, n): the nuisance that is fitted in full in every voxel."""
        return np.column_stack([self.drift, *self.derivatives.values()])

    @cached_property
    def nuisance(self) -> np.ndarray:
        """(kept volumes, n): all of it, weighted and orthonormal."""
        return orthonormal_basis(self.weighted(np.hstack([self.fixed, self.motion])))

    @cached_property
    def columns(self) -> np.ndarray:
        """(kept volumes, n), weighted."""
        return np.hstack([self.weighted(self.responses), self.nuisance])

    @cached_property
    def dof(self) -> int:
        return round(len(self.kept) - self.borrowed) - orthonormal_basis(self.columns).shape[1]


def build_design(
    events: Events, acquisition: Acquisition, dummy_scans: int, artifact: Artifact, settings: Settings
) -> Design:
    """The model of a run, without the conditions that evoke nothing during its steady volumes."""
    times = frame_times(acquisition, settings)[dummy_scans:]
    bases = [
        response_basis(*events.timing(name), times, events.amplitudes(name), settings.hrf)
        for name in events.names
    ]
    responses = np.column_stack([each[:, 0] for each in bases])
    labels = np.column_stack(
        [
            delayed_labels(
                *events.timing(name), times, acquisition.repetition_time_s, amplitudes=events.amplitudes(name)
            )
            for name in events.names
        ]
    )
    evoked = np.abs(responses).max(axis=0) > 1e-4
    drift = with_constant(cosine_basis(acquisition, dummy_scans))
    derivatives = {
        f"{name}_{kind}": column
        for name, basis, kept in zip(events.names, bases, evoked, strict=True)
        for kind, column in zip(("derivative", "dispersion"), basis.T[1:], strict=False)
        if kept
    }
    usable = ~artifact.unrepaired
    room = usable.sum() // VOLUMES_PER_COLUMN - drift.shape[1] - evoked.sum() - len(derivatives)
    return Design(
        conditions=tuple(name for name, kept in zip(events.names, evoked, strict=True) if kept),
        responses=responses[:, evoked],
        labels=labels[:, evoked],
        drift=drift,
        derivatives=derivatives,
        motion=artifact.courses[:, : max(room, 0)],
        weights=artifact.weights,
        borrowed=float(artifact.borrowed[usable].sum()),
    )


def frame_times(acquisition: Acquisition, settings: Settings) -> np.ndarray:
    """The moment that each volume of the corrected series stands for."""
    if not acquisition.has_slice_times:
        # The middle of the acquisition. A repetition time beyond 3 s usually holds a silent gap.
        duration_s = acquisition.volume_duration_s or min(acquisition.repetition_time_s, 3.0)
        return acquisition.volume_onsets_s + duration_s / 2
    fraction = settings.slice_time_ref if settings.corrects_slice_times(acquisition.timing_source) else 0.5
    return acquisition.volume_onsets_s + acquisition.reference_offset_s(fraction)


def response_basis(
    onsets_s: np.ndarray,
    durations_s: np.ndarray,
    times_s: np.ndarray,
    amplitudes: np.ndarray | float = 1.0,
    hrf: str = "spm",
) -> np.ndarray:
    """(times, n): events convolved with the haemodynamic response, and then with any derivatives.

    A long block levels off at 1. Each column is orthogonal to those before it, as in nilearn and SPM.
    """
    impulse = durations_s == 0
    starts = onsets_s - impulse * IMPULSE_S / 2
    ends = starts + np.where(impulse, IMPULSE_S, durations_s)
    # nilearn takes its frames for evenly spaced and drops early events, so it gets a grid of its own.
    origin = times_s[0] - HRF_LENGTH_S
    grid = np.arange(0.0, times_s[-1] - origin + 1.0, _GRID_STEP_S)
    starts, ends = np.clip([starts - origin, ends - origin], 0.0, grid[-1])
    inside = ends > starts
    blocks = np.stack([starts, ends - starts, np.broadcast_to(amplitudes, len(starts))])[:, inside]
    response, _ = compute_regressor(blocks, hrf, grid, oversampling=10, min_onset=0)
    columns = np.column_stack([np.interp(times_s - origin, grid, each) for each in response.T])
    for number in range(1, columns.shape[1]):
        columns[:, number] = residuals(columns[:, number], orthonormal_basis(columns[:, :number]))
    return columns


def shifted_responses(
    events: Events, conditions: Sequence[str], times_s: np.ndarray, hrf: str, lags_s: np.ndarray
) -> np.ndarray:
    """(lags, times, conditions): the responses, if they came early by each lag."""
    grid_s = np.arange(times_s[0] + lags_s.min(), times_s[-1] + lags_s.max() + 1, 2 * _GRID_STEP_S)
    responses = [
        response_basis(*events.timing(name), grid_s, events.amplitudes(name), hrf)[:, 0]
        for name in conditions
    ]
    return np.stack([np.interp(times_s + lags_s[:, None], grid_s, each) for each in responses], axis=-1)


def event_peak(events: Events, name: str, hrf: str = "spm") -> float:
    """The height of the response to one typical event of a condition, where an effect is that of a long block."""
    return response_peak(float(np.median(events.timing(name)[1])), hrf)


def response_peak(duration_s: float, hrf: str) -> float:
    durations_s, times_s = (
        np.array([min(duration_s, 2 * HRF_LENGTH_S)]),
        np.arange(0, HRF_LENGTH_S, _GRID_STEP_S),
    )
    return float(response_basis(np.zeros(1), durations_s, times_s, hrf=hrf)[:, 0].max())


def delayed_labels(
    onsets_s: np.ndarray,
    durations_s: np.ndarray,
    times_s: np.ndarray,
    repetition_time_s: float,
    delay_s: float = HAEMODYNAMIC_DELAY_S,
    amplitudes: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The mean amplitude of the delayed events that a volume falls in, or 0. The briefest still labels one volume."""
    widths = np.maximum(durations_s, repetition_time_s)
    since_start = times_s[:, None] - (onsets_s + delay_s - (widths - durations_s) / 2)
    inside = (since_start >= 0) & (since_start < widths)
    return (inside * amplitudes).sum(axis=1) / np.maximum(inside.sum(axis=1), 1)


def condition_volumes(
    events: Events, times_s: np.ndarray, repetition_time_s: float, is_usable: np.ndarray
) -> dict[str, ConditionVolumes]:
    during = {
        name: delayed_labels(*events.timing(name), times_s, repetition_time_s) > 0
        for name in events.names
        if name not in events.modulators
    }
    return {
        name: ConditionVolumes(int(own.sum()), int((own & is_usable).sum())) for name, own in during.items()
    }


def partition(task: np.ndarray, weights: np.ndarray, nuisance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rewrite a model as one column, whose coefficient is the contrast, and an orthonormal rest."""
    direction = weights / (weights @ weights)
    others = task @ np.linalg.svd(weights[None])[2][1:].T
    others = others[:, np.linalg.norm(others, axis=0) > 1e-9 * np.linalg.norm(task)]
    return task @ direction, orthonormal_basis(np.hstack([others, nuisance]))


def is_estimable(task: np.ndarray, weights: np.ndarray, nuisance: np.ndarray) -> bool:
    """False where the rest of the model explains the contrast, as when two conditions always coincide."""
    return bool(
        unexplained(task, weights, nuisance) > (1e-5 * np.linalg.norm(task) / np.linalg.norm(weights)) ** 2
    )


def unexplained(task: np.ndarray, weights: np.ndarray, nuisance: np.ndarray) -> float:
    """The sum of squares that the rest of the model leaves of a contrast's column, which is its precision."""
    tested, rest = partition(task, weights, nuisance)
    return float(np.square(residuals(tested, rest)).sum())
