"""Slice bias: the part of the measured poses that is the reference's error, and not motion.

Where the reference is wrong near some slice, that slice measures a wrong pose in every volume, which looks like an
oscillation at the harmonics of 1/TR. A warped reference does this throughout the run; activation, drift and a
distortion that changes with the pose do it for a while. Only the smoothness of real motion tells them apart, so both
kinds of bias are solved for with the poses marginalised out, by conjugate gradients.
"""

import numpy as np
from scipy import linalg, ndimage

from hmt_bids.numerics.linalg import apply_each, conjugate_gradients
from hmt_bids.tracking.smoothing.posterior import Posterior

_WARP_SD = 0.5  # mm and degrees
_SLOW_S = 5.0  # the Gaussian sigma of the filter that makes the slow bias
_SLOW_SD = 2.0  # in units of one excitation's own uncertainty
_BIAS_PER_POSE, _BURST_VOLUMES = 0.1, 10
_ITERATIONS = 8


def periodic_bias(posterior: Posterior, period: int) -> np.ndarray:
    """(excitations, 6): the bias that is the same in every volume."""

    def fold(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, period, *values.shape[1:]).sum(axis=0)

    def unfold(bias: np.ndarray) -> np.ndarray:
        return np.tile(bias, (len(posterior.mm_deg) // period, 1))

    # Where the data pin the poses, a bias meets only the prior's precision; where the prior does, only the data's.
    by_data = np.linalg.inv(fold(posterior.information) + np.eye(6) / _WARP_SD**2)
    prior, phase = np.zeros((period, 6, period, 6)), np.arange(period)
    precision = np.pad(posterior.precision, ((0, 2), (0, 0), (0, 0))).reshape(-1, period, 36).swapaxes(0, 1)
    stencil = np.pad(posterior.stencil, ((0, 2), (0, 0))).reshape(-1, period, 3).T
    for first, second in np.ndindex(3, 3):
        summed = (stencil[first] * stencil[second])[:, None] @ precision
        prior[(phase + first) % period, :, (phase + second) % period] += summed.reshape(period, 6, 6)
    by_prior = linalg.cho_factor(
        prior.reshape(6 * period, -1) + np.eye(6 * period) * (1 / _WARP_SD**2 + 1e-12 * prior.max())
    )

    bias = conjugate_gradients(
        lambda bias: bias / _WARP_SD**2 + fold(posterior.marginal_information(unfold(bias))),
        fold(posterior.residual_gradient()),
        lambda residual: (
            apply_each(by_data, residual) + linalg.cho_solve(by_prior, residual.ravel()).reshape(-1, 6)
        ),
        _ITERATIONS,
    )
    return unfold(bias - bias.mean(axis=0))


def slow_bias(posterior: Posterior, period: int) -> np.ndarray:
    """(excitations, 6): the bias that changes slowly from one volume to the next."""
    times, information = posterior.measurements.times, posterior.measurements.information
    typical = information.reshape(-1, period, 6, 6).mean(axis=0) + np.eye(6) * (_SLOW_SD / _WARP_SD) ** 2
    root = _SLOW_SD * np.linalg.cholesky(np.linalg.inv(typical))
    sigma = _SLOW_S / np.median(np.diff(times[::period]))
    bell = np.exp(-0.5 * (np.arange(-int(3 * sigma), int(3 * sigma) + 1) / sigma) ** 2)
    bell /= np.linalg.norm(bell)

    def blur(values: np.ndarray) -> np.ndarray:
        return ndimage.correlate1d(values, bell, axis=1, mode="reflect")

    def colour(white: np.ndarray) -> np.ndarray:
        return (blur(white) @ root.swapaxes(1, 2)).swapaxes(0, 1).reshape(-1, 6)

    def transposed(natural: np.ndarray) -> np.ndarray:
        return blur(natural.reshape(-1, period, 6).swapaxes(0, 1) @ root)

    white = conjugate_gradients(
        lambda white: white + transposed(posterior.marginal_information(colour(white))),
        transposed(posterior.residual_gradient()),
        lambda residual: residual,
        _ITERATIONS,
    )
    return colour(white)


def postural_bias(mm_deg: np.ndarray, period: int) -> np.ndarray:
    """(excitations, 6): the oscillation within volumes that is proportional to the head's posture.

    Real motion knows nothing of the slices' order, so this is distortion that the poses have absorbed.
    """
    box = np.convolve(np.ones(period), np.ones(2 - period % 2))
    posture = ndimage.correlate1d(mm_deg, box / box.sum(), axis=0, mode="nearest")
    oscillation = (mm_deg - posture).reshape(-1, period, 6)
    # Where the head really moves the oscillation is larger, and a whole burst of it errs the same way.
    power = np.square(oscillation).sum(axis=2).mean(axis=1)
    weights = 1 / (_BURST_VOLUMES * np.maximum(power, np.percentile(power, 40) + 1e-6))
    posture = posture.reshape(-1, period, 6)
    posture = posture - np.average(posture, axis=0, weights=weights)
    normal = np.einsum("v,vpa,vpb->pab", weights, posture, posture) + np.eye(6) / _BIAS_PER_POSE**2
    slopes = np.linalg.solve(normal, np.einsum("v,vpa,vpb->pab", weights, posture, oscillation))
    return np.einsum("vpa,pab->vpb", posture, slopes).reshape(-1, 6)
