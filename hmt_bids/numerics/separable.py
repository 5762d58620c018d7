"""Filters of a 3D array that work along each axis in turn. scipy's give the same, and take ten times as long."""

from collections.abc import Sequence

import numpy as np

from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import LANES, at_least, floats, load, store
from hmt_bids.numerics.threads import in_threads, spans

_FAR = np.float32(-1e30)


def gaussian(data: np.ndarray, sigmas: float | np.ndarray, truncate: float) -> np.ndarray:
    """In float32, and mirrored at the edges. ``sigmas`` are in voxels."""
    taps = []
    for sigma in np.broadcast_to(sigmas, 3):
        reach = int(truncate * sigma + 0.5)
        weights = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / max(sigma, 1e-3)))
        taps.append(weights / weights.sum())
    return _filtered(data, taps, False)


def greatest_within(data: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """Of a box that reaches so many voxels to either side."""
    return _filtered(data, [np.zeros(2 * reach + 1) for reach in reaches], True)


def squared_distances(mask: np.ndarray, voxel_sizes: np.ndarray, reach: float) -> np.ndarray:
    """From the mask. Those beyond ``reach`` may come out too large."""
    steps = np.minimum(reach // voxel_sizes, mask.shape)
    taps = [-np.square(size * np.arange(-n, n + 1)) for size, n in zip(voxel_sizes, steps, strict=True)]
    return -_filtered(~mask * _FAR, taps, True)


def _filtered(data: np.ndarray, taps: Sequence[np.ndarray], greatest: bool) -> np.ndarray:
    """Each voxel's sum of its neighbours times their taps, or the ``greatest`` of its neighbours plus their taps."""
    if abs(data.strides[0]) < abs(data.strides[2]):
        return _filtered(data.T, taps[::-1], greatest).T
    source, out = np.require(data, np.float32, ("C", "W")), np.empty(data.shape, np.float32)
    weights = tuple(each.astype(np.float32) for each in taps)
    in_threads(
        lambda span: _filter(source, weights, greatest, span.start, span.stop, out), spans(len(out), 1)
    )
    return out


@kernel
def _filter(source: np.ndarray, taps: tuple, greatest: bool, start: int, stop: int, out: np.ndarray) -> None:
    depth, rows, columns = source.shape
    across, down, along = taps
    reach, starts = len(along) // 2, np.empty(max(len(across), len(down), len(along)), np.int64)
    plane, row = np.empty(rows * columns, np.float32), np.empty(columns + 2 * reach, np.float32)
    flat, result = source.reshape(-1), out.reshape(-1)
    for k in range(start, stop):
        for n in range(len(across)):
            starts[n] = _mirrored(k + n - len(across) // 2, depth) * rows * columns
        _combine(flat, starts, across, greatest, plane, 0, rows * columns)
        for j in range(rows):
            for n in range(len(down)):
                starts[n] = _mirrored(j + n - len(down) // 2, rows) * columns
            _combine(plane, starts, down, greatest, row, reach, columns)
            for n in range(reach):
                row[n] = row[reach + _mirrored(n - reach, columns)]
                row[reach + columns + n] = row[reach + _mirrored(columns + n, columns)]
            for n in range(len(along)):
                starts[n] = n
            _combine(row, starts, along, greatest, result, (k * rows + j) * columns, columns)


@inlined
def _mirrored(index: int, size: int) -> int:
    while not 0 <= index < size:
        index = -1 - index if index < 0 else 2 * size - 1 - index
    return index


@inlined
def _combine(
    source: np.ndarray,
    starts: np.ndarray,
    taps: np.ndarray,
    greatest: bool,
    out: np.ndarray,
    at: int,
    count: int,
) -> None:
    if count < LANES:
        for n in range(count):
            one = _FAR if greatest else np.float32(0)
            for tap in range(len(taps)):
                value = source[starts[tap] + n]
                one = max(one, value + taps[tap]) if greatest else one + value * taps[tap]
            out[at + n] = one
        return
    # Two vectors at a time, since each waits for its own last step. The final ones overlap those before.
    for n in range(0, count, 2 * LANES):
        a, b = min(n, count - LANES), min(n + LANES, count - LANES)
        first = second = floats(_FAR if greatest else np.float32(0))
        for tap in range(len(taps)):
            left, right = load(source, starts[tap] + a), load(source, starts[tap] + b)
            if greatest:
                first, second = at_least(first, left + taps[tap]), at_least(second, right + taps[tap])
            else:
                first, second = first + left * taps[tap], second + right * taps[tap]
        store(out, at + a, first)
        store(out, at + b, second)
