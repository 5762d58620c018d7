"""A linear model with AR(1) noise, fitted by nilearn."""

from dataclasses import dataclass

import numpy as np
from nilearn.glm import OLSModel

from hmt_bids.activation.noise import whiten
from hmt_bids.numerics.linalg import orthonormal_basis


@dataclass(frozen=True, eq=False)
class Estimates:
    """Of some combinations of a design's coefficients."""

    values: np.ndarray  # (combinations, voxels)
    noise: np.ndarray  # (voxels,): its variance
    rho: np.ndarray  # (voxels,)
    covariances: dict[float, np.ndarray]  # of the values in noise of unit variance, for each ``rho``

    @classmethod
    def joined(cls, regions: list["Estimates"]) -> "Estimates":
        return cls(
            np.hstack([each.values for each in regions]),
            np.hstack([each.noise for each in regions]),
            np.hstack([each.rho for each in regions]),
            {rho: covariance for each in regions for rho, covariance in each.covariances.items()},
        )


def estimate(
    data: np.ndarray,
    design: np.ndarray,
    rho: np.ndarray,
    kept: np.ndarray,
    combinations: np.ndarray,
    dof: int,
) -> Estimates:
    """For data (volumes, voxels) and each voxel's ``rho``. The volumes have the numbers ``kept``.

    ``combinations`` (n, columns) must be estimable; the design need not have full rank.
    """
    basis = orthonormal_basis(design)
    combinations = np.linalg.lstsq(design.T @ basis, combinations.T, rcond=None)[0].T
    values = np.empty((len(combinations), data.shape[1]))
    noise = np.empty(data.shape[1])
    covariances = {}
    for value in np.unique(rho).tolist():
        chosen = rho == value
        # nilearn's ARModel knows no gaps, and leaves the first volume at the wrong scale.
        fit = OLSModel(whiten(basis, value, kept)).fit(whiten(data[:, chosen], value, kept))
        values[:, chosen] = combinations @ fit.theta
        noise[chosen] = fit.dispersion * fit.df_residuals / dof
        covariances[value] = combinations @ fit.cov @ combinations.T
    return Estimates(values, noise, rho, covariances)
