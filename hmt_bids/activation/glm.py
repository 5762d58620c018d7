"""Least squares with AR(1) noise.

nilearn's ARModel knows no gaps, and leaves the first volume at the wrong scale. It would also factorise the design
again for each part of the brain, which in a long run takes most of the time.
"""

from dataclasses import dataclass, field

import numpy as np

from hmt_bids.activation.noise import times_precision, whiten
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


@dataclass(frozen=True, eq=False)
class LeastSquares:
    basis: np.ndarray  # (volumes, n) of the design, orthonormal
    kept: np.ndarray  # the volumes' numbers
    combinations: np.ndarray  # of the basis' coefficients
    dof: int
    _covariances: dict[float, np.ndarray] = field(default_factory=dict)  # of those coefficients, by rho

    @classmethod
    def of(cls, design: np.ndarray, kept: np.ndarray, combinations: np.ndarray, dof: int) -> "LeastSquares":
        """``combinations`` (n, columns) must be estimable; the design need not have full rank."""
        basis = orthonormal_basis(design)
        return cls(basis, kept, np.linalg.lstsq(design.T @ basis, combinations.T, rcond=None)[0].T, dof)

    def fit(self, data: np.ndarray, rho: np.ndarray) -> Estimates:
        """For data (volumes, voxels) and each voxel's ``rho``."""
        groups = {value: rho == value for value in np.unique(rho).tolist()}
        weighted = np.empty(data.shape)
        for value, chosen in groups.items():
            weighted[:, chosen] = times_precision(data[:, chosen], value, self.kept)
        products = self.basis.T @ weighted

        coefficients, covariances = np.empty_like(products), {}
        for value, chosen in groups.items():
            covariance = self._covariance(value)
            coefficients[:, chosen] = covariance @ products[:, chosen]
            covariances[value] = self.combinations @ covariance @ self.combinations.T
        squares = np.einsum("tv,tv->v", data, weighted) - np.einsum("cv,cv->v", coefficients, products)
        return Estimates(self.combinations @ coefficients, squares.clip(0) / self.dof, rho, covariances)

    def _covariance(self, rho: float) -> np.ndarray:
        if rho not in self._covariances:
            white = whiten(self.basis, rho, self.kept)
            self._covariances[rho] = np.linalg.inv(white.T @ white)
        return self._covariances[rho]
