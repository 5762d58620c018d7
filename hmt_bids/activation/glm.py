"""Contrasts of a linear model with AR(1) noise, fitted by nilearn."""

import numpy as np
from nilearn.glm import OLSModel

from hmt_bids.activation.noise import whiten
from hmt_bids.numerics.linalg import orthonormal_basis


def fit_contrasts(
    data: np.ndarray, design: np.ndarray, rho: np.ndarray, contrasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Effects and their variances (contrasts, voxels), for data (volumes, voxels) and each voxel's ``rho``.

    ``contrasts`` (contrasts, columns) must be estimable; the design need not have full rank.
    """
    basis = orthonormal_basis(design)
    contrasts = np.linalg.lstsq(design.T @ basis, contrasts.T, rcond=None)[0].T
    effects, variances = np.empty((2, len(contrasts), data.shape[1]))
    for value in np.unique(rho):
        chosen = rho == value
        # nilearn's ARModel does the same, but leaves the first volume at the wrong scale.
        fit = OLSModel(whiten(basis, value)).fit(whiten(data[:, chosen], value))
        effects[:, chosen] = contrasts @ fit.theta
        variances[:, chosen] = np.outer(np.diag(contrasts @ fit.cov @ contrasts.T), fit.dispersion)
    return effects, variances
