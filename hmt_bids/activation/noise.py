"""How a run's noise carries over from one volume to the next.

Once its volumes are weighted, a voxel's noise is stationary AR(1). Arrays have a row for each volume that is kept,
and ``kept`` has those volumes' numbers, so that a gap weakens the correlation across it.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.numerics.linalg import orthonormal_basis, residuals

AR_STEP = 0.05

_AR_GRID = np.linspace(-0.6, 0.95, 32)


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """Turns the lag-one correlation of a voxel's residuals into its AR(1) coefficient.

    Residuals understate it, and single voxels measure it poorly; either would raise the false-positive rate.
    So the estimates are drawn toward the brain's mean as far as chance explains their scatter, and then
    corrected for the design (after Worsley et al. 2002).
    """

    basis: np.ndarray  # of the design, orthonormal
    kept: np.ndarray
    mean: float  # of the residuals' correlations
    real_share: float  # of their scatter
    expected: np.ndarray  # their value for each coefficient of the grid

    @classmethod
    def learn(cls, sample: np.ndarray, design: np.ndarray, kept: np.ndarray) -> "Autocorrelation":
        """From data (volumes, voxels) that stand for the brain."""
        basis = orthonormal_basis(design)
        observed = _lag_one(residuals(sample, basis), kept)
        mean = float(observed.mean())
        by_chance = (1 - mean**2) / len(sample)
        # The ratio of two sums falls short of the ratio of their expectations by about 2 rho / n.
        expected = np.maximum.accumulate(_expected_lag_one(basis, kept) * (1 - 2 / len(sample)))
        return cls(basis, kept, mean, 1 - by_chance / max(observed.var(), by_chance), expected)

    @property
    def typical(self) -> float:
        return float(np.interp(self.mean, self.expected, _AR_GRID))

    def of_voxels(self, data: np.ndarray) -> np.ndarray:
        """In steps of ``AR_STEP``, so that voxels can share a fit."""
        observed = _lag_one(residuals(data, self.basis), self.kept)
        shrunk = self.mean + self.real_share * (observed - self.mean)
        return np.round(np.interp(shrunk, self.expected, _AR_GRID) / AR_STEP) * AR_STEP


def _lag_one(errors: np.ndarray, kept: np.ndarray) -> np.ndarray:
    power = np.square(errors).sum(axis=0)
    return (np.diff(kept) == 1) @ (errors[1:] * errors[:-1]) / np.where(power > 0, power, 1.0)


def _expected_lag_one(of_kept: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The residuals' lag-one correlation for each true coefficient of the grid."""
    n = kept[-1] + 1
    basis = np.zeros((n, of_kept.shape[1]))
    basis[kept] = of_kept
    padded = np.pad(basis, ((1, 1), (0, 0)))
    shifted = (padded[2:] + padded[:-2]) / 2 * np.isin(np.arange(n), kept)[:, None]
    powers = _AR_GRID[:, None] ** np.arange(n)

    def trace_with_covariance(left: np.ndarray) -> np.ndarray:
        """Of ``left @ basis.T``, from its sums along diagonals, so that no (n, n) matrix is made."""
        spectrum = np.zeros(n + 1, complex)
        for one, other in zip(left.T, basis.T, strict=True):
            spectrum += np.fft.rfft(one, 2 * n) * np.fft.rfft(other, 2 * n).conj()
        both_sides = np.fft.irfft(2 * spectrum.real)[:n]
        return powers @ both_sides - both_sides[0] / 2

    pairs = np.count_nonzero(np.diff(kept) == 1)
    lagged = pairs * _AR_GRID - trace_with_covariance(2 * shifted - basis @ (basis.T @ shifted))
    return lagged / (len(kept) - trace_with_covariance(basis))


def whiten(values: np.ndarray, rho: float, kept: np.ndarray) -> np.ndarray:
    """Remove AR(1) correlation from values (volumes, n)."""
    carried, scale = _filter(rho, kept)
    return (values - carried * np.roll(values, 1, axis=0)) * scale


def times_precision(values: np.ndarray, rho: float, kept: np.ndarray) -> np.ndarray:
    """The inverse of the noise's covariance, times values (volumes, n): whitening, and then its transpose."""
    carried, scale = _filter(rho, kept)
    scaled = whiten(values, rho, kept) * scale
    return scaled - np.roll(carried * scaled, -1, axis=0)


def _filter(rho: float, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(volumes, 1): the share that each carries over from the one before, and the scale of what is new."""
    carried = np.r_[0, rho ** np.diff(kept)][:, None]
    return carried, np.sqrt((1 - rho**2) / (1 - carried**2))
