"""The coils' receive field, which stays with the scanner while the head moves through it.

Its logarithm is a polynomial over the field of view, to which ``field_fit`` adds detail. Only motion reveals it:
tissue that has moved from ``x`` to the pixel ``p`` is brighter by ``field(p) / field(x)``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from hmt_bids.model.prediction import Predictor
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.splines import spline_at, volume_coefficients
from hmt_bids.numerics.threads import in_threads
from hmt_bids.registration.masks import tissue_level

_DEGREE = 4
_TERMS = np.array([term for term in np.ndindex((_DEGREE + 1,) * 3) if 0 < sum(term) <= _DEGREE])
_PRIOR_SD = 0.6 / _TERMS.sum(axis=1) ** 1.5
_INDEPENDENT_SAMPLES = 1000  # what is left of a residual is smooth, so most samples repeat each other
_LEAST_EXPLAINED = 0.01
_LARGEST_LOG = 1.5
_VOLUMES, _PIXELS = 24, 24_000


@dataclass(frozen=True, eq=False)
class ReceiveField:
    shape: tuple[int, ...]  # (i, j, k)
    weights: np.ndarray  # of each Legendre term

    @classmethod
    def flat(cls, shape: tuple[int, ...]) -> "ReceiveField":
        return cls(shape, np.zeros(len(_TERMS)))

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """At voxel coordinates (n, 3)."""
        return spline_at(volume_coefficients(self.on_slices.T), voxels)

    @cached_property
    def on_slices(self) -> np.ndarray:
        """(slices, rows, columns)"""
        cube = np.zeros((_DEGREE + 1,) * 3)
        cube[tuple(_TERMS.T)] = self.weights
        x, y, z = [(2 * np.arange(size) + 1) / size - 1 for size in self.shape]
        return np.ascontiguousarray(_exponential(legendre.leggrid3d(x, y, z, cube)).T)

    def learnt(self, slices: PlacedSlices, predict: Predictor, reference: np.ndarray) -> "ReceiveField":
        """A better field, after which the reference is out of date. ``reference`` is on the grid, (i, j, k)."""
        rng = np.random.default_rng(0)
        bright = np.argwhere(0.5 * tissue_level(reference.T) < reference.T)

        def sample(draw: tuple[int, np.ndarray]) -> np.ndarray:
            volume, (k, row, column) = draw
            voxel_from_pixel, weight = slices.voxel_from_pixel[volume], slices.weights[volume, k] ** 0.25
            tissue = np.einsum("nab,bn->na", voxel_from_pixel[k], [column, row, np.ones_like(row)])
            predicted = predict(volume, voxel_from_pixel)
            expected = predicted.reference[k, row, column] * predicted.factor[k, row, column]
            residual = slices.series.data[column, row, k, volume] - expected
            return self._equations(
                np.column_stack([column, row, k]), tissue, weight * expected, weight * residual
            )

        volumes = spread_out(np.sqrt(slices.weights.mean(axis=1)), _VOLUMES)
        draws = [
            (int(volume), bright[rng.choice(len(bright), _PIXELS // len(volumes))].T) for volume in volumes
        ]
        return self._improved(np.concatenate(in_threads(sample, draws)))

    def _equations(
        self, pixels: np.ndarray, tissue: np.ndarray, expected: np.ndarray, residual: np.ndarray
    ) -> np.ndarray:
        """Rows for ``_improved``, from pixels (n, 3) of one volume and where their tissue lies in the boldref.

        What the whole volume gains is taken for real signal, and left out.
        """
        rows = np.column_stack([(self._terms(pixels) - self._terms(tissue)) * expected[:, None], residual])
        return rows - np.outer(expected, expected @ rows / (expected @ expected + 1e-30))

    def _improved(self, equations: np.ndarray) -> "ReceiveField":
        """One Gauss-Newton step, or flat where that explains too little."""
        design, residual = equations[:, :-1], equations[:, -1]
        if_flat = residual + design @ self.weights
        noise = (residual @ residual + 1e-30) / _INDEPENDENT_SAMPLES
        weights = np.linalg.solve(design.T @ design + np.diag(noise / _PRIOR_SD**2), design.T @ if_flat)
        left = if_flat - design @ weights
        explains = left @ left < (1 - _LEAST_EXPLAINED) * (if_flat @ if_flat)
        return ReceiveField(self.shape, weights) if explains else ReceiveField.flat(self.shape)

    def _terms(self, voxels: np.ndarray) -> np.ndarray:
        unit = np.clip((2 * voxels + 1) / self.shape - 1, -1.2, 1.2)
        x, y, z = (legendre.legvander(unit[:, axis], _DEGREE).T[_TERMS[:, axis]] for axis in range(3))
        return (x * y * z).T


def _exponential(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)).astype(np.float32)
