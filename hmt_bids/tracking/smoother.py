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
_LEVELS = (1e-9, 1e6)
_LOOSE = 30.0
P = dict(w1=0.12, w2=1.5, nu1=1.0, nu2=1.0, ws=2.0, nus=4.0, cg=8, nsh=4.0, floor=1e-3, st=1.5)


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
    shape: np.ndarray  # (stretches, 6, 6), with a mean eigenvalue of 1
    stretch: np.ndarray  # (n - 2,): which shape each kick has
    credit: np.ndarray  # (n,): what each measurement's information is multiplied by

    @classmethod
    def loose(cls, times: np.ndarray) -> "Smoothness":
        """Where learning starts: from stiff it would take fast motion for noise, and stay there."""
        stretch = np.unique(times[1:-1] // P["st"], return_inverse=True)[1]
        shape = np.tile(np.eye(6), (stretch[-1] + 1, 1, 1))
        return cls(np.full(len(stretch), _LOOSE), shape, stretch, np.ones(len(times)))

    def loosened(self, times: np.ndarray, poses: np.ndarray, which: np.ndarray) -> "Smoothness":
        """With room for ``poses`` as they are, at the excitations that ``which`` marks."""
        gaps = (times[2:] - times[:-2]) / 2
        needed = ndimage.uniform_filter1d((np.diff(poses, 2, axis=0) ** 2).mean(axis=1) / gaps**3, 9)
        level, shape = np.where(which[1:-1], np.maximum(needed, _LOOSE), self.level), self.shape.copy()
        shape[self.stretch[which[1:-1]]] = np.eye(6)
        return Smoothness(level, shape, self.stretch, np.where(which, 1.0, self.credit))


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
            self.information,
            self.stencil,
            1 / smoothness.level,
            np.linalg.inv(smoothness.shape)[smoothness.stretch],
            self._bands,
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
        # Where the data pin the poses, the offset answers to the prior alone; where the prior does, to the data.
        stiffness = (
            np.linalg.inv(self.smoothness.shape)[self.smoothness.stretch]
            / self.smoothness.level[:, None, None]
        )
        prior, phase = np.zeros((period, 6, period, 6)), np.arange(period)
        for first, second in np.ndindex(3, 3):
            terms = stiffness * (self.stencil[:, first] * self.stencil[:, second])[:, None, None]
            prior[(phase + first) % period, :, (phase + second) % period] += fold(
                np.pad(terms, ((0, 2), (0, 0), (0, 0)))
            )
        prior = prior.reshape(6 * period, -1)
        prior_factor = linalg.cho_factor(prior + np.eye(6 * period) * (ridge[0, 0] + 1e-12 * prior.max()))

        def apply(offset: np.ndarray) -> np.ndarray:
            spread = _times(self.information, np.tile(offset, (len(self.poses) // period, 1)))
            return _times(summed, offset) - fold(_times(self.information, self.solve(spread)))

        residual = fold(self.pull - _times(self.information, self.poses))
        offset, direction, last = np.zeros((period, 6)), np.zeros((period, 6)), 1.0
        for _ in range(P["cg"]):
            guess = _times(inverse, residual) + linalg.cho_solve(prior_factor, residual.ravel()).reshape(
                -1, 6
            )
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


def _geometric_mean(allowed: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The S with ``S allowed S = seen``, scaled to a mean eigenvalue of 1 and kept well conditioned."""
    root = np.linalg.cholesky(allowed)
    values, vectors = np.linalg.eigh(root.swapaxes(-1, -2) @ seen @ root)
    half = np.linalg.solve(root.swapaxes(-1, -2), vectors * np.maximum(values, 0)[..., None, :] ** 0.25)
    shape = half @ half.swapaxes(-1, -2)
    return 6 * shape / np.trace(shape, axis1=-2, axis2=-1)[..., None, None] + P["floor"] * np.eye(6)


def learn(posterior: Posterior) -> Smoothness:
    """One update. Each variance becomes the squares that it explains over the degrees of freedom that it has."""
    old, measurements = posterior.smoothness, posterior.measurements
    pose_covariance, kick_covariance = posterior.covariances()
    gap = float(np.median(np.diff(measurements.times)))
    kicks = posterior.kicks()
    starts = np.flatnonzero(np.diff(old.stretch, prepend=-1))
    precision = np.linalg.inv(old.shape)
    seen = np.add.reduceat(kicks[:, :, None] * (kicks / old.level[:, None])[:, None, :], starts)
    unsure = np.add.reduceat(kick_covariance / old.level[:, None, None], starts)
    allowed = np.bincount(old.stretch)[:, None, None] * precision - precision @ unsure @ precision
    allowed = (allowed + allowed.swapaxes(1, 2)) / 2 + 1e-2 * precision
    overall = _geometric_mean(allowed.sum(axis=0) + 3 * np.eye(6), seen.sum(axis=0) + 3 * np.eye(6))
    seen, allowed = (
        ndimage.convolve1d(sums, [0.5, 1, 0.5], axis=0, mode="constant") for sums in (seen, allowed)
    )
    shape = _geometric_mean(allowed + P["nsh"] * np.linalg.inv(overall), seen + P["nsh"] * overall)

    squares = (kicks * _times(precision[old.stretch], kicks)).sum(axis=1)
    freedom = np.maximum(
        6 - np.einsum("nab,nab->n", kick_covariance, precision[old.stretch]) / old.level, 1e-6
    )
    # A moment with little evidence of its own takes the level of the seconds around it, and those the run's.
    log_level = np.mean(np.log(old.level)) + np.log((squares / old.level).sum() / freedom.sum() + 1e-9)
    for seconds, nu in ((P["w2"], P["nu2"]), (P["w1"], P["nu1"])):
        evidence = _windowed(freedom, seconds / gap)
        local = np.log(_windowed(squares, seconds / gap) / evidence + 1e-12)
        log_level = (evidence * local + nu * log_level) / (evidence + nu)
    level = np.clip(np.exp(log_level), *_LEVELS)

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
    return Smoothness(level, shape, old.stretch, 1 / noise)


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
                        bands[6 * (t + first) + a, 6 * (second - first) + b - a] += size * precision[t, a, b]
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
