"""Cubic B-splines: their coefficients from an image, and their values inside kernels.

An axis of n samples has n + 4 coefficients. A position ``x``, in samples, reads four of them from index
``floor(x + 1)``, so it may lie from half a sample before the first to half a sample after the last.
"""

from functools import cache
from typing import Any

import numpy as np

from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import load, quad, total


@cache
def _prefilter(count: int) -> np.ndarray:
    """(count + 4, count): the coefficients of the spline through samples that are reflected at their edges."""
    reflected = np.eye(count)[np.pad(np.arange(count), 2, mode="symmetric")]
    at_samples = (reflected[1:-3] + 4 * reflected[2:-2] + reflected[3:-1]) / 6
    matrix = reflected @ np.linalg.inv(at_samples)
    # Tiny entries would be denormal in products, which is very slow.
    return np.where(np.abs(matrix) < 1e-8, 0.0, matrix).astype(np.float32)


def in_plane_coefficients(planes: np.ndarray) -> np.ndarray:
    """(..., rows + 4, columns + 4) from float32 planes (..., rows, columns)."""
    rows, columns = planes.shape[-2:]
    along_rows = (planes.reshape(-1, columns) @ _prefilter(columns).T).reshape(*planes.shape[:-1], -1)
    return _prefilter(rows) @ along_rows


@inlined
def weights(t: float) -> Any:
    """The four basis functions, a fraction ``t`` of the way from one knot to the next."""
    cubic, square = quad(-1 / 6, 0.5, -0.5, 1 / 6), quad(0.5, -1.0, 0.5, 0.0)
    return ((cubic * t + square) * t + quad(-0.5, 0.0, 0.5, 0.0)) * t + quad(1 / 6, 2 / 3, 1 / 6, 0.0)


@inlined
def derivatives(t: float) -> Any:
    return (quad(-0.5, 1.5, -1.5, 0.5) * t + quad(1.0, -2.0, 1.0, 0.0)) * t + quad(-0.5, 0.0, 0.5, 0.0)


@inlined
def split(position: float, coefficients: int) -> tuple[Any, Any]:
    """The first coefficient that a position reads, and its fraction. It is held within the spline."""
    held = min(
        max(np.float32(position) + np.float32(1), np.float32(0)), np.float32(coefficients) - np.float32(3.01)
    )
    first = np.int32(held)
    return first, held - np.float32(first)


@inlined
def mix(array: np.ndarray, at: int, stride: int, by: Any) -> Any:
    """Four quads, ``stride`` apart, weighted by the lanes of ``by``."""
    near = load(array, at) * by[0] + load(array, at + stride) * by[1]
    return near + load(array, at + 2 * stride) * by[2] + load(array, at + 3 * stride) * by[3]


@inlined
def bicubic(planes: np.ndarray, plane: int, x: float, y: float) -> float:
    _, rows, columns = planes.shape
    (i, fx), (j, fy) = split(x, columns), split(y, rows)
    return total(mix(planes, (plane * rows + j) * columns + i, columns, weights(fy)) * weights(fx))


@inlined
def tricubic(volume: np.ndarray, x: float, y: float, z: float) -> float:
    planes, rows, columns = volume.shape
    (i, fx), (j, fy), (k, fz) = split(x, columns), split(y, rows), split(z, planes)
    at, plane, wy, wz = (k * rows + j) * columns + i, rows * columns, weights(fy), weights(fz)
    near = mix(volume, at, columns, wy) * wz[0] + mix(volume, at + plane, columns, wy) * wz[1]
    far = mix(volume, at + 2 * plane, columns, wy) * wz[2] + mix(volume, at + 3 * plane, columns, wy) * wz[3]
    return total((near + far) * weights(fx))


@inlined
def tricubic_with_gradient(
    volume: np.ndarray, at: int, fx: float, fy: float, fz: float
) -> tuple[Any, Any, Any, Any]:
    """The value and its derivatives along x, y and z, from the results of ``split``."""
    _, rows, columns = volume.shape
    plane, wx, wy, wz, sy, sz = (
        rows * columns,
        weights(fx),
        weights(fy),
        weights(fz),
        derivatives(fy),
        derivatives(fz),
    )
    a, b = mix(volume, at, plane, wz), mix(volume, at + columns, plane, wz)
    c, d = mix(volume, at + 2 * columns, plane, wz), mix(volume, at + 3 * columns, plane, wz)
    along_z = mix(volume, at, plane, sz) * wy[0] + mix(volume, at + columns, plane, sz) * wy[1]
    along_z += (
        mix(volume, at + 2 * columns, plane, sz) * wy[2] + mix(volume, at + 3 * columns, plane, sz) * wy[3]
    )
    value = a * wy[0] + b * wy[1] + c * wy[2] + d * wy[3]
    along_y = a * sy[0] + b * sy[1] + c * sy[2] + d * sy[3]
    return total(value * wx), total(value * derivatives(fx)), total(along_y * wx), total(along_z * wx)


@kernel
def shifted_planes(coefficients: np.ndarray, shift: np.ndarray, axis: int) -> np.ndarray:
    """Planes (n, rows, columns), each read ``shift`` away from its pixels: along rows (0) or columns (1)."""
    out = np.empty_like(shift)
    along_x, along_y = np.float32(axis == 0), np.float32(axis == 1)
    for k in range(len(shift)):
        for j in range(shift.shape[1]):
            for i in range(shift.shape[2]):
                by = shift[k, j, i]
                out[k, j, i] = bicubic(
                    coefficients, k, np.float32(i) + along_x * by, np.float32(j) + along_y * by
                )
    return out


def volume_coefficients(volume: np.ndarray) -> np.ndarray:
    """(k + 4, j + 4, i + 4), from a volume (i, j, k)."""
    planes = in_plane_coefficients(np.ascontiguousarray(volume.T, np.float32))
    return np.tensordot(_prefilter(len(planes)), planes, 1)


def spline_at(coefficients: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Values at voxel coordinates (..., 3). Beyond its samples the spline keeps its last value."""
    flat = np.ascontiguousarray(voxels, dtype=np.float32).reshape(-1, 3)
    values = np.empty(len(flat), np.float32)
    _values_at(coefficients, flat, values)
    return values.reshape(voxels.shape[:-1])


@kernel
def _values_at(coefficients: np.ndarray, voxels: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(voxels)):
        out[n] = tricubic(coefficients, voxels[n, 0], voxels[n, 1], voxels[n, 2])


def read_displaced(lines: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """(2, ...): values and their derivatives, ``shift`` samples along the last axis from each sample."""
    count, out = lines.shape[-1], np.empty((2, *lines.shape), np.float32)
    coefficients = np.asarray(lines, np.float32).reshape(-1, count) @ _prefilter(count).T
    _read_displaced(
        coefficients, np.ascontiguousarray(shift, np.float32).reshape(-1, count), out.reshape(2, -1, count)
    )
    return out


@kernel
def _read_displaced(coefficients: np.ndarray, shift: np.ndarray, out: np.ndarray) -> None:
    width = coefficients.shape[1]
    for line in range(len(shift)):
        for n in range(shift.shape[1]):
            first, fraction = split(np.float32(n) + shift[line, n], width)
            four = load(coefficients, line * width + first)
            out[0, line, n], out[1, line, n] = (
                total(four * weights(fraction)),
                total(four * derivatives(fraction)),
            )
