"""Slices against the signal model: how well a pose fits, and its Gauss-Newton normal equations."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.images import Series
from hmt_bids.model.reference import KNOTS_PER_SLICE, knot_position
from hmt_bids.model.signal import Effects, SignalModel, locate
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.splines import split, tricubic_with_gradient
from hmt_bids.numerics.threads import in_threads, spans
from hmt_bids.tracking.refined.normal_equations import DATA, MODEL, ROWS, WEIGHT, normal_equations
from hmt_bids.tracking.refined.tiles import Tiles


@dataclass(frozen=True, eq=False)
class SliceFit:
    """For each slice. A step is a small shift, then a small turn about the centre, both in the boldref."""

    information: np.ndarray  # (..., 6, 6): JᵀWJ
    gradient: np.ndarray  # (..., 6): JᵀWr
    squares: np.ndarray  # rᵀWr, which leaves out what the tiles' gains explain
    weight: np.ndarray  # the sum of the pixels' weights
    energy: np.ndarray  # the weighted sum of the squared model
    plain_squares: np.ndarray  # the weighted sum of the squared residuals, with only the slice's gain
    gain: np.ndarray


def fit_slices(
    series: Series,
    model: SignalModel,
    voxel_weights: np.ndarray,
    tiles: Tiles,
    volumes: np.ndarray,
    slices: np.ndarray,
    placement: np.ndarray,
    centre: np.ndarray,
    derivatives: bool = True,
) -> SliceFit:
    """Try each of ``placement`` (..., 3, 3) for the slice that ``volumes`` and ``slices`` broadcast to."""
    shape = placement.shape[:-2]
    which = np.stack([np.broadcast_to(index, shape).ravel() for index in (volumes, slices)], axis=1)
    placement = placement.reshape(-1, 3, 3)
    linear = series.affine[:3, :3]
    gradient = np.linalg.inv(linear).T * [1, 1, KNOTS_PER_SLICE]
    frame = np.ascontiguousarray(
        np.column_stack([linear, series.affine[:3, 3] - centre, gradient]), np.float32
    )
    gram, totals = np.zeros((len(which), 8, 8)), np.zeros((len(which), 4))

    def fill(span: slice) -> None:
        _accumulate(
            series.data.T, series.usable, tiles.pixels, tiles.bounds, which[span], placement[span], frame,
            model.reference.coefficients, model.effects, voxel_weights, derivatives, gram[span], totals[span],
        )  # fmt: skip

    in_threads(fill, spans(len(which), per_thread=1 if len(which) < 1000 else 4))
    gram = gram.reshape(*shape, 8, 8)
    return SliceFit(
        gram[..., :6, :6], gram[..., :6, 7], np.maximum(gram[..., 7, 7], 0), *totals.T.reshape(4, *shape)
    )


@kernel
def _accumulate(
    data: np.ndarray,
    usable: np.ndarray,
    pixels: np.ndarray,
    bounds: np.ndarray,
    which: np.ndarray,
    placement: np.ndarray,
    frame: np.ndarray,
    coefficients: np.ndarray,
    effects: Effects,
    voxel_weights: np.ndarray,
    derivatives: bool,
    gram: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Read the model at each slice's pixels. Each stage is its own loop, so that all but the look-ups vectorise."""
    most = 0
    for k in range(len(bounds) - 1):
        most = max(most, bounds[k + 1] - bounds[k])
    table, work = np.empty((ROWS, most + 8), np.float32), np.empty((4, most + 8), np.float32)
    indices = np.empty((2, most + 8), np.uint32)
    x, y, z, gx, gy, gz = table[0], table[1], table[2], table[3], table[4], table[5]
    expected, measured, weight = table[MODEL], table[DATA], table[WEIGHT]
    fx, fy, fz, factor, corner, voxel = work[0], work[1], work[2], work[3], indices[0], indices[1]
    knots, rows, width = coefficients.shape
    flat_weights = voxel_weights.reshape(-1)
    for item in range(len(which)):
        volume, k = which[item, 0], which[item, 1]
        if not usable[volume, k]:
            continue
        pixel, image = pixels[bounds[k] : bounds[k + 1]], data[volume, k].reshape(-1)
        count = len(pixel)
        locate(effects, volume, k, placement[item], pixel, table, factor, voxel)
        for n in range(count):
            weight[n], measured[n] = flat_weights[voxel[n]], image[pixel[n]]
        for n in range(count):
            i, fx[n] = split(x[n], width)
            j, fy[n] = split(y[n], rows)
            knot, fz[n] = split(knot_position(z[n]), knots)
            corner[n] = (knot * rows + j) * width + i
        for n in range(count):
            value, dx, dy, dz = tricubic_with_gradient(coefficients, corner[n], fx[n], fy[n], fz[n])
            by = factor[n]
            expected[n], gx[n], gy[n], gz[n] = value * by, dx * by, dy * by, dz * by
        normal_equations(table, count, frame, derivatives, fx, gram[item], totals[item])
