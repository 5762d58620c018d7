"""The prior over time, learnt from the run, by MacKay's fixed-point updates of the marginal likelihood.

Each variance becomes the squares that it has to explain, over the degrees of freedom that it has. Where a moment has
few of those, it borrows from the seconds around it, and they borrow from the run.
"""

import numpy as np
from scipy import ndimage

from hmt_bids.numerics.linalg import apply_each
from hmt_bids.numerics.threads import together
from hmt_bids.tracking.smoothing.posterior import Posterior, Prior

_DIFFUSE = 30.0
_LEVELS = (1e-7, 1e6)
_MOMENT_S, _WINDOW_S = 0.15, 1.5  # a jerk; a burst of one kind of movement
#: How many degrees of freedom a wider estimate counts for.
_BORROWED_LEVEL, _BORROWED_SHAPE, _BORROWED_NOISE = 1.0, 4.0, 10.0
_TAIL = 4.0  # degrees of freedom of a measurement's Student distribution


def diffuse(times: np.ndarray) -> Prior:
    """Where learning starts. From a tight prior it would take fast motion for noise, and stay there."""
    window = np.unique(times[1:-1] // _WINDOW_S, return_inverse=True)[1]
    shape = np.tile(np.eye(6), (window[-1] + 1, 1, 1))
    return Prior(np.full(len(window), _DIFFUSE), shape, window, np.ones(len(times)))


def widened(old: Prior, times: np.ndarray, mm_deg: np.ndarray, which: np.ndarray) -> Prior:
    """With room for ``mm_deg`` as they are, at the excitations that ``which`` marks."""
    gaps = (times[2:] - times[:-2]) / 2
    needed = ndimage.uniform_filter1d((np.diff(mm_deg, 2, axis=0) ** 2).mean(axis=1) / gaps**3, 9)
    level, shape = np.where(which[1:-1], np.maximum(needed, _DIFFUSE), old.level), old.shape.copy()
    shape[old.window[which[1:-1]]] = np.eye(6)
    return Prior(level, shape, old.window, np.where(which, 1.0, old.weight))


def learn(posterior: Posterior) -> Prior:
    """One update."""
    old, innovations = posterior.prior, posterior.innovations()
    pose_covariance, innovation_covariance = posterior.covariances()
    gap_s = float(np.median(np.diff(posterior.measurements.times)))
    shape, weights, level = together(
        lambda: _shape(old, innovations, innovation_covariance),
        lambda: _weights(posterior, pose_covariance, gap_s),
        lambda: _level(posterior, innovations, innovation_covariance, gap_s),
    )
    return Prior(level, shape, old.window, weights)


def _windowed(values: np.ndarray, reach: float) -> np.ndarray:
    """Sums under a triangle of height 1."""
    width = 2 * round(reach) + 1
    for _ in range(2):
        values = ndimage.uniform_filter1d(values, width, mode="constant")
    return np.maximum(values, 1e-12) * width


def _level(posterior: Posterior, innovations: np.ndarray, covariance: np.ndarray, gap_s: float) -> np.ndarray:
    """Pooled as logarithms, since a jerk's level is many thousand times a quiet moment's."""
    old = posterior.prior.level
    squares = (innovations * apply_each(posterior.precision, innovations)).sum(axis=1)
    freedom = np.maximum(6 - np.einsum("nab,nab->n", covariance, posterior.precision), 1e-6)
    log_level = np.log(old).mean() + np.log(squares.sum() / freedom.sum() + 1e-9)
    for seconds in (_WINDOW_S, _MOMENT_S):
        local_freedom = _windowed(freedom, seconds / gap_s)
        local = np.log(_windowed(squares * old, seconds / gap_s) / local_freedom)
        log_level = (local_freedom * local + _BORROWED_LEVEL * log_level) / (local_freedom + _BORROWED_LEVEL)
    return np.clip(np.exp(log_level), *_LEVELS)


def _shape(old: Prior, innovations: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    starts = np.flatnonzero(np.diff(old.window, prepend=-1))
    precision = np.linalg.inv(old.shape)
    squares = np.add.reduceat(
        innovations[:, :, None] * (innovations / old.level[:, None])[:, None, :], starts
    )
    uncertainty = np.add.reduceat(covariance / old.level[:, None, None], starts)
    freedom = (
        np.bincount(old.window)[:, None, None] + 0.01
    ) * precision - precision @ uncertainty @ precision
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


def _weights(posterior: Posterior, covariance: np.ndarray, gap_s: float) -> np.ndarray:
    """Slices miss the smooth path by more than their pixels' noise explains, since residuals are correlated.

    The excess is learnt for the run, for the seconds around, and for each excitation; it is never taken below 1.
    """
    measured, old = posterior.measurements, posterior.prior.weight
    left = measured.gradient - apply_each(measured.information, posterior.mm_deg - measured.at_mm_deg)
    squares = (left * np.linalg.solve(measured.information + 1e-3 * np.eye(6), left[..., None])[..., 0]).sum(
        axis=1
    )
    freedom = np.maximum(6 - np.einsum("nab,nab->n", posterior.information, covariance), 0)
    freedom *= measured.information.any(axis=(1, 2))
    overall = max((squares * old).sum() / (freedom.sum() + 1e-9) / np.exp(np.log(old).mean()), 1.0)
    # Outliers, known by their low weight, must not lower their neighbours'.
    usual = (
        _windowed(squares * np.minimum(1, 3 * old * overall), _WINDOW_S / gap_s) + _BORROWED_NOISE * overall
    )
    noise = np.maximum(usual / (_windowed(freedom, _WINDOW_S / gap_s) + _BORROWED_NOISE), 1.0)
    return 1 / np.maximum(noise, (squares + _TAIL * noise) / (freedom + _TAIL))
