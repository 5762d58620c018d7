"""Cubic B-splines: their coefficients from an image, and their values inside kernels.

An axis of n samples has n + 4 coefficients. A position ``x``, in samples, reads four of them from index
``floor(x + 1)``, so it may lie from half a sample before the first to half a sample after the last.

Kernels read eight positions at once. Lanes ``n`` and ``n + 4`` form a pair, whose rows of four coefficients share a
register; only the last sum, along those rows, has one lane for each position.
"""

from functools import cache

import numpy as np

from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import (
    LANES,
    Lanes,
    clip,
    floats,
    gather,
    gather_four,
    in_halves,
    integers,
    lane_numbers,
    load,
    load_halves,
    magnitude,
    padded,
    store,
    transposed,
    where,
    whole_lanes,
)

Four = tuple[Lanes, Lanes, Lanes, Lanes]


@cache
def _prefilter(count: int) -> np.ndarray:
    """(count + 4, count): the coefficients of the spline through samples that are reflected at their edges."""
    reflected = np.eye(count)[np.pad(np.arange(count), 2, mode="symmetric")]
    at_samples = (reflected[1:-3] + 4 * reflected[2:-2] + reflected[3:-1]) / 6
    matrix = reflected @ np.linalg.inv(at_samples)
    # Tiny entries would be denormal in products, which is very slow.
    return np.where(np.abs(matrix) < 1e-8, 0.0, matrix).astype(np.float32)


@cache
def _pivots(count: int) -> np.ndarray:
    """The inverse pivots of the tridiagonal system that gives six times the samples from the coefficients."""
    diagonal = 4.0 + np.bincount([0, count - 1], minlength=count)
    for n in range(1, count):
        diagonal[n] -= 1 / diagonal[n - 1]
    return (1 / diagonal).astype(np.float32)


