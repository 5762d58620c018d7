"""The part of the measured poses that is the template's fault, and not motion.

Where the template is wrong near some slice, that slice measures a wrong pose in every volume, which looks like a
wobble at the harmonics of 1/TR. A warped template does this throughout the run; activation, drift and a distortion that
changes with the pose do it for a while. Only the smoothness of real motion tells them apart, so both kinds of offset
are solved for with the poses marginalised out, by conjugate gradients.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from hmt_bids.tracking.smoother import Posterior, apply_each

_WARP_SD = 0.5  # mm and degrees
_LINGERING_S = 5.0  # the Gaussian sigma of the filter that makes the slow offset
_SLOW_SD = 2.0  # in units of one excitation's own uncertainty
_ITERATIONS = 8


def repeating_offset(posterior: Posterior, period: int) -> np.ndarray:
    """(excitations, 6): the offset that is the same in every volume."""

    def fold(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, period, *values.shape[1:]).sum(axis=0)

    def unfold(offset: np.ndarray) -> np.ndarray:
        return np.tile(offset, (len(posterior.poses) // period, 1))

    # Where the data pin the poses, an offset meets only the prior's stiffness; where the prior does, only the data's.
    by_data = np.linalg.inv(fold(posterior.information) + np.eye(6) / _WARP_SD**2)
    prior, phase = np.zeros((period, 6, period, 6)), np.arange(period)
    stiffness = np.pad(posterior.stiffness, ((0, 2), (0, 0), (0, 0))).reshape(-1, period, 36).swapaxes(0, 1)
    stencil = np.pad(posterior.stencil, ((0, 2), (0, 0))).reshape(-1, period, 3).T
    for first, second in np.ndindex(3, 3):
        summed = (stencil[first] * stencil[second])[:, None] @ stiffness
        prior[(phase + first) % period, :, (phase + second) % period] += summed.reshape(period, 6, 6)
    by_prior = linalg.cho_factor(
        prior.reshape(6 * period, -1) + np.eye(6 * period) * (1 / _WARP_SD**2 + 1e-12 * prior.max())
    )

    offset = _conjugate_gradients(
        lambda offset: offset / _WARP_SD**2 + fold(posterior.resistance(unfold(offset))),
        fold(posterior.unexplained()),
        lambda residual: (
            apply_each(by_data, residual) + linalg.cho_solve(by_prior, residual.ravel()).reshape(-1, 6)
        ),
    )
    return unfold(offset - offset.mean(axis=0))


def lingering_offset(posterior: Posterior, period: int) -> np.ndarray:
    """(excitations, 6): the offset that changes slowly from one volume to the next."""
    times, curvature = posterior.measurements.times, posterior.measurements.curvature
    typical = curvature.reshape(-1, period, 6, 6).mean(axis=0) + np.eye(6) * (_SLOW_SD / _WARP_SD) ** 2
    root = _SLOW_SD * np.linalg.cholesky(np.linalg.inv(typical))
    sigma = _LINGERING_S / np.median(np.diff(times[::period]))
    bell = np.exp(-0.5 * (np.arange(-int(3 * sigma), int(3 * sigma) + 1) / sigma) ** 2)
    bell /= np.linalg.norm(bell)

    def blur(values: np.ndarray) -> np.ndarray:
        return ndimage.correlate1d(values, bell, axis=1, mode="reflect")

    def colour(white: np.ndarray) -> np.ndarray:
        return (blur(white) @ root.swapaxes(1, 2)).swapaxes(0, 1).reshape(-1, 6)

    def transposed(pull: np.ndarray) -> np.ndarray:
        return blur(pull.reshape(-1, period, 6).swapaxes(0, 1) @ root)

    white = _conjugate_gradients(
        lambda white: white + transposed(posterior.resistance(colour(white))),
        transposed(posterior.unexplained()),
        lambda residual: residual,
    )
    return colour(white)


def _conjugate_gradients(
    apply: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    def operator(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        return LinearOperator(
            (right.size,) * 2, lambda x: function(x.reshape(right.shape)).ravel(), dtype=float
        )

    solution, _ = cg(
        operator(apply), right.ravel(), rtol=1e-4, atol=1e-6, maxiter=_ITERATIONS, M=operator(precondition)
    )
    return solution.reshape(right.shape)
