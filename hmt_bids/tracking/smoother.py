"""All poses together, forward and backward in time, under a smoothness that is learnt from the run.

Velocity is a random walk. Its steps, the *kicks*, have the covariance ``level[t] · shape``: the shape says in which
directions this head moves, and the level how much at that moment. Both, and how far the slices' own measure of their
noise is to be believed, climb the marginal likelihood by MacKay's fixed-point updates.

Poses here are in millimetres and degrees. It knows nothing of images.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from hmt_bids.compiled import kernel

_BANDS = 18  # a kick joins three poses of six parameters
_LEVELS = (1e-9, 1e5)
P = dict(w1=0.12, w2=1.5, nu1=1.0, nu2=1.0, ws=2.0, nus=4.0)


@dataclass(frozen=True, eq=False)
class Measurements:
    """What each excitation's pixels say: its log-likelihood is ``slope·d - d·curvature·d / 2``, for ``d = pose - at``."""

    times: np.ndarray  # (n,)
    at: np.ndarray  # (n, 6)
    slope: np.ndarray  # (n, 6)
    curvature: np.ndarray  # (n, 6, 6)


@dataclass(frozen=True, eq=False)
class Smoothness:
    level: np.ndarray  # (n - 2,), in (mm/s)²/s
    shape: np.ndarray  # (6, 6), with a mean eigenvalue of 1
    credit: np.ndarray  # (n,): what each measurement's information is multiplied by

    @classmethod
    def loose(cls, count: int) -> "Smoothness":
        return cls(np.full(count - 2, 30.0), np.eye(6), np.ones(count))


class Posterior:
    """The Gaussian over all poses, as one banded system."""

    def __init__(self, measurements: Measurements, smoothness: Smoothness) -> None:
        self.measurements, self.smoothness = measurements, smoothness
        gaps = np.diff(measurements.times)
        stencil = np.column_stack([1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]])
        self.stencil = stencil / np.sqrt((gaps[:-1] + gaps[1:]) / 2)[:, None]
        self.information = measurements.curvature * smoothness.credit[:, None, None] + 1e-6 * np.eye(6)
        self._bands = np.zeros((6 * len(measurements.times) + _BANDS, _BANDS))
        _factor(
            self.information, self.stencil, 1 / smoothness.level, np.linalg.inv(smoothness.shape), self._bands
        )
        self.pull = measurements.slope * smoothness.credit[:, None] + _times(
            self.information, measurements.at
        )
        self.poses = self.solve(self.pull)

    def solve(self, right: np.ndarray) -> np.ndarray:
        out = np.concatenate([right.ravel(), np.zeros(_BANDS)])
        _solve(self._bands, out)
        return out[:-_BANDS].reshape(-1, 6)

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each pose (n, 6, 6), and of each kick (n - 2, 6, 6)."""
        poses, kicks = np.empty((len(self.poses), 6, 6)), np.empty((len(self.stencil), 6, 6))
        _covariances(self._bands, self.stencil, poses, kicks)
        return poses, kicks

    def kicks(self) -> np.ndarray:
        before, now, after = self.stencil.T[..., None]
        return before * self.poses[:-2] + now * self.poses[1:-1] + after * self.poses[2:]

    def periodic_offset(self, period: int) -> np.ndarray:
        """(period, 6): the error, the same in every volume, that best explains the measurements.

        A warped template causes such an error, and only smoothness can tell it from motion.
        """

        def fold(values: np.ndarray) -> np.ndarray:
            return values.reshape(-1, period, *values.shape[1:]).sum(axis=0)

        ridge = np.eye(6) / 0.5**2
        summed = fold(self.information) + ridge
        inverse = np.linalg.inv(summed)

        def apply(offset: np.ndarray) -> np.ndarray:
            spread = _times(self.information, np.tile(offset, (len(self.poses) // period, 1)))
            return _times(summed, offset) - fold(_times(self.information, self.solve(spread)))

        residual = fold(self.pull - _times(self.information, self.poses))
        offset, direction, last = np.zeros((period, 6)), np.zeros((period, 6)), 1.0
        for _ in range(12):
            guess = _times(inverse, residual)
            size = (guess * residual).sum()
            if size < 1e-9:
                break
            direction = guess + size / last * direction
            answer = apply(direction)
            length = size / (direction * answer).sum()
            offset, residual, last = offset + length * direction, residual - length * answer, size
        return offset - offset.mean(axis=0)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nab,nb->na", matrices, vectors)


def _windowed(values: np.ndarray, sigma: float) -> np.ndarray:
    """Sums under a bell of height 1."""
    width = 2 * int(round(sigma)) + 1
    for _ in range(2):
        values = ndimage.uniform_filter1d(values, width, axis=0, mode="constant")
    return np.maximum(values, 0) * width


def learn(posterior: Posterior) -> Smoothness:
    """One update. Each variance becomes the squares that it explains over the degrees of freedom that it has."""
    old, measurements = posterior.smoothness, posterior.measurements
    pose_covariance, kick_covariance = posterior.covariances()
    whiten = np.linalg.inv(np.linalg.cholesky(old.shape))
    kicks = posterior.kicks() @ whiten.T
    precision = whiten.T @ whiten
    squares = (kicks**2).sum(axis=1)
    freedom = np.maximum(6 - kick_covariance.reshape(-1, 36) @ precision.ravel() / old.level, 1e-6)
    gap = float(np.median(np.diff(measurements.times)))

    # A moment with little evidence of its own takes the level of the seconds around it, and those the run's.
    log_level = np.average(np.log(old.level), weights=freedom) + np.log(
        (squares / old.level).sum() / freedom.sum() + 1e-9
    )
    log_level = np.mean(np.log(old.level)) + np.log((squares / old.level).sum() / freedom.sum() + 1e-9)
    for seconds, nu in ((P["w2"], P["nu2"]), (P["w1"], P["nu1"])):
        evidence = _windowed(freedom, seconds / gap)
        local = np.log(_windowed(squares, seconds / gap) / evidence + 1e-12)
        log_level = (evidence * local + nu * log_level) / (evidence + nu)
    level = np.clip(np.exp(log_level), *_LEVELS)

    seen = (kicks.T / old.level) @ kicks + 3 * np.eye(6)
    allowed = (
        len(kicks) * np.eye(6)
        - whiten @ np.tensordot(1 / old.level, kick_covariance, 1) @ whiten.T
        + 3 * np.eye(6)
    )
    values, vectors = linalg.eigh(seen, (allowed + allowed.T) / 2)
    root = np.linalg.solve(whiten, np.linalg.inv(vectors).T)
    stretch = vectors @ np.diag(np.sqrt(values)) @ np.linalg.inv(vectors)
    root = np.linalg.inv(whiten) @ stretch.T
    shape = root @ root.T
    shape = shape / np.trace(shape) * 6 + 1e-3 * np.eye(6)

    curvature = measurements.curvature + 1e-3 * np.eye(6)
    left = measurements.slope - _times(measurements.curvature, posterior.poses - measurements.at)
    misses = (left * np.linalg.solve(curvature, left[..., None])[..., 0]).sum(axis=1)
    room = np.maximum(6 - np.einsum("nab,nab->n", posterior.information, pose_covariance), 0) * (
        np.einsum("naa->n", measurements.curvature) > 0
    )
    overall = np.maximum((misses * old.credit).sum() / room.sum() / np.exp(np.log(old.credit).mean()), 1.0)
    noise = (_windowed(misses * np.minimum(1, old.credit * overall * 3), P["ws"] / gap) + 10 * overall) / (
        _windowed(room, P["ws"] / gap) + 10
    )
    noise = np.maximum(noise, 1.0)
    noise = np.maximum(noise, (misses + P["nus"] * noise) / (room + P["nus"]))
    return Smoothness(level, shape, 1 / noise)


@kernel
def _factor(
    information: np.ndarray,
    stencil: np.ndarray,
    stiffness: np.ndarray,
    precision: np.ndarray,
    bands: np.ndarray,
) -> None:
    """Fill ``bands[row, offset]`` with the posterior's precision, then turn it into ``L D Lᵀ``, with 1/D at offset 0."""
    for t in range(len(information)):
        for a in range(6):
            for b in range(a, 6):
                bands[6 * t + a, b - a] += information[t, a, b]
    for t in range(len(stencil)):
        for first in range(3):
            for second in range(first, 3):
                size = stencil[t, first] * stencil[t, second] * stiffness[t]
                for a in range(6):
                    for b in range(a if first == second else 0, 6):
                        bands[6 * (t + first) + a, 6 * (second - first) + b - a] += size * precision[a, b]
    row_before = np.zeros(2 * _BANDS)
    for row in range(len(bands) - _BANDS):
        inverse = 1 / max(bands[row, 0], 1e-9)
        for offset in range(_BANDS):
            row_before[offset] = bands[row, offset]
        for offset in range(1, _BANDS):
            factor = row_before[offset] * inverse
            below, source = bands[row + offset], row_before[offset:]
            for other in range(_BANDS):
                below[other] -= factor * source[other]
            bands[row, offset] = factor
        bands[row, 0] = inverse


