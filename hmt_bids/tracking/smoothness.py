"""Learning the smoothness from the run, by MacKay's fixed-point updates of the marginal likelihood.

Each variance becomes the squares that it has to explain, over the degrees of freedom that it has. Where a moment has
few of those, it borrows from the seconds around it, and they borrow from the run.
"""

import numpy as np
from scipy import ndimage

from hmt_bids.tracking.smoother import Posterior, Smoothness, apply_each

_LOOSE = 30.0
_LEVELS = (1e-7, 1e6)
_MOMENT_S, _STRETCH_S = 0.15, 1.5  # a jerk; a burst of one kind of movement
#: How many degrees of freedom a wider estimate counts for.
_BORROWED_LEVEL, _BORROWED_SHAPE, _BORROWED_NOISE = 1.0, 4.0, 10.0
_TAIL = 4.0  # degrees of freedom of a measurement's Student distribution


def loose(times: np.ndarray) -> Smoothness:
    """Where learning starts. From stiff it would take fast motion for noise, and stay there."""
    stretch = np.unique(times[1:-1] // _STRETCH_S, return_inverse=True)[1]
    shape = np.tile(np.eye(6), (stretch[-1] + 1, 1, 1))
    return Smoothness(np.full(len(stretch), _LOOSE), shape, stretch, np.ones(len(times)))


def loosened(old: Smoothness, times: np.ndarray, poses: np.ndarray, which: np.ndarray) -> Smoothness:
    """With room for ``poses`` as they are, at the excitations that ``which`` marks."""
    gaps = (times[2:] - times[:-2]) / 2
    needed = ndimage.uniform_filter1d((np.diff(poses, 2, axis=0) ** 2).mean(axis=1) / gaps**3, 9)
    level, shape = np.where(which[1:-1], np.maximum(needed, _LOOSE), old.level), old.shape.copy()
    shape[old.stretch[which[1:-1]]] = np.eye(6)
    return Smoothness(level, shape, old.stretch, np.where(which, 1.0, old.credit))


def learn(posterior: Posterior) -> Smoothness:
    """One update."""
    old, kicks = posterior.smoothness, posterior.kicks()
    pose_covariance, kick_covariance = posterior.covariances()
    gap_s = float(np.median(np.diff(posterior.measurements.times)))
    level = _level(posterior, kicks, kick_covariance, gap_s)
    return Smoothness(
        level, _shape(old, kicks, kick_covariance), old.stretch, _credit(posterior, pose_covariance, gap_s)
    )


def _windowed(values: np.ndarray, reach: float) -> np.ndarray:
    """Sums under a triangle of height 1."""
    width = 2 * round(reach) + 1
    for _ in range(2):
        values = ndimage.uniform_filter1d(values, width, mode="constant")
    return np.maximum(values, 1e-12) * width


def _level(posterior: Posterior, kicks: np.ndarray, covariance: np.ndarray, gap_s: float) -> np.ndarray:
    """Pooled as logarithms, since a jerk's level is many thousand times a quiet moment's."""
    old = posterior.smoothness.level
    squares = (kicks * apply_each(posterior.stiffness, kicks)).sum(axis=1)
    freedom = np.maximum(6 - np.einsum("nab,nab->n", covariance, posterior.stiffness), 1e-6)
    log_level = np.log(old).mean() + np.log(squares.sum() / freedom.sum() + 1e-9)
    for seconds in (_STRETCH_S, _MOMENT_S):
        evidence = _windowed(freedom, seconds / gap_s)
        local = np.log(_windowed(squares * old, seconds / gap_s) / evidence)
        log_level = (evidence * local + _BORROWED_LEVEL * log_level) / (evidence + _BORROWED_LEVEL)
    return np.clip(np.exp(log_level), *_LEVELS)


def _shape(old: Smoothness, kicks: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    starts = np.flatnonzero(np.diff(old.stretch, prepend=-1))
    precision = np.linalg.inv(old.shape)
    squares = np.add.reduceat(kicks[:, :, None] * (kicks / old.level[:, None])[:, None, :], starts)
    unsure = np.add.reduceat(covariance / old.level[:, None, None], starts)
    freedom = (np.bincount(old.stretch)[:, None, None] + 0.01) * precision - precision @ unsure @ precision
    borrowed = _BORROWED_SHAPE * np.eye(6)
    overall = _matrix_ratio(squares.sum(axis=0) + borrowed, freedom.sum(axis=0) + borrowed)
    squares, freedom = (
        ndimage.convolve1d(each, [0.5, 1, 0.5], axis=0, mode="constant") for each in (squares, freedom)
    )
    return _matrix_ratio(squares + borrowed @ overall, freedom + borrowed @ np.linalg.inv(overall))


def _matrix_ratio(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The S with ``S freedom S = squares``, scaled to a mean eigenvalue of 1 and kept well conditioned."""
    values, vectors = np.linalg.eigh(freedom)
    root = vectors * np.sqrt(np.maximum(values, 1e-3))[..., None, :]
    values, vectors = np.linalg.eigh(root.mT @ squares @ root)
    half = np.linalg.solve(root.mT, vectors * np.maximum(values, 1e-30)[..., None, :] ** 0.25)
    shape = half @ half.mT
    return 6 * shape / np.trace(shape, axis1=-2, axis2=-1)[..., None, None] + 1e-3 * np.eye(6)


def _credit(posterior: Posterior, covariance: np.ndarray, gap_s: float) -> np.ndarray:
    """Slices miss the smooth path by more than their pixels' noise explains, since residuals are correlated.

    The excess is learnt for the run, for the seconds around, and for each excitation; it is never taken below 1.
    """
    measured, old = posterior.measurements, posterior.smoothness.credit
    left = measured.slope - apply_each(measured.curvature, posterior.poses - measured.at)
    squares = (left * np.linalg.solve(measured.curvature + 1e-3 * np.eye(6), left[..., None])[..., 0]).sum(
        axis=1
    )
    freedom = np.maximum(6 - np.einsum("nab,nab->n", posterior.information, covariance), 0)
    freedom *= measured.curvature.any(axis=(1, 2))
    overall = max((squares * old).sum() / (freedom.sum() + 1e-9) / np.exp(np.log(old).mean()), 1.0)
    # Outliers, known by their low credit, must not discredit their neighbours.
    usual = (
        _windowed(squares * np.minimum(1, 3 * old * overall), _STRETCH_S / gap_s) + _BORROWED_NOISE * overall
    )
    noise = np.maximum(usual / (_windowed(freedom, _STRETCH_S / gap_s) + _BORROWED_NOISE), 1.0)
    return 1 / np.maximum(noise, (squares + _TAIL * noise) / (freedom + _TAIL))
