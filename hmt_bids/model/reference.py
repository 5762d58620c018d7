"""The reference: the head as this run's slices see it, fitted to many moved volumes by least squares.

It is a cubic spline on the boldref's grid, with knots twice as close across slices. It keeps the blur of the
slice profile, so a slice is predicted by reading it on a plane, whatever the profile's shape.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.model.maps import MARGIN
from hmt_bids.model.planes import crossings, in_view, mapped
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import (
    LANES,
    Lanes,
    add_to,
    doubles,
    floats,
    lane_numbers,
    load,
    store,
    where,
    whole_lanes,
)
from hmt_bids.numerics.splines import Four, bicubic, in_plane_coefficients, spline_at, split, weights
from hmt_bids.numerics.threads import in_threads

KNOTS_PER_SLICE = 2

#: The penalty on the gradient, against that on curvature. It levels the reference off beyond the last slice.
_TENSION = 0.01
#: A knot's normal equation: the diagonal and the three bands beside it, and then the right-hand side.
_RIGHT, _TERMS = 4, 5
_ROWS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Reference:
    coefficients: np.ndarray  # (knots, rows + 4, columns + 4)
    support: np.ndarray  # (knots, rows, columns): the weight of the data around each knot

    @property
    def knots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The voxel coordinates of the coefficients along i, j and k."""
        k, j, i = (np.arange(size) - 2 for size in self.coefficients.shape)
        return i, j, k / KNOTS_PER_SLICE - MARGIN

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """Values at boldref voxel coordinates (..., 3)."""
        return spline_at(self.coefficients, (voxels + np.array([0, 0, MARGIN])) * [1, 1, KNOTS_PER_SLICE])

    def on_grid(self) -> np.ndarray:
        """(i, j, k)"""
        first = KNOTS_PER_SLICE * MARGIN + 2
        before, own, after = (self.coefficients[first + n : n - first : KNOTS_PER_SLICE] for n in (-1, 0, 1))
        values = (before + 4 * own + after) / 6
        values = (values[:, 1:-3] + 4 * values[:, 2:-2] + values[:, 3:-1]) / 6
        return ((values[..., 1:-3] + 4 * values[..., 2:-2] + values[..., 3:-1]) / 6).T


@inlined
def knot_position(depth: Lanes) -> Lanes:
    return (depth + MARGIN) * KNOTS_PER_SLICE


