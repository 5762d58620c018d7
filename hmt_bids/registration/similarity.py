"""Mutual information (eq. 2) between scattered samples of one image and another image, under many matrices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hmt_bids.core.images import Volume
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import LANES, Lanes, floats, gather_four, integers, load, padded, store
from hmt_bids.numerics.splines import between, blend
from hmt_bids.numerics.threads import in_threads, spans

_BLOCK = 256
_SPARE = 2  # columns, since four neighbours are read where two are needed
_SAMPLES_WORTH_A_THREAD = 100_000


def unit_range(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """``low`` to ``high`` mapped onto [0, 1), and the rest clipped."""
    return np.clip((values - low) / max(high - low, 1e-12), 0.0, 0.9999).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Target:
    """The image that is interpolated. Beyond its grid it keeps the value at its edge."""

    levels: np.ndarray  # (k, j, i + _SPARE) float32 in [0, 1)
    voxel_from_world: np.ndarray

    @classmethod
    def of(cls, volume: Volume, low: float, high: float) -> "Target":
        """Intensities from ``low`` to ``high`` span the histogram."""
        levels = np.ascontiguousarray(
            np.pad(unit_range(volume.data, low, high).T, ((0, 0), (0, 0), (0, _SPARE)))
        )
        return cls(levels, np.linalg.inv(volume.affine))


@dataclass(frozen=True, eq=False)
class Samples:
    """Pixels of the other image."""

    points: np.ndarray  # (3, n in whole lanes) float32, in its world
    levels: np.ndarray  # (n,) float32 in [0, 1)

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, low: float, high: float) -> "Samples":
        """From points (n, 3). Intensities from ``low`` to ``high`` span the histogram."""
        return cls(padded(points.T.astype(np.float32)), unit_range(values, low, high))


def similarity(
    target: Target, samples: Samples, target_from_samples: np.ndarray, bins: int = 32, measure: str = "mi"
) -> np.ndarray:
    """``mi`` in nats, or ``nmi``, which is (H(X) + H(Y)) / H(X, Y), under each world matrix (m, 4, 4).

    The target is interpolated linearly and shared between its two nearest bins, so that the result is
    continuous in the matrix. Large batches run in threads.
    """
    voxel_from_samples = (target.voxel_from_world @ target_from_samples).astype(np.float32)
    return _similarities(target, samples, voxel_from_samples, bins, measure)


def similarity_of_poses(
    target: Target, samples: Samples, centre: np.ndarray, start: np.ndarray, bins: int, measure: str
) -> Callable[[np.ndarray], np.ndarray]:
    """``similarity`` under ``start @ matrix_from_pose(poses, centre)``, as a function of poses (m, 6).

    For one pose at a time, as a simplex asks, numpy would take longer over the matrix than the samples take.
    """
    voxel_from_moved = target.voxel_from_world @ start

    def at(poses: np.ndarray) -> np.ndarray:
        voxel_from_samples = np.empty((len(poses), 4, 4), np.float32)
        _after_poses(voxel_from_moved, poses, centre, voxel_from_samples)
        return _similarities(target, samples, voxel_from_samples, bins, measure)

    return at


def _similarities(
    target: Target, samples: Samples, voxel_from_samples: np.ndarray, bins: int, measure: str
) -> np.ndarray:
    found, normalised = np.empty(len(voxel_from_samples)), {"mi": False, "nmi": True}[measure]

    def fill(span: slice) -> None:
        _information(
            target.levels,
            samples.points,
            samples.levels,
            voxel_from_samples[span],
            bins,
            normalised,
            found[span],
        )

    if len(found) * len(samples.levels) > _SAMPLES_WORTH_A_THREAD:
        in_threads(fill, spans(len(found)))
    else:
        fill(slice(None))
    return found


@kernel
def _after_poses(matrix: np.ndarray, poses: np.ndarray, centre: np.ndarray, out: np.ndarray) -> None:
    """The first three rows of ``matrix @ matrix_from_pose(poses, centre)``."""
    for m in range(len(poses)):
        sx, sy, sz = np.sin(poses[m, 3]), np.sin(poses[m, 4]), np.sin(poses[m, 5])
        cx, cy, cz = np.cos(poses[m, 3]), np.cos(poses[m, 4]), np.cos(poses[m, 5])
        for row in range(3):
            x, y, z, shift = matrix[row, 0], matrix[row, 1], matrix[row, 2], matrix[row, 3]
            for axis in range(3):
                shift += matrix[row, axis] * (centre[axis] + poses[m, axis])
            x, y = x * cz + y * sz, y * cz - x * sz
            x, z = x * cy - z * sy, z * cy + x * sy
            y, z = y * cx + z * sx, z * cx - y * sx
            out[m, row, 0], out[m, row, 1], out[m, row, 2] = x, y, z
            out[m, row, 3] = shift - x * centre[0] - y * centre[1] - z * centre[2]


@kernel
def _information(
    image: np.ndarray,
    points: np.ndarray,
    levels: np.ndarray,
    matrices: np.ndarray,
    bins: int,
    normalised: bool,
    out: np.ndarray,
) -> None:
    count, stride = len(levels), points.shape[1]
    histogram, first_cell = np.empty(bins * bins, np.float32), np.zeros(stride, np.int32)
    cells, shares = np.empty(_BLOCK, np.uint32), np.empty(_BLOCK, np.float32)
    one, zero, right = np.float32(1), np.float32(0), np.uint32(1)
    for n in range(count):
        first_cell[n] = np.int32(levels[n] * np.float32(bins)) * bins
    for m in range(len(matrices)):
        for cell in range(bins * bins):
            histogram[cell] = 0
        for start in range(0, count, _BLOCK):
            size = min(_BLOCK, count - start)
            for n in range(0, size, LANES):
                at = start + n
                point = load(points, at), load(points, stride + at), load(points, 2 * stride + at)
                value = _trilinear(image, matrices, m, point) * (bins - 1)
                store(cells, n, load(first_cell, at) + integers(value))
                store(shares, n, value - floats(integers(value)))
            for n in range(size):
                histogram[cells[n]] += one - shares[n]
                histogram[cells[n] + right] += shares[n]
        joint = marginal = 0.0
        for first in range(bins):
            across = down = zero
            for second in range(bins):
                found = histogram[first * bins + second]
                across += found
                down += histogram[second * bins + first]
                if found > 0:
                    joint += found * np.log(found)
            if across > 0:
                marginal += across * np.log(across)
            if down > 0:
                marginal += down * np.log(down)
        marginal, joint = 2 * np.log(count) - marginal / count, np.log(count) - joint / count  # the entropies
        out[m] = marginal / max(joint, 1e-12) if normalised else marginal - joint


@inlined
def _coordinate(matrices: np.ndarray, m: int, axis: int, point: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    x, y, z = point
    return (
        x * matrices[m, axis, 0] + y * matrices[m, axis, 1] + z * matrices[m, axis, 2] + matrices[m, axis, 3]
    )


@inlined
def _along_row(image: np.ndarray, start: int, corner: Lanes, fraction: Lanes) -> Lanes:
    neighbours = gather_four(image, start, corner)
    return blend(neighbours[0], neighbours[1], fraction)


@inlined
def _trilinear(image: np.ndarray, matrices: np.ndarray, m: int, point: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    planes, rows, columns = image.shape
    i, fx = between(_coordinate(matrices, m, 0, point), columns - _SPARE)
    j, fy = between(_coordinate(matrices, m, 1, point), rows)
    k, fz = between(_coordinate(matrices, m, 2, point), planes)
    corner, plane = (k * rows + j) * columns + i, rows * columns
    near = blend(_along_row(image, 0, corner, fx), _along_row(image, columns, corner, fx), fy)
    far = blend(_along_row(image, plane, corner, fx), _along_row(image, plane + columns, corner, fx), fy)
    return blend(near, far, fz)
