"""The Gaussian particle filter of Kotecha and Djurić, with the paper's histogram-equalised weights.

It knows nothing of images: whoever uses it scores the particles. Leading dimensions are separate filters.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtri


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: np.ndarray  # (..., d)
    covariance: np.ndarray  # (..., d, d)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Particles (..., count, d)."""
        root = np.linalg.cholesky(self.covariance)
        noise = rng.standard_normal((*self.mean.shape[:-1], count, self.mean.shape[-1]))
        return self.mean[..., None, :] + noise @ root.swapaxes(-1, -2)


@lru_cache(maxsize=16)
def _weights_by_rank(count: int, dimensions: int) -> np.ndarray:
    weights = np.exp(-chdtri(dimensions, (np.arange(count) + 0.5) / count) / 2)
    return weights / weights.sum()


def equalised_weights(scores: np.ndarray, dimensions: int = 6) -> np.ndarray:
    """Weights with the order of ``scores`` (..., count) and the histogram of eq. 8.

    The particle at rank quantile ``u`` weighs ``exp(-χ²⁻¹(1 - u) / 2)``, which is the density of a standard
    Gaussian at the radius that leaves a share ``u`` of its mass outside.
    """
    weights = np.empty(scores.shape)
    np.put_along_axis(weights, np.argsort(scores), _weights_by_rank(scores.shape[-1], dimensions), axis=-1)
    return weights


def measurement_update(particles: np.ndarray, weights: np.ndarray) -> Gaussian:
    """The weighted mean and covariance of particles (..., count, d), for weights that sum to 1."""
    mean = (weights[..., None, :] @ particles)[..., 0, :]
    offsets = particles - mean[..., None, :]
    return Gaussian(mean, (offsets * weights[..., None]).swapaxes(-1, -2) @ offsets)


def time_update(posterior: Gaussian, step_covariance: np.ndarray) -> Gaussian:
    """The random walk of eq. 6. One draw from this equals a draw from the posterior followed by a step."""
    return Gaussian(posterior.mean, posterior.covariance + step_covariance)
