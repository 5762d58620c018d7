"""The reference: the head as this run's slices see it, fitted to many moved volumes by least squares.

It is a cubic spline on the boldref's grid, with knots twice as close across slices. It keeps the blur of the
slice profile, so a slice is predicted by reading it on a plane, whatever the profile's shape.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.model.maps import MARGIN
from hmt_bids.model.placement import along_row, crossings
from hmt_bids.numerics.compiled import Scalar, inlined, kernel
from hmt_bids.numerics.simd import load, store, total
from hmt_bids.numerics.splines import in_plane_coefficients, mix, spline_at, split, weights
from hmt_bids.numerics.threads import in_threads, spans

KNOTS_PER_SLICE = 2

_TENSION = (
    0.01  # on the gradient, against that on curvature; it levels the reference off beyond the last slice
)


@dataclass(frozen=True, eq=False)
class Reference:
    coefficients: np.ndarray  # (knots, rows + 4, columns + 4)
    support: np.ndarray  # (knots, rows, columns): the weight of the data around each knot

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """Values at boldref voxel coordinates (..., 3)."""
        return spline_at(self.coefficients, (voxels + np.array([0, 0, MARGIN])) * [1, 1, KNOTS_PER_SLICE])

    def on_grid(self) -> np.ndarray:
        """(i, j, k)"""
        knots, rows, columns = self.support.shape
        shape = (columns, rows, (knots - 4) // KNOTS_PER_SLICE - 2 * MARGIN)
        return self.at(np.moveaxis(np.indices(shape, dtype=np.float32), 0, -1))


@inlined
def knot_position(depth: Scalar) -> Scalar:
    return (depth + np.float32(MARGIN)) * np.float32(KNOTS_PER_SLICE)


def fit_reference(
    coefficients: np.ndarray, placement: np.ndarray, slice_weights: np.ndarray, regularisation: float
) -> Reference:
    """From the in-plane coefficients of volumes (volumes, slices, rows + 4, columns + 4), and their placement.

    ``regularisation`` penalises curvature across slices, in proportion to the weight of the data.
    """
    _, slices, rows, columns = np.subtract(coefficients.shape, (0, 0, 4, 4))
    knots = KNOTS_PER_SLICE * (slices + 2 * MARGIN) + 4
    planes = coefficients.reshape(-1, rows + 4, columns + 4)
    crossing = crossings(placement).reshape(-1, 3, 3)
    plane_weights = slice_weights.astype(np.float32).ravel()
    # Slice by slice, so that the sums being added to stay in cache.
    order = np.arange(len(planes)).reshape(-1, slices).T.ravel()
    bend, stretch = np.diff(np.eye(knots), 2, axis=0), np.diff(np.eye(knots), axis=0)
    penalty = bend.T @ bend + _TENSION * stretch.T @ stretch + 1e-7 * np.eye(knots)
    penalty *= regularisation * plane_weights.sum() / slices
    bands = np.array([np.pad(np.diag(penalty, offset), (0, offset)) for offset in range(4)]).T.copy()
    lines, support = np.empty((2, knots, rows, columns), np.float32)

    def fit_rows(span: slice) -> None:
        for row in range(span.start, span.stop):
            sums = np.zeros((knots, columns, 5, 4), np.float32)
            _add_crossings(planes, crossing, plane_weights, order, row, sums)
            _solve_lines(sums, bands, row, lines, support)

    in_threads(fit_rows, spans(rows))
    return Reference(in_plane_coefficients(lines), support)


@kernel
def _add_crossings(
    planes: np.ndarray,
    crossing: np.ndarray,
    plane_weights: np.ndarray,
    order: np.ndarray,
    row: int,
    sums: np.ndarray,
) -> None:
    """For each interval between knots, the 4×4 normal matrix and the right-hand side of its four coefficients."""
    knots, columns = sums.shape[:2]
    height, width = planes.shape[1:]
    work, indices = np.empty((7, columns), np.float32), np.empty((2, columns), np.uint32)
    u, v, z, fu, fv, fz, weight = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    pixel, cell = indices[0], indices[1]
    low, last_u, last_v, last_z = (
        np.float32(-0.5),
        np.float32(width - 4.5),
        np.float32(height - 4.5),
        np.float32(knots - 5),
    )
    for plane in order:
        own = plane_weights[plane]
        if own <= 0:
            continue
        along_row(crossing, plane, row, work)
        for i in range(columns):
            knot = knot_position(z[i])
            inside = (
                (low <= u[i])
                & (u[i] <= last_u)
                & (low <= v[i])
                & (v[i] <= last_v)
                & (low <= knot)
                & (knot <= last_z)
            )
            k, fz[i] = split(knot, knots)
            weight[i], cell[i] = own * np.float32(inside), (k * columns + i) * 20
        for i in range(columns):
            (a, fu[i]), (b, fv[i]) = split(u[i], width), split(v[i], height)
            pixel[i] = b * width + a
        for i in range(columns):
            value = total(
                mix(planes, plane * height * width + pixel[i], width, weights(fv[i])) * weights(fu[i])
            )
            basis, at = weights(fz[i]), cell[i]
            weighted = basis * weight[i]
            for lane in range(4):
                store(sums, at + 4 * lane, load(sums, at + 4 * lane) + weighted * basis[lane])
            store(sums, at + 16, load(sums, at + 16) + weighted * value)


@kernel
def _solve_lines(
    sums: np.ndarray, penalty: np.ndarray, row: int, lines: np.ndarray, support: np.ndarray
) -> None:
    """Banded elimination, for all the lines of one row side by side."""
    knots, columns = sums.shape[:2]
    bands, right = np.zeros((knots + 3, 4, columns)), np.zeros((knots + 3, columns))
    seen = np.zeros((knots + 3, columns))
    for k in range(knots):
        for a in range(4):
            for i in range(columns):
                bands[k, a, i] += penalty[k, a]
                right[k + a, i] += sums[k, i, 4, a]
                for b in range(4):
                    seen[k + a, i] += sums[k, i, a, b]
                    if b >= a:
                        bands[k + a, b - a, i] += sums[k, i, a, b]
    for k in range(knots):
        for a in range(1, 4):
            for i in range(columns):
                factor = bands[k, a, i] / bands[k, 0, i]
                right[k + a, i] -= factor * right[k, i]
                for b in range(a, 4):
                    bands[k + a, b - a, i] -= factor * bands[k, b, i]
    for k in range(knots - 1, -1, -1):
        for i in range(columns):
            for a in range(1, 4):
                right[k, i] -= bands[k, a, i] * right[k + a, i]
            right[k, i] /= bands[k, 0, i]
            lines[k, row, i], support[k, row, i] = right[k, i], seen[k, i]
