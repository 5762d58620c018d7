"""The coils' receive field, which stays with the scanner while the head moves through it.

Its logarithm is a polynomial over the field of view. Only motion reveals it: tissue that has moved from ``x`` to the
pixel ``p`` is brighter by ``field(p) / field(x)``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from hmt_bids.model.cell_gains import CellGains
from hmt_bids.model.movement import Movement
from hmt_bids.model.patterns import second_half
from hmt_bids.model.trust import trust
from hmt_bids.numerics.splines import spline_at, volume_coefficients
from hmt_bids.numerics.threads import in_threads

#: It follows a coil array's loops to about a third of the head's width, which is far coarser than an activation.
_DEGREE = 6
_TERMS = np.array([term for term in np.ndindex((_DEGREE + 1,) * 3) if 0 < sum(term) <= _DEGREE])
_PRIOR_SD = 0.6 / _TERMS.sum(axis=1) ** 1.5
_INFLATION = 4.0  # neighbouring cells and volumes repeat each other's errors
_GLOBAL_SD = 0.003  # of the signal, from volume to volume
#: With less movement, the field changes the signal less than activation does, and would take up some of that.
_MOVEMENT_FLOOR_MM_DEG = 0.25
_EXPLAINED_FLOOR = 0.004  # of the held-out cells' squared gains
_LARGEST_LOG = 1.5
_CELLS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class ReceiveField:
    shape: tuple[int, ...]  # (i, j, k)
    weights: np.ndarray  # of each Legendre term
    gain: float = 0.0  # the share of the pixels' squared residual that it removes

    @classmethod
    def flat(cls, shape: tuple[int, ...]) -> "ReceiveField":
        return cls(shape, np.zeros(len(_TERMS)))

    @property
    def present(self) -> bool:
        return bool(self.weights.any())

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """At voxel coordinates (n, 3)."""
        return spline_at(volume_coefficients(self.on_slices.T), voxels)

    @cached_property
    def on_slices(self) -> np.ndarray:
        """(slices, rows, columns)"""
        return self.on_mesh(*map(np.arange, self.shape))

    def on_mesh(self, i: np.ndarray, j: np.ndarray, k: np.ndarray) -> np.ndarray:
        """(k, j, i), at every combination of these voxel coordinates. Beyond the field of view it levels off."""
        cube = np.zeros((_DEGREE + 1,) * 3)
        cube[tuple(_TERMS.T)] = self.weights
        logs = np.einsum("abc,ia,jb,kc->kji", cube, *self._polynomials(i, j, k), optimize=True)
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG)).astype(np.float32, order="C")

    def learnt(self, movement: Movement, measure: Callable[[], CellGains | None]) -> "ReceiveField":
        """One Gauss-Newton step, as far as it is trusted. ``measure`` has this field in its model."""
        by_size = trust(movement.size_mm_deg, _MOVEMENT_FLOOR_MM_DEG)
        if not (by_size and (cells := measure())):
            return self.flat(self.shape)
        rows = self._rows(cells)
        grams = _beside_patterns(rows, cells)
        second = second_half(len(grams))
        first_gram, second_gram = (grams[half].sum(axis=0, dtype=float) for half in (~second, second))
        whole = first_gram + second_gram
        left = _squares(first_gram, _solved(second_gram)) + _squares(second_gram, _solved(first_gram))
        explained = 1 - left / (whole[-1, -1] + 1e-30)
        weights = by_size * trust(explained, _EXPLAINED_FLOOR) * _solved(whole)
        removed = float(np.mean(np.square(rows[..., :-1] @ weights.astype(np.float32))))
        return ReceiveField(self.shape, weights, removed / (removed + cells.pixel_variance + 1e-30))

    def _rows(self, cells: CellGains) -> np.ndarray:
        """(volumes, cells, terms + 1): how each term changes with the motion, and the gain under a flat field."""
        volumes, count = cells.gains.shape
        rows = np.empty((volumes, count, len(_TERMS) + 1), np.float32)

        def fill(span: slice) -> None:
            places = (cells.voxels[span] + cells.moved[:, span]).reshape(-1, 3)
            x, y, z = (each.T for each in self._polynomials(*places.T))
            terms = (x[_TERMS[:, 0]] * y[_TERMS[:, 1]] * z[_TERMS[:, 2]]).reshape(len(_TERMS), volumes, -1)
            rows[:, span, :-1] = cells.centred(terms.swapaxes(0, 1).copy()).swapaxes(1, 2)

        in_threads(fill, [slice(start, start + _CELLS_AT_ONCE) for start in range(0, count, _CELLS_AT_ONCE)])
        rows[..., -1] = cells.centred(cells.gains) + rows[..., :-1] @ self.weights.astype(np.float32)
        return rows

    def _polynomials(self, *coordinates: np.ndarray) -> list[np.ndarray]:
        """(n, degrees) for each axis, from voxel coordinates (n,) along it."""
        units = ((2 * along + 1) / size - 1 for along, size in zip(coordinates, self.shape, strict=True))
        return [legendre.legvander(np.clip(unit, -1, 1).astype(np.float32), _DEGREE) for unit in units]


def _beside_patterns(rows: np.ndarray, cells: CellGains) -> np.ndarray:
    """Each volume's products of the rows' columns. The brain's patterns take what their usual size allows."""
    noise = cells.noise.astype(np.float32)
    patterns = np.vstack([np.full(len(noise), _GLOBAL_SD), cells.patterns.maps]) / noise
    root = np.linalg.cholesky(patterns @ patterns.T + np.eye(len(patterns)))
    whitened = np.linalg.solve(root, patterns).astype(np.float32)

    def of_volume(own: np.ndarray) -> np.ndarray:
        own = own / noise[:, None]
        along = whitened @ own
        return own.T @ own - along.T @ along

    return np.array(in_threads(of_volume, rows)) / _INFLATION


def _solved(gram: np.ndarray) -> np.ndarray:
    return np.linalg.solve(gram[:-1, :-1] + np.diag(_PRIOR_SD**-2.0), gram[:-1, -1])


def _squares(gram: np.ndarray, weights: np.ndarray) -> float:
    """Of the gains that these weights leave."""
    residual = np.r_[-weights, 1]
    return float(residual @ gram @ residual)