@kernel
def _solve(bands: np.ndarray, x: np.ndarray) -> None:
    size = len(bands) - _BANDS
    for row in range(size):
        value, rest = x[row], x[row:]
        for offset in range(1, _BANDS):
            rest[offset] -= bands[row, offset] * value
    for row in range(size - 1, -1, -1):
        value, rest = x[row] * bands[row, 0], x[row:]
        for offset in range(1, _BANDS):
            value -= bands[row, offset] * rest[offset]
        x[row] = value


@kernel
def _covariances(bands: np.ndarray, stencil: np.ndarray, poses: np.ndarray, kicks: np.ndarray) -> None:
    """Takahashi's recursion, which gives the inverse within the band. ``inverse[row]`` is centred on the diagonal."""
    middle = _BANDS - 1
    inverse = np.zeros((len(bands), 2 * _BANDS))
    for row in range(len(bands) - _BANDS - 1, -1, -1):
        diagonal, factors = bands[row, 0], bands[row, 1:]
        for offset in range(1, _BANDS):
            value, below = 0.0, inverse[row + offset, _BANDS - offset :]
            for other in range(middle):
                value -= factors[other] * below[other]
            inverse[row, middle + offset] = inverse[row + offset, middle - offset] = value
            diagonal -= bands[row, offset] * value
        inverse[row, middle] = diagonal
    for t in range(len(poses)):
        for a in range(6):
            for b in range(6):
                poses[t, a, b] = inverse[6 * t + a, middle + b - a]
    for t in range(len(kicks)):
        for a in range(6):
            for b in range(6):
                value = 0.0
                for first in range(3):
                    for second in range(3):
                        cell = inverse[6 * (t + first) + a, middle + 6 * (second - first) + b - a]
                        value += stencil[t, first] * stencil[t, second] * cell
                kicks[t, a, b] = value
