"""A run's noise: how large it is in each volume, and how it carries over to the next.

The noise of voxel ``v`` in volume ``t`` is ``scale[t] * u[t, v]``, where ``u`` is stationary AR(1).
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.numerics.linalg import orthonormal_basis, residuals

#: A volume loses weight only beyond this multiple of the quiet volumes' variance. Weights that chase
#: chance differences would shrink the residuals, and so inflate t.
TOLERATED_VARIANCE = 1.5

#: The quiet volumes are found at this quantile, since more than half of a run may be spoilt.
QUIET_QUANTILE = 0.25

AR_STEP = 0.05

_ROUNDS = 4
_MIN_GOOD_SHARE = 0.05
_AR_GRID = np.linspace(-0.6, 0.95, 32)


def volume_variances(data: np.ndarray, design: np.ndarray, outlier_share: np.ndarray) -> np.ndarray:
    """Each volume's noise variance, where 1 is a quiet one's, for data (volumes, voxels).

    Fit and weights alternate as in Diedrichsen and Shadmehr (2005). Outlier slices set a floor: the
    reconstruction fills them in, so their residuals can look better than what was measured.
    """
    floor = 1 / np.maximum(1 - outlier_share, _MIN_GOOD_SHARE)
    variances = floor
    for _ in range(_ROUNDS):
        scale = np.sqrt(variances)[:, None]
        basis = orthonormal_basis(design / scale)
        power = _residual_power(residuals(data / scale, basis))
        # A volume that the fit passes through says nothing of its noise, and keeps its value.
        freedom = np.maximum(1 - np.square(basis).sum(axis=1), 0.0)
        measured = variances * (power + 0.02 * power.mean()) / (freedom + 0.02 * freedom.mean())
        quiet = np.quantile(measured, QUIET_QUANTILE)
        if quiet == 0:
            break
        variances = np.maximum(measured / (TOLERATED_VARIANCE * quiet), floor)
    return variances


def _residual_power(errors: np.ndarray) -> np.ndarray:
    """Variance over voxels in each volume. What they all share is more often brain than artefact."""
    spread = np.sqrt(np.square(errors).mean(axis=0))
    return (errors / np.where(spread > 0, spread, 1.0)).var(axis=1)


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """Turns the lag-one correlation of a voxel's residuals into its AR(1) coefficient.

    Residuals understate it, and single voxels measure it poorly; either would raise the false-positive rate.
    So the estimates are drawn toward the brain's mean as far as chance explains their scatter, and then
    corrected for the design (after Worsley et al. 2002).
    """

    basis: np.ndarray  # of the design, orthonormal
    mean: float  # of the residuals' correlations
    real_share: float  # of their scatter
    expected: np.ndarray  # their value for each coefficient of the grid

    @classmethod
    def learn(cls, sample: np.ndarray, design: np.ndarray) -> "Autocorrelation":
        """From data (volumes, voxels) that stand for the brain."""
        basis = orthonormal_basis(design)
        observed = _lag_one(residuals(sample, basis))
        mean = float(observed.mean())
        by_chance = (1 - mean**2) / len(sample)
        # The ratio of two sums falls short of the ratio of their expectations by about 2 rho / n.
        expected = np.maximum.accumulate(_expected_lag_one(basis) * (1 - 2 / len(sample)))
        return cls(basis, mean, 1 - by_chance / max(observed.var(), by_chance), expected)

    @property
    def typical(self) -> float:
        return float(np.interp(self.mean, self.expected, _AR_GRID))

    def of_voxels(self, data: np.ndarray) -> np.ndarray:
        """In steps of ``AR_STEP``, so that voxels can share a fit."""
        shrunk = self.mean + self.real_share * (_lag_one(residuals(data, self.basis)) - self.mean)
        return np.round(np.interp(shrunk, self.expected, _AR_GRID) / AR_STEP) * AR_STEP


def _lag_one(errors: np.ndarray) -> np.ndarray:
    power = np.square(errors).sum(axis=0)
    return (errors[1:] * errors[:-1]).sum(axis=0) / np.where(power > 0, power, 1.0)


def _expected_lag_one(basis: np.ndarray) -> np.ndarray:
    """The residuals' lag-one correlation for each true coefficient of the grid."""
    n = len(basis)
    padded = np.pad(basis, ((1, 1), (0, 0)))
    shifted = (padded[2:] + padded[:-2]) / 2
    powers = _AR_GRID[:, None] ** np.arange(n)

    def trace_with_covariance(left: np.ndarray) -> np.ndarray:
        """Of ``left @ basis.T``, from its sums along diagonals, so that no (n, n) matrix is made."""
        spectrum = (np.fft.rfft(left, 2 * n, axis=0) * np.fft.rfft(basis, 2 * n, axis=0).conj()).sum(axis=1)
        both_sides = np.fft.irfft(2 * spectrum.real)[:n]
        return powers @ both_sides - both_sides[0] / 2

    lagged = (n - 1) * _AR_GRID - trace_with_covariance(2 * shifted - basis @ (basis.T @ shifted))
    return lagged / (n - trace_with_covariance(basis))


def whiten(values: np.ndarray, rho: float) -> np.ndarray:
    """Remove AR(1) correlation along the first axis."""
    return np.concatenate([np.sqrt(1 - rho**2) * values[:1], values[1:] - rho * values[:-1]])
