"""A response whose timing jumps within a run, as it does where volumes were lost, or the stimuli were held up.

The part of the run before a split shows where the brain responds. What those voxels do after it is then compared with
the model at every lag. A slow or an early response has the same lag in both parts, and one that fades fits at no lag,
so neither counts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hmt_bids.activation.design import Design
from hmt_bids.activation.noise import whiten
from hmt_bids.numerics.linalg import orthonormal_basis, residuals

LAGS_S = np.arange(-30.0, 30.5, 1.0)
_SPLITS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)  # of the run
_LEAST_DOF, _VOLUMES_PER_MOTION_COLUMN = 12, 10
_STRONGEST_SHARE, _LEAST_VOXELS = 0.01, 10
#: Responses differ by up to 2 s between trials. A jump of 3 s or more that takes a third of the fit is beyond that.
_LEAST_JUMP_S, _MOST_KEPT = 3.0, 2 / 3
#: Of the response before the jump, and of the shifted model over the stated one after it. The voxels and the lag were
#: chosen to fit, so the brain's own fluctuations reach 5. Of 360 false designs on real runs, one passed 6.
_LEAST_Z = 6.0
_MOST_CHANGE = 2.0  # of the response's height, across the jump
_NEAR_THE_BEST = 0.9


@dataclass(frozen=True)
class Jump:
    volume: int  # of the design, near which it happens
    early_s: float  # by which the responses then come early, or if negative late
    z: float


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Some kept volumes, weighted and without their nuisance."""

    volumes: np.ndarray
    data: np.ndarray  # (volumes, voxels)
    responses: np.ndarray  # (lags, volumes, conditions)
    dof: int


def find_jump(
    sample: np.ndarray, design: Design, responses_at: Callable[[np.ndarray], np.ndarray]
) -> Jump | None:
    """``sample`` is weighted data (kept volumes, voxels). ``responses_at`` gives (lags, volumes, conditions)."""
    shifted = np.array([design.weighted(each) for each in responses_at(LAGS_S)])

    def stretch(rows: slice) -> _Stretch:
        nuisance = _nuisance(design, rows)
        responses = np.array([residuals(each[rows], nuisance) for each in shifted])
        dof = len(nuisance) - nuisance.shape[1] - len(design.conditions) - 1
        return _Stretch(design.kept[rows], residuals(sample[rows], nuisance), responses, dof)

    splits = [round(share * len(sample)) for share in _SPLITS]
    pairs = ((stretch(slice(split)), stretch(slice(split, None))) for split in splits if split > _LEAST_DOF)
    jumps = [_jump(before, after) for before, after in pairs if min(before.dof, after.dof) >= _LEAST_DOF]
    return max(filter(None, jumps), key=lambda jump: jump.z, default=None)


def _nuisance(design: Design, rows: slice) -> np.ndarray:
    """A stretch's share of the drift, and the largest motion columns. All of them would leave it no response."""
    volumes = design.kept[rows]
    degree = round((design.drift.shape[1] - 1) * len(volumes) / len(design.kept))
    drift = np.polynomial.legendre.legvander(np.interp(volumes, volumes[[0, -1]], [-1, 1]), max(degree, 1))
    motion = design.motion[volumes, : len(volumes) // _VOLUMES_PER_MOTION_COLUMN]
    return orthonormal_basis(np.hstack([drift, motion]) * np.sqrt(design.weights[volumes, None]))


def _jump(before: _Stretch, after: _Stretch) -> Jump | None:
    pattern, mixture = _responding(before)
    first, second = (_correlations(each.data @ pattern, each.responses @ mixture) for each in (before, after))
    usual = _nearest_peak(first, len(LAGS_S) // 2)
    best = _nearest_peak(second, usual)
    early_s = LAGS_S[best] - LAGS_S[usual]
    if abs(early_s) < _LEAST_JUMP_S or second[usual] > _MOST_KEPT * second[best] or second[best] <= 0:
        return None
    earlier, (stated, shifted) = before.responses[usual] @ mixture, after.responses[[usual, best]] @ mixture
    courses = before.data @ pattern, after.data @ pattern
    heights = [
        course @ model / (model @ model) for course, model in zip(courses, (earlier, shifted), strict=True)
    ]
    if not 1 / _MOST_CHANGE < heights[1] / heights[0] < _MOST_CHANGE:
        return None
    z = min(_gain_z(before, courses[0], 0 * earlier, earlier), _gain_z(after, courses[1], stated, shifted))
    return Jump(int(after.volumes[0]), float(early_s), z) if z > _LEAST_Z else None


def _responding(stretch: _Stretch) -> tuple[np.ndarray, np.ndarray]:
    """Weights of the voxels and of the conditions, for the strongest response that the stated times show."""
    responses = stretch.responses[len(LAGS_S) // 2]
    coefficients = np.linalg.lstsq(responses, stretch.data, rcond=1e-3)[0]
    fitted = responses @ coefficients
    noise = np.maximum(np.linalg.norm(stretch.data - fitted, axis=0), 1e-12)
    strongest = np.argsort(-np.linalg.norm(fitted, axis=0) / noise)
    strongest = strongest[: max(_LEAST_VOXELS, round(_STRONGEST_SHARE * len(noise)))]
    pattern = np.zeros(len(noise))
    pattern[strongest] = np.linalg.svd(fitted[:, strongest] / noise[strongest], full_matrices=False)[2][0]
    pattern /= noise
    return pattern, coefficients @ pattern


def _correlations(course: np.ndarray, models: np.ndarray) -> np.ndarray:
    return models @ course / np.maximum(np.linalg.norm(models, axis=1) * np.linalg.norm(course), 1e-30)


def _nearest_peak(values: np.ndarray, place: int) -> int:
    """A periodic design fits nearly as well a cycle later, so of the highest peaks the nearest is taken."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    is_peak = (values >= padded[:-2]) & (values >= padded[2:])
    peaks = np.flatnonzero(is_peak & (values >= min(values.max(), _NEAR_THE_BEST * values.max())))
    return int(peaks[np.abs(peaks - place).argmin()])


def _gain_z(stretch: _Stretch, course: np.ndarray, stated: np.ndarray, shifted: np.ndarray) -> float:
    """The root of the log likelihood ratio by which the shifted model beats the stated one, in AR(1) noise."""
    left = residuals(course, orthonormal_basis(shifted[:, None]))
    rho = float(np.clip(left[1:] @ left[:-1] / max(left @ left, 1e-30), 0.0, 0.9))
    course, stated, shifted = whiten(np.column_stack([course, stated, shifted]), rho, stretch.volumes).T
    # A response that has changed its sign does not fit the stated times.
    fits = np.clip(_correlations(course, np.array([stated, shifted])), 0, 1 - 1e-9)
    return float(np.sqrt(max(stretch.dof * np.log((1 - fits[0] ** 2) / (1 - fits[1] ** 2)), 0)))
