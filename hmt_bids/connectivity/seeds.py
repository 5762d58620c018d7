"""A seed's correlation with every voxel, and how surely that is known."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from hmt_bids.connectivity.qcfc import fisher_z
from hmt_bids.numerics.linalg import residuals

#: The autocorrelations count up to a lag of so many times the root of the run's length. Beyond it they are noise.
_LAGS_PER_ROOT = 2.0


@dataclass(frozen=True, eq=False)
class Seed:
    name: str
    points_mm: np.ndarray  # (n, 3): evenly spread through it, in standard space


@dataclass(frozen=True, eq=False)
class SeedCorrelator:
    """Signals have a row for each usable volume.

    Slow signals hold fewer independent values than volumes, so Fisher's z varies more than by 1 / (n - 3). Bartlett's
    formula sums the products of the two signals' autocorrelations over the lags. It is taken over the pairs of volumes
    that censoring has left, and of the denoised signals, so that it allows for any filter too.
    """

    seed: np.ndarray  # denoised, and of unit length
    basis: np.ndarray  # of what denoising removes
    volumes: np.ndarray  # the usable ones' numbers, from 0
    spectral_weights: np.ndarray  # with which a voxel's power gives Bartlett's sum
    least_variance: float

    @classmethod
    def of(cls, seed: np.ndarray, basis: np.ndarray, volumes: np.ndarray, dof: int) -> "SeedCorrelator":
        volumes, seed = volumes - volumes[0], _unit(residuals(seed[:, None], basis))
        length = _padded_length(volumes)
        lags = np.abs(fft.fftfreq(length, 1 / length))
        # Flat for the first half, since the long lags of a narrow band are real.
        taper = np.clip(2 - 2 * lags / (_LAGS_PER_ROOT * np.sqrt(len(volumes))), 0, 1)
        products, pairs = (
            fft.irfft(_power(each, volumes)[:, 0], length) for each in (seed, np.ones_like(seed))
        )
        weights = fft.rfft(taper * products / np.maximum(pairs, 1)).real / length
        weights[1:-1] *= 2  # for the negative frequencies
        return cls(seed[:, 0], basis, volumes, weights, 1 / (dof - 2))

    def __call__(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fisher's z and its variance, for signals (volumes, voxels). Both are 0 for one that is flat."""
        unit = _unit(residuals(signals, self.basis))
        variance = np.maximum(self.spectral_weights @ _power(unit, self.volumes), self.least_variance)
        return fisher_z(self.seed @ unit), variance * unit.any(axis=0)


def _unit(signals: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(signals, axis=0)
    return np.divide(signals, lengths, out=np.zeros_like(signals), where=lengths > 1e-9)


def _padded_length(volumes: np.ndarray) -> int:
    """Even, and so long that no lag wraps around."""
    return 2 * fft.next_fast_len(int(volumes[-1]) + 1, real=True)


def _power(signals: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    spread = np.zeros((_padded_length(volumes), signals.shape[1]))
    spread[volumes] = signals
    return np.square(np.abs(fft.rfft(spread, axis=0)))
