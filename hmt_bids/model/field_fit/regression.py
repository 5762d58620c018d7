"""The residuals regressed on the pose, cell by cell, in two halves of the run.

A *response* (6, 4, k, j, i) says, for each pose parameter and each cell of the grid, how far the image moves along
i, j and k, and what share of signal it gains. All that the run says about responses is in a few sums, so fitting
and cross-validation never go back to the slices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.model.field_fit.grid import NodeGrid
from hmt_bids.model.maps import MARGIN
from hmt_bids.model.prediction import FACTOR, LOCATED_ROWS, X, Y, Z
from hmt_bids.model.reference import KNOTS_PER_SLICE
from hmt_bids.model.signal import Effects, SignalModel, locate
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import (
    LANES,
    Lanes,
    add_to,
    floats,
    gather,
    integers,
    lane_numbers,
    load,
    load_halves,
    padded,
    shuffler,
    store,
    total,
    transposed,
    where,
)
from hmt_bids.numerics.splines import tricubic_with_gradient
from hmt_bids.numerics.threads import FEW_THREADS, in_threads

_BLOCKS = 8  # of time, dealt to the halves in turn
_MOST_VOLUMES, _STRETCH = 240, 8
#: Residuals are whitened with this AR(1) coefficient for a second between volumes. The field follows the head at
#: once, whereas activation and drift are slow, so what changes suddenly counts for more.
_CORRELATION_PER_S = 0.85


@dataclass(frozen=True, eq=False)
class Regression:
    """A half's squared residuals fall by ``2 response·products - response·(poses ⊗ image)·response``."""

    poses: np.ndarray  # (halves, 6, 6)
    image: np.ndarray  # (4, 4, k, j, i): of the image's gradient and its value
    products: np.ndarray  # (halves, 6, 4, k, j, i)
    variance: float  # of one pixel's residual
    squares: float  # of all that were summed


