"""Slices against the signal model: how well a pose fits, and its Gauss-Newton normal equations."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Series
from hmt_bids.model.maps import MARGIN
from hmt_bids.model.prediction import LOCATED_ROWS
from hmt_bids.model.reference import KNOTS_PER_SLICE
from hmt_bids.model.signal import Effects, SignalModel, locate
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.simd import LANES
from hmt_bids.numerics.splines import tricubic, tricubic_with_gradient
from hmt_bids.numerics.threads import in_threads, spans
from hmt_bids.tracking.refined.normal_equations import DATA, GRADIENT, MODEL, ROWS, WEIGHT, normal_equations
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
    centre: np.ndarray,
    tiles: Tiles,
    volumes: np.ndarray,
    slices: np.ndarray,
    voxel_from_pixel: np.ndarray,
    derivatives: bool = True,
) -> SliceFit:
    """Try each of ``voxel_from_pixel`` (..., 3, 3) for the slice that ``volumes`` and ``slices`` broadcast to."""
    shape = voxel_from_pixel.shape[:-2]
    which = np.stack([np.broadcast_to(index, shape).ravel() for index in (volumes, slices)], axis=1)
    voxel_from_pixel = voxel_from_pixel.reshape(-1, 3, 3)
    linear = series.affine[:3, :3]
    per_knot = linear / [1, 1, KNOTS_PER_SLICE]
    first_knot = transform(series.affine, np.array([0, 0, -MARGIN]))
    frame = np.ascontiguousarray(
        np.column_stack([per_knot, first_knot - centre, np.linalg.inv(per_knot).T]), np.float32
    )
    gram, totals = np.zeros((len(which), 8, 8)), np.zeros((len(which), 4))
    stride = int(np.diff(tiles.bounds).max()) + LANES
    by_slice = np.argsort(which[:, 1], kind="stable")  # so that the reference's planes stay in cache

    def fill(span: slice) -> None:
        _accumulate(
            series.data.T, series.usable, tiles.pixels, tiles.bounds, which, by_slice[span], voxel_from_pixel, frame,
            model.reference.coefficients, model.effects, voxel_weights, derivatives, stride, gram, totals,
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
    items: np.ndarray,
    voxel_from_pixel: np.ndarray,
    frame: np.ndarray,
    coefficients: np.ndarray,
    effects: Effects,
    voxel_weights: np.ndarray,
    derivatives: bool,
    stride: int,
    gram: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Read the model at each slice's pixels, into the table of ``normal_equations``."""
    table, located = np.zeros((ROWS, stride), np.float32), np.zeros((LOCATED_ROWS, stride), np.float32)
    voxel, scratch = np.empty(stride, np.uint32), np.empty(stride, np.float32)
    measured, weight, flat_weights = table[DATA], table[WEIGHT], voxel_weights.reshape(-1)
    for item in items:
        volume, k = which[item, 0], which[item, 1]
        if not usable[volume, k]:
            continue
        pixel, image = pixels[bounds[k] : bounds[k + 1]], data[volume, k].reshape(-1)
        count = len(pixel)
        for n in range(count):
            measured[n] = image[pixel[n]]
        locate(effects, volume, k, voxel_from_pixel[item], pixel, located, voxel)
        for n in range(count):
            weight[n] = flat_weights[voxel[n]]
        if derivatives:
            tricubic_with_gradient(coefficients, located, count, table[GRADIENT:])
        else:
            tricubic(coefficients, located, count, table[MODEL])
        normal_equations(table, located, count, frame, derivatives, scratch, gram[item], totals[item])
