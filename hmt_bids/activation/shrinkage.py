"""The motion columns act only as far as there is artefact, and only where it is.

A column that is fitted in full takes with it whatever activation it resembles, even in a voxel that holds no
artefact. So the columns' coefficients are random effects. The columns come at the size that their artefact usually
has, and one strength for all is read from each voxel's neighbourhood, from the part of the motion that the task does
not explain.
"""

import numpy as np
from scipy import linalg, ndimage

from hmt_bids.activation.glm import Estimates
from hmt_bids.activation.noise import Autocorrelation, whiten
from hmt_bids.core.geometry import FWHM_PER_SIGMA, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.linalg import orthonormal_basis, residuals

_NEIGHBOURHOOD_FWHM_MM = 8.0
#: Of the brain's mean strength. A neighbourhood holds few independent voxels, so it cannot show that there is none.
#: At a third of this, false positives in the task-locked simulations reach the nominal rate.
_LEAST_STRENGTH = 0.15
#: Of a coefficient's error variance: what the brain's own signal can add over the whole brain, by following a column.
_BY_CHANCE = 0.3


def independent_beside(motion: np.ndarray, fixed: np.ndarray, usual: Autocorrelation) -> np.ndarray:
    """A rotation of the motion columns, whose coefficients err independently in the usual noise."""
    white_motion, white_fixed = (whiten(each, usual.typical, usual.kept) for each in (motion, fixed))
    _, sizes, mixing = np.linalg.svd(
        residuals(white_motion, orthonormal_basis(white_fixed)), full_matrices=False
    )
    distinct = sizes > 1e-4 * np.linalg.norm(white_motion)
    return motion @ mixing[distinct].T


def shrunk_contrasts(
    estimates: Estimates, count: int, dof: int, mask: Volume, voxels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Effects and their variances (count, voxels).

    The first ``count`` estimates are the contrasts, and the others the coefficients of the motion columns, which
    come from ``independent_beside``. ``voxels`` (n, 3) are their places in the mask.
    """
    effects = estimates.values[:count].copy()
    variances = np.empty_like(effects)
    coefficients = estimates.values[count:]
    sizes, strength = _prior(estimates, count, dof, mask, voxels)
    for rho, covariance in estimates.covariances.items():
        chosen = estimates.rho == rho
        # In these directions the coefficients' errors are independent, and their true values alike.
        errors, directions = linalg.eigh(covariance[count:, count:], np.diag(sizes))
        precision = 1 / (errors[:, None] + strength[chosen])
        leverage = covariance[:count, count:] @ directions
        effects[:, chosen] -= leverage @ (precision * (directions.T @ coefficients[:, chosen]))
        variances[:, chosen] = np.diag(covariance)[:count, None] - np.square(leverage) @ precision
    return effects, variances * estimates.noise


def _prior(
    estimates: Estimates, count: int, dof: int, mask: Volume, voxels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's size and each voxel's strength. Their product is a coefficient's variance over the noise's."""
    # The inverse of an estimated variance is too large by dof / (dof - 2).
    squares = np.square(estimates.values[count:]) / (estimates.noise * dof / (dof - 2) + 1e-30)
    by_chance = np.empty_like(squares)
    for rho, covariance in estimates.covariances.items():
        by_chance[:, estimates.rho == rho] = np.diag(covariance)[count:, None]
    excess = squares / by_chance - 1
    precision = np.mean(1 / by_chance, axis=1)
    usual = excess.mean(axis=1).clip(0).sum() / (precision.sum() + 1e-30)
    # A scanner may leave far more of some column's artefact than is usual. The whole brain then shows that.
    sizes = np.maximum((excess.mean(axis=1) - _BY_CHANCE) / (usual * precision + 1e-30), 1)
    precision = precision * sizes
    # Each coefficient counts by how surely it shows the strength.
    weights = precision / np.square(1 + usual * precision)
    own = _in_neighbourhood(weights @ excess / (weights @ precision + 1e-30), mask, voxels)
    return sizes, own.clip(0) + _LEAST_STRENGTH * usual


def _in_neighbourhood(values: np.ndarray, mask: Volume, voxels: np.ndarray) -> np.ndarray:
    sigma = _NEIGHBOURHOOD_FWHM_MM / FWHM_PER_SIGMA / voxel_sizes(mask.affine)
    images = np.zeros((2, *mask.data.shape))
    images[0, *voxels.T] = values
    images[1, *voxels.T] = 1
    sums, weights = ndimage.gaussian_filter(images, (0, *sigma), mode="constant")[:, *voxels.T]
    return sums / weights