def regress(
    slices: PlacedSlices,
    mm_deg: np.ndarray,
    model: SignalModel,
    voxel_weights: np.ndarray,
    grid: NodeGrid,
    most_pixels: float,
) -> Regression:
    """``mm_deg`` is (volumes, slices, 6). ``voxel_weights`` is a map of their roots, and 0 away from the brain."""
    series = slices.series
    halves = _halves(slices.weights, mm_deg)
    pixels = _pixels(voxel_weights, halves.sum() * series.acquisition.n_slices / most_pixels, grid)
    correlation = _CORRELATION_PER_S**series.acquisition.repetition_time_s
    filters = [_temporal_filter(mm_deg, slices.weights * half[:, None], correlation) for half in halves]
    shares = slices.weights * (halves[0] | halves[1])[:, None]
    shares = (shares / (shares.sum(axis=0) + 1e-30)).astype(np.float32)

    def add_up(job: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        half, volumes = job
        sums, squares = np.zeros((*grid.shape, 10, 4), np.float32), np.zeros(2)
        _accumulate(
            series.data.T, volumes, slices.voxel_from_pixel, padded(pixels), len(pixels),
            model.reference.coefficients, model.effects,
            voxel_weights, filters[half][0], shares, grid.node_from_voxel, sums, squares,
        )  # fmt: skip
        return sums, squares

    # Always four parts, so that rounding does not depend on the number of threads.
    jobs = [(n, part) for n, half in enumerate(halves) for part in np.array_split(np.flatnonzero(half), 2)]
    parts, totals = zip(*in_threads(add_up, jobs, FEW_THREADS), strict=True)
    sums = np.moveaxis(np.array([parts[0] + parts[1], parts[2] + parts[3]]), (-2, -1), (1, 2))
    squares, weight = np.sum(totals, axis=0)
    return Regression(
        poses=np.array([information for _, information, _ in filters]),
        image=np.ascontiguousarray(sums[:, 6:].sum(axis=0)),
        products=np.ascontiguousarray(sums[:, :6]),
        variance=float(squares / (weight + 1e-30)) * float(slices.weights[halves.any(axis=0)].mean()),
        squares=float(squares) * sum(count for *_, count in filters),
    )


def _pixels(voxel_weights: np.ndarray, share_of_each: float, grid: NodeGrid) -> np.ndarray:
    """The flat indices to read in each slice, each of which uses that share of all the readings allowed.

    Diagonal stripes thin them out, and still reach every cell.
    """
    area = ndimage.maximum_filter(voxel_weights.max(axis=0), 7) > 0
    thinning = int(np.clip(share_of_each * area.sum() + 0.8, 1, grid.step[0] * grid.step[1]))
    return np.flatnonzero(area & (np.indices(area.shape).sum(axis=0) % thinning == 0)).astype(np.uint32)


def _halves(weights: np.ndarray, mm_deg: np.ndarray) -> np.ndarray:
    """(2, volumes): which belong to each. A long run gives stretches from all over it, and most where it moved."""
    usable = np.flatnonzero(weights.any(axis=1))
    if len(usable) > _MOST_VOLUMES:
        stretches = np.array_split(usable, len(usable) // _STRETCH)
        ranges = np.array([np.ptp(mm_deg[stretch], axis=(0, 1)).sum() for stretch in stretches])
        chosen = spread_out(ranges + ranges.mean() / 2 + 1e-6, _MOST_VOLUMES // _STRETCH)
        usable = np.concatenate([stretches[n] for n in chosen])
    halves = np.zeros((2, len(weights)), bool)
    blocks = np.array_split(usable, min(_BLOCKS, max(len(usable) // 3, 2)))
    # By their movement, so that each half gets one of a quiet run's two nods.
    for number, block in enumerate(sorted(blocks, key=lambda block: -mm_deg[block].var(axis=(0, 1)).sum())):
        halves[number % 2, block] = True
    return halves


def _temporal_filter(
    mm_deg: np.ndarray, weights: np.ndarray, correlation: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Generalised least squares with a free mean for each slice, so that errors of the reference cancel.

    Returns what each slice's residual is multiplied by (volumes, slices, 6), the poses' information (6, 6), and
    the effective number of volumes.
    """
    links = correlation * np.minimum(weights[1:], weights[:-1])[..., None]

    def precision(values: np.ndarray) -> np.ndarray:
        result, steps = (1 - correlation) ** 2 * weights[..., None] * values, links * np.diff(values, axis=0)
        result[1:] += steps
        result[:-1] -= steps
        return result

    mean = (weights[..., None] * mm_deg).sum(axis=0) / (weights.sum(axis=0)[:, None] + 1e-30)
    filtered = precision(mm_deg - mean) / (1 + correlation**2)
    information = np.einsum("vka,vkb->kab", filtered, mm_deg - mean)
    # Every slice gets the same total, so that one matrix stands for all.
    sizes = np.trace(information, axis1=1, axis2=2)
    scale = np.minimum(np.median(sizes) / (sizes + 1e-30), 3.0)
    information = (information * scale[:, None, None]).mean(axis=0)
    return (filtered * scale[:, None]).astype(np.float32), information, float(weights.sum(axis=0).mean())


@kernel
def _accumulate(
    data: np.ndarray,
    volumes: np.ndarray,
    voxel_from_pixel: np.ndarray,
    pixel: np.ndarray,
    distinct: int,
    coefficients: np.ndarray,
    effects: Effects,
    voxel_weights: np.ndarray,
    filtered: np.ndarray,
    shares: np.ndarray,
    node_from_voxel: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add to each cell's six products and four rows of the image's matrix, and to the squares and their weight."""
    count = len(pixel)
    located = np.zeros((LOCATED_ROWS, count + LANES), np.float32)
    read = np.empty((4, count + LANES), np.float32)
    x, y, z, factor, stride = located[X], located[Y], located[Z], located[FACTOR], count + LANES
    voxel, cells = np.empty(count, np.uint32), np.empty(count, np.int32)
    derivatives, by = np.empty((count, 4), np.float32), np.zeros(LANES, np.float32)
    weights, residuals = np.empty(count, np.float32), np.empty(count, np.float32)
    (sx, sy, sz), (ox, oy, oz) = node_from_voxel
    depth, height, length = sums.shape[:3]
    for k in range(data.shape[1]):
        for volume in volumes:
            share, image = shares[volume, k], data[volume, k]
            if share == 0:
                continue
            locate(effects, volume, k, voxel_from_pixel[volume, k], pixel, located, voxel)
            tricubic_with_gradient(coefficients, located, count, read)
            total_squares = total_weight = floats(0)
            for n in range(0, count, LANES):
                a, b = integers(load(x, n) * sx + (ox + 0.5)), integers(load(y, n) * sy + (oy + 0.5))
                c = integers((load(z, n) * (1 / KNOTS_PER_SLICE) - MARGIN) * sz + (oz + 0.5))
                inside = (a >= 0) & (a < length) & (b >= 0) & (b < height) & (c >= 0) & (c < depth)
                root = where(
                    inside & (lane_numbers() + n < distinct), gather(voxel_weights, 0, load(voxel, n)), 0
                )
                gain, weight = load(factor, n), root * root
                value = load(read, 3 * stride + n) * gain
                residual = gather(image, 0, load(pixel, n)) - value
                along = load(read, n) * gain, load(read, stride + n) * gain
                pairs = transposed(*along, load(read, 2 * stride + n) * (gain * KNOTS_PER_SLICE), value)
                for pair in range(4):
                    store(derivatives, 4 * n + LANES * pair, pairs[pair])
                store(cells, n, ((c * height + b) * length + a) * 40)
                store(weights, n, weight * share)
                store(residuals, n, weight * residual)
                total_squares += weight * residual * residual
                total_weight += weight
            squares[0] += share * total(total_squares)
            squares[1] += share * total(total_weight)
            for n in range(6):
                by[n] = filtered[volume, k, n]
            _add_to_cells(cells, derivatives, weights, residuals, load(by, 0), sums)


_FIRST_TWO, _SECOND_TWO, _THIRD_TWO = (shuffler(*[n] * 4, *[n + 1] * 4) for n in (0, 2, 4))


@inlined
def _add_to_cells(
    cells: np.ndarray,
    derivatives: np.ndarray,
    weights: np.ndarray,
    residuals: np.ndarray,
    by: Lanes,
    sums: np.ndarray,
) -> None:
    """``derivatives`` has four for each pixel, as ``transposed`` leaves them. Two rows are added at a time."""
    for n in range(len(cells)):
        if weights[n] > 0:
            place = 4 * (n & ~7) + 8 * (n & 3) + (n & 4)
            own, at = load_halves(derivatives, place, place), cells[n]
            product, weighted = own * residuals[n], own * weights[n]
            add_to(sums, at, product * _FIRST_TWO(by, by))
            add_to(sums, at + 8, product * _SECOND_TWO(by, by))
            add_to(sums, at + 16, product * _THIRD_TWO(by, by))
            add_to(sums, at + 24, weighted * _FIRST_TWO(own, own))
            add_to(sums, at + 32, weighted * _SECOND_TWO(own, own))
