"""The coils' receive field, which stays with the scanner while the head moves through it.

Its logarithm is a polynomial over the field of view, to which ``field_fit`` adds detail. Only motion reveals it:
tissue that has moved from ``x`` to the pixel ``p`` is brighter by ``field(p) / field(x)``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from hmt_bids.model.cell_gains import CellGains
from hmt_bids.numerics.splines import spline_at, volume_coefficients
from hmt_bids.numerics.threads import in_threads

_DEGREE = 4
_TERMS = np.array([term for term in np.ndindex((_DEGREE + 1,) * 3) if 0 < sum(term) <= _DEGREE])
_PRIOR_SD = 0.6 / _TERMS.sum(axis=1) ** 1.5
_INFLATION = 4.0  # neighbouring cells and volumes repeat each other's errors
_LEAST_EXPLAINED = 0.01
#: Below this the field changes the signal by less than activation does, and would take up some that goes with the pose.
_LEAST_MOVEMENT_MM = 0.4
_LARGEST_LOG = 1.5
_CELLS_AT_ONCE = 128
_GLOBAL_SD = 0.003  # of the signal, from volume to volume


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

    def learnt(self, cells: CellGains) -> "ReceiveField":
        """One Gauss-Newton step, or flat where that explains too little. The reference is then out of date."""
        if not cells.can_teach or cells.movement_mm < _LEAST_MOVEMENT_MM:
            return self
        (deviation, patterns), (volumes, count) = cells.noise, cells.gains.shape
        rows = np.empty((volumes, count, len(_TERMS) + 1), np.float32)
        rows[..., -1] = cells.centred(cells.gains)

        def fill(span: slice) -> None:
            terms = self._terms((cells.voxels[span] + cells.moved[:, span]).reshape(-1, 3))
            rows[:, span, :-1] = cells.centred(terms.reshape(volumes, -1, len(_TERMS)))

        in_threads(fill, [slice(start, start + _CELLS_AT_ONCE) for start in range(0, count, _CELLS_AT_ONCE)])
        nuisance = np.vstack([np.full(count, _GLOBAL_SD), patterns])
        weights, explained = self._fitted(rows, deviation, nuisance)
        return ReceiveField(self.shape, weights * (explained > _LEAST_EXPLAINED))

    def _fitted(
        self, rows: np.ndarray, deviation: np.ndarray, nuisance: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Weights, and the share that they explain, from the terms and then the gain (volumes, cells, terms + 1).

        The ``nuisance`` patterns (n, cells) take what their usual size allows.
        """
        rows, nuisance = rows / deviation[:, None].astype(np.float32), nuisance / deviation
        root = np.linalg.cholesky(nuisance @ nuisance.T + np.eye(len(nuisance)))
        along = np.linalg.solve(root, nuisance).astype(np.float32) @ rows
        gram = (rows.mT @ rows - along.mT @ along).sum(axis=0, dtype=float) / _INFLATION
        if_flat = np.r_[self.weights, 1]
        products = gram[:-1] @ if_flat
        weights = np.linalg.solve(gram[:-1, :-1] + np.diag(_PRIOR_SD**-2.0), products)
        removed = (2 * products - gram[:-1, :-1] @ weights) @ weights
        return weights, removed / (if_flat @ gram @ if_flat + 1e-30)

    def _terms(self, voxels: np.ndarray) -> np.ndarray:
        unit = np.clip((2 * voxels + 1) / self.shape - 1, -1.2, 1.2).astype(np.float32)
        x, y, z = (legendre.legvander(unit[:, axis], _DEGREE).T for axis in range(3))
        return np.array([x[a] * y[b] * z[c] for a, b, c in _TERMS]).T


def _exponential(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)).astype(np.float32)