class ReferenceFit:
    """Volumes are added some at a time, so that they need never all be held."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._columns, rows, self._slices = shape
        knots = KNOTS_PER_SLICE * (self._slices + 2 * MARGIN) + 4
        self._sums = {
            first: np.zeros(
                (min(_ROWS_AT_ONCE, rows - first), knots, _TERMS, whole_lanes(self._columns)), np.float32
            )
            for first in range(0, rows, _ROWS_AT_ONCE)
        }
        self._shape, self._weight = (knots, rows, whole_lanes(self._columns)), 0.0

    def add(self, coefficients: np.ndarray, voxel_from_pixel: np.ndarray, slice_weights: np.ndarray) -> None:
        """The in-plane coefficients of volumes (volumes, slices, rows + 4, columns + 4), and where they lie."""
        planes = coefficients.reshape(-1, *coefficients.shape[2:])
        crossing = crossings(voxel_from_pixel).reshape(-1, 3, 3)
        plane_weights = slice_weights.astype(np.float32).ravel()
        # Slice by slice, so that the sums being added to stay in cache.
        order = np.arange(len(planes)).reshape(-1, self._slices).T.ravel()
        in_threads(
            lambda rows: _add_crossings(planes, crossing, plane_weights, order, *rows), self._sums.items()
        )
        self._weight += float(plane_weights.sum())

    def solved(self, regularisation: float) -> Reference:
        """``regularisation`` penalises curvature across slices, in proportion to the weight of the data."""
        identity = np.eye(self._shape[0])
        bend, stretch = np.diff(identity, 2, axis=0), np.diff(identity, axis=0)
        penalty = bend.T @ bend + _TENSION * stretch.T @ stretch + 1e-7 * identity
        penalty *= regularisation * self._weight / self._slices
        bands = np.array([np.pad(np.diag(penalty, offset), (0, offset)) for offset in range(4)]).T.copy()
        lines, support = np.empty((2, *self._shape), np.float32)
        in_threads(lambda first: _solve_lines(self._sums[first], bands, first, lines, support), self._sums)
        return Reference(in_plane_coefficients(lines[..., : self._columns]), support[..., : self._columns])


@kernel
def _add_crossings(
    planes: np.ndarray,
    crossing: np.ndarray,
    plane_weights: np.ndarray,
    order: np.ndarray,
    first_row: int,
    sums: np.ndarray,
) -> None:
    """Add to the normal equations (rows, knots, terms, columns) of some rows of lines."""
    rows, knots, _, columns = sums.shape
    for plane in order:
        own, matrix = plane_weights[plane], crossing[plane]
        for row in range(rows if own > 0 else 0):
            for i in range(0, columns, LANES):
                u, v, z = mapped(matrix, lane_numbers() + i, floats(first_row + row))
                knot = knot_position(z)
                inside = in_view(planes, u, v) & (knot >= -0.5) & (knot <= knots - 5)
                first, fraction = split(knot, knots)
                value, basis = bicubic(planes, plane, u, v), weights(fraction)
                # A tilted slice meets neighbouring lines at different knots.
                for k in range(min(first[0], first[LANES - 1]), max(first[0], first[LANES - 1]) + 1):
                    weight = where(inside & (first == k), floats(own), 0)
                    at = (row * knots + k) * _TERMS * columns + i
                    _add_reading(sums, at, basis, weight, value)


@inlined
def _add_reading(sums: np.ndarray, at: int, basis: Four, weight: Lanes, value: Lanes) -> None:
    columns = sums.shape[3]
    for a in range(4):
        weighted, knot = basis[a] * weight, at + a * _TERMS * columns
        add_to(sums, knot + _RIGHT * columns, weighted * value)
        for b in range(4):
            if b >= a:
                add_to(sums, knot + (b - a) * columns, weighted * basis[b])


@kernel
def _solve_lines(
    sums: np.ndarray, penalty: np.ndarray, first_row: int, lines: np.ndarray, support: np.ndarray
) -> None:
    """Banded elimination, of neighbouring lines side by side."""
    rows, knots, _, columns = sums.shape
    work, equation = np.zeros((knots + 3, _TERMS, LANES)), _TERMS * LANES
    for row in range(rows):
        for i in range(0, columns, LANES):
            first, out = row * knots * _TERMS * columns + i, (first_row + row) * columns + i
            for k in range(knots):
                at, seen = first + k * _TERMS * columns, floats(0)
                for a in range(4):
                    own = load(sums, at + a * columns)
                    store(work, k * equation + a * LANES, doubles(own) + penalty[k, a])
                    seen += own + load(sums, at + (a - a * _TERMS) * columns) if 0 < a <= k else own
                store(work, k * equation + _RIGHT * LANES, doubles(load(sums, at + _RIGHT * columns)))
                store(support, k * support[0].size + out, seen)
            for at in range(0, knots * equation, equation):
                inverse = 1 / load(work, at)
                store(work, at, inverse)
                for a in range(1, 4):
                    factor, below = load(work, at + a * LANES) * inverse * -1, at + a * equation
                    add_to(work, below + _RIGHT * LANES, factor * load(work, at + _RIGHT * LANES))
                    for b in range(a, 4):
                        add_to(work, below + (b - a) * LANES, factor * load(work, at + b * LANES))
            for k in range(knots - 1, -1, -1):
                at = k * equation
                value = load(work, at + _RIGHT * LANES)
                for a in range(1, 4):
                    value -= load(work, at + a * LANES) * load(work, at + a * equation + _RIGHT * LANES)
                store(work, at + _RIGHT * LANES, value * load(work, at))
                store(lines, k * lines[0].size + out, floats(value * load(work, at)))