def in_plane_coefficients(planes: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """(n, rows + 4, columns + 4) from float32 planes (n, rows, columns)."""
    count, rows, columns = planes.shape
    out = np.empty((count, rows + 4, columns + 4), np.float32) if out is None else out
    _filter_planes(np.ascontiguousarray(planes), _pivots(rows), _pivots(columns), out)
    return out


@kernel
def _filter_planes(planes: np.ndarray, by_row: np.ndarray, by_column: np.ndarray, out: np.ndarray) -> None:
    """The recursion runs down rows, so each plane is transposed before it and between its two axes."""
    _, rows, columns = planes.shape
    first = np.zeros((columns + 4, (rows + LANES - 1) // LANES * LANES), np.float32)
    second = np.zeros((rows + 4, (columns + 3 + LANES) // LANES * LANES), np.float32)
    for k in range(len(planes)):
        _transpose(planes, k * rows * columns, columns, rows, columns, first)
        _filter_down(first, by_column)
        _transpose(first, 0, first.shape[1], columns + 4, rows, second)
        _filter_down(second, by_row)
        for j in range(rows + 4):
            for i in range(columns + 4):
                out[k, j, i] = second[j, i]


@inlined
def _transpose(
    source: np.ndarray, start: int, stride: int, rows: int, columns: int, target: np.ndarray
) -> None:
    """Into the rows of ``target`` from its third on."""
    flat, width = source.reshape(-1), target.shape[1]
    for j in range(0, rows, LANES):
        offsets = integers(clip(lane_numbers() + j, 0, rows - 1)) * stride
        for i in range(0, columns - 3, 4):
            four = gather_four(flat, start + i, offsets)
            for n in range(4):
                store(target, (2 + i + n) * width + j, four[n])
        for i in range(columns - columns % 4, columns):
            store(target, (2 + i) * width + j, gather(flat, start + i, offsets))


@inlined
def _flushed(value: Lanes) -> Lanes:
    """What decays through blank voxels would become denormal, which is very slow."""
    return where(magnitude(value) < 1e-16, 0, value)


@inlined
def _filter_down(lines: np.ndarray, pivots: np.ndarray) -> None:
    """Samples become coefficients, and the two rows at each end their reflection."""
    count, width = len(pivots), lines.shape[1]
    for n in range(count):
        for at in range((n + 2) * width, (n + 3) * width, LANES):
            value = load(lines, at) * 6
            store(lines, at, _flushed((value - load(lines, at - width) if n else value) * pivots[n]))
    for n in range(count - 2, -1, -1):
        for at in range((n + 2) * width, (n + 3) * width, LANES):
            store(lines, at, _flushed(load(lines, at) - load(lines, at + width) * pivots[n]))
    for n in range(2):
        for at in range(0, width, LANES):
            store(lines, (1 - n) * width + at, load(lines, (2 + n) * width + at))
            store(lines, (count + 2 + n) * width + at, load(lines, (count + 1 - n) * width + at))


@inlined
def weights(t: Lanes) -> Four:
    """The four basis functions, a fraction ``t`` of the way from one knot to the next."""
    s = 1 - t
    ss, tt = s * s, t * t
    return ss * (s * (1 / 6)), tt * (t * 0.5 - 1) + 2 / 3, ss * (s * 0.5 - 1) + 2 / 3, tt * (t * (1 / 6))


@inlined
def _derivatives(t: Lanes) -> Four:
    s = 1 - t
    return s * s * -0.5, t * (t * 1.5 - 2), s * (2 - s * 1.5), t * t * 0.5


@inlined
def split(position: Lanes, coefficients: int) -> tuple[Lanes, Lanes]:
    """The first coefficient that a position reads, and its fraction. It is held within the spline."""
    held = clip(position + 1, 0, coefficients - 3.01)
    first = integers(held)
    return first, held - floats(first)


@inlined
def between(position: Lanes, samples: int) -> tuple[Lanes, Lanes]:
    """For linear interpolation: the sample before a position, and its fraction. It is held within the samples."""
    held = clip(position, 0, samples - 1.001)
    first = integers(held)
    return first, held - floats(first)


@inlined
def blend(first: Lanes, second: Lanes, fraction: Lanes) -> Lanes:
    return first + (second - first) * fraction


@inlined
def _dot(values: Four, by: Four) -> Lanes:
    return values[0] * by[0] + values[1] * by[1] + values[2] * by[2] + values[3] * by[3]


@inlined
def _of_pair(by: Four, pair: int) -> Four:
    return in_halves(by[0], pair), in_halves(by[1], pair), in_halves(by[2], pair), in_halves(by[3], pair)


@inlined
def _rows(array: np.ndarray, low: int, high: int, stride: int) -> Four:
    """Four rows of a pair's coefficients, ``stride`` apart."""
    return (
        load_halves(array, low, high),
        load_halves(array, low + stride, high + stride),
        load_halves(array, low + 2 * stride, high + 2 * stride),
        load_halves(array, low + 3 * stride, high + 3 * stride),
    )


@inlined
def _across_rows(planes: np.ndarray, start: int, corner: Lanes, pair: int, wy: Four) -> Lanes:
    rows = _rows(planes, start + corner[pair], start + corner[pair + 4], planes.shape[2])
    return _dot(rows, _of_pair(wy, pair))


@inlined
def bicubic(planes: np.ndarray, plane: int, x: Lanes, y: Lanes) -> Lanes:
    _, rows, columns = planes.shape
    (i, fx), (j, fy) = split(x, columns), split(y, rows)
    start, corner, wy = plane * rows * columns, j * columns + i, weights(fy)
    along_x = transposed(
        _across_rows(planes, start, corner, 0, wy),
        _across_rows(planes, start, corner, 1, wy),
        _across_rows(planes, start, corner, 2, wy),
        _across_rows(planes, start, corner, 3, wy),
    )
    return _dot(along_x, weights(fx))


@inlined
def _across_planes(volume: np.ndarray, corner: Lanes, pair: int, wz: Four) -> Four:
    """For each of a pair's four rows."""
    _, rows, columns = volume.shape
    low, high, plane, by = corner[pair], corner[pair + 4], rows * columns, _of_pair(wz, pair)
    return (
        _dot(_rows(volume, low, high, plane), by),
        _dot(_rows(volume, low + columns, high + columns, plane), by),
        _dot(_rows(volume, low + 2 * columns, high + 2 * columns, plane), by),
        _dot(_rows(volume, low + 3 * columns, high + 3 * columns, plane), by),
    )


@inlined
def _cell(volume: np.ndarray, x: Lanes, y: Lanes, z: Lanes) -> Four:
    """The flat index of the first coefficient, and the three fractions."""
    planes, rows, columns = volume.shape
    (i, fx), (j, fy), (k, fz) = split(x, columns), split(y, rows), split(z, planes)
    return (k * rows + j) * columns + i, fx, fy, fz


@kernel
def tricubic(volume: np.ndarray, position: np.ndarray, count: int, out: np.ndarray) -> None:
    """Values at ``count`` positions, a multiple of ``LANES``, whose x, y and z are the first rows of ``position``."""
    stride = position.shape[1]
    for n in range(0, count, LANES):
        corner, fx, fy, fz = _cell(
            volume, load(position, n), load(position, stride + n), load(position, 2 * stride + n)
        )
        wy, wz = weights(fy), weights(fz)
        along_x = transposed(
            _dot(_across_planes(volume, corner, 0, wz), _of_pair(wy, 0)),
            _dot(_across_planes(volume, corner, 1, wz), _of_pair(wy, 1)),
            _dot(_across_planes(volume, corner, 2, wz), _of_pair(wy, 2)),
            _dot(_across_planes(volume, corner, 3, wz), _of_pair(wy, 3)),
        )
        store(out, n, _dot(along_x, weights(fx)))


@inlined
def _with_slopes(
    volume: np.ndarray, corner: Lanes, pair: int, y: tuple[Four, Four], z: tuple[Four, Four]
) -> tuple[Lanes, Lanes, Lanes]:
    """A pair's row of values, and of derivatives along y and z. ``y`` and ``z`` are weights and their derivatives."""
    values, slopes = _across_planes(volume, corner, pair, z[0]), _across_planes(volume, corner, pair, z[1])
    wy = _of_pair(y[0], pair)
    return _dot(values, wy), _dot(values, _of_pair(y[1], pair)), _dot(slopes, wy)


@kernel
def tricubic_with_gradient(volume: np.ndarray, position: np.ndarray, count: int, out: np.ndarray) -> None:
    """As ``tricubic``. The rows of ``out`` get the derivatives along x, y and z, and then the values."""
    stride, row = position.shape[1], out.shape[1]
    for n in range(0, count, LANES):
        corner, fx, fy, fz = _cell(
            volume, load(position, n), load(position, stride + n), load(position, 2 * stride + n)
        )
        y, z = (weights(fy), _derivatives(fy)), (weights(fz), _derivatives(fz))
        a, b = _with_slopes(volume, corner, 0, y, z), _with_slopes(volume, corner, 1, y, z)
        c, d = _with_slopes(volume, corner, 2, y, z), _with_slopes(volume, corner, 3, y, z)
        along_x, wx = transposed(a[0], b[0], c[0], d[0]), weights(fx)
        store(out, n, _dot(along_x, _derivatives(fx)))
        store(out, row + n, _dot(transposed(a[1], b[1], c[1], d[1]), wx))
        store(out, 2 * row + n, _dot(transposed(a[2], b[2], c[2], d[2]), wx))
        store(out, 3 * row + n, _dot(along_x, wx))


def volume_coefficients(volume: np.ndarray) -> np.ndarray:
    """(k + 4, j + 4, i + 4), from a volume (i, j, k)."""
    planes = in_plane_coefficients(np.ascontiguousarray(volume.T, np.float32))
    return np.tensordot(_prefilter(len(planes)), planes, 1)


def spline_at(coefficients: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Values at voxel coordinates (..., 3). Beyond its samples the spline keeps its last value."""
    listed = voxels.reshape(-1, 3)
    position = np.zeros((3, whole_lanes(len(listed))), np.float32)
    position[:, : len(listed)] = listed.T
    values = np.empty(position.shape[1], np.float32)
    tricubic(coefficients, position, len(values), values)
    return values[: len(listed)].reshape(voxels.shape[:-1])


def shifted_planes(coefficients: np.ndarray, shift: np.ndarray, axis: int) -> np.ndarray:
    """Planes (n, rows, columns), each read ``shift`` away from its pixels: along rows (0) or columns (1)."""
    values = padded(shift)
    _shift_planes(coefficients, axis, values)
    return values[..., : shift.shape[2]]


@kernel
def _shift_planes(coefficients: np.ndarray, axis: int, values: np.ndarray) -> None:
    """``values`` holds the shifts at first."""
    planes, rows, columns = values.shape
    for k in range(planes):
        for j in range(rows):
            for i in range(0, columns, LANES):
                at = (k * rows + j) * columns + i
                by = load(values, at)
                store(
                    values, at, bicubic(coefficients, k, lane_numbers() + i + by * (1 - axis), j + by * axis)
                )


def read_displaced(lines: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """(2, ...): values and their derivatives, ``shift`` samples along the last axis from each sample."""
    count = lines.shape[-1]
    coefficients = np.asarray(lines, np.float32).reshape(-1, count) @ _prefilter(count).T
    shifts = padded(np.asarray(shift, np.float32).reshape(-1, count))
    out = np.empty((2, *shifts.shape), np.float32)
    _read_displaced(coefficients, shifts, out)
    return out[..., :count].reshape(2, *lines.shape)


@kernel
def _read_displaced(coefficients: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
    width, count = coefficients.shape[1], shift.shape[1]
    for line in range(len(shift)):
        for n in range(0, count, LANES):
            at = line * count + n
            first, fraction = split(lane_numbers() + n + load(shift, at), width)
            four = gather_four(coefficients, line * width, first)
            store(out, at, _dot(four, weights(fraction)))
            store(out, shift.size + at, _dot(four, _derivatives(fraction)))
