"""Symmetric-forces demons on one grid, and the inverse of their field.

Images are float32 (k, j, i) in cubic voxels, and a field (3, k, j, i) holds displacements along i, j and k, in voxels.
ITK's filters are the same method, in five times the time.
"""

import numpy as np

from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.separable import gaussian
from hmt_bids.numerics.simd import LANES, Lanes, gather, lane_numbers, load, store
from hmt_bids.numerics.splines import between, blend
from hmt_bids.numerics.threads import in_threads, spans

#: In voxels. The first makes the deformation stiff, and the second its steps.
_FIELD_SIGMA, _UPDATE_SIGMA, _TRUNCATE = 0.93, 1.65, 2.2
_LONGEST_STEP, _LEAST_DIFFERENCE = 0.5, 0.001
_INVERSE_ITERATIONS = 12


def improve(fixed: np.ndarray, moving: np.ndarray, field: np.ndarray, iterations: int) -> None:
    """Change ``field``, so that it leads from each voxel of ``fixed`` to its match in ``moving``."""
    warped, update, planes = np.empty_like(fixed), np.zeros_like(field), spans(len(fixed), 1)
    for _ in range(iterations):
        _read_all(moving[None], field, warped[None])
        in_threads(lambda span: _forces(fixed, warped, span.start, span.stop, update), planes)
        for own, step in zip(field, update, strict=True):
            own[:] = gaussian(own + gaussian(step, _UPDATE_SIGMA, _TRUNCATE), _FIELD_SIGMA, _TRUNCATE)


def inverted(field: np.ndarray) -> np.ndarray:
    """By half steps, since whole ones diverge where the field stretches twofold."""
    inverse, there = -field, np.empty_like(field)
    for _ in range(_INVERSE_ITERATIONS):
        _read_all(field, inverse, there)
        inverse -= there
        inverse /= 2
    return inverse


def _read_all(images: np.ndarray, field: np.ndarray, out: np.ndarray) -> None:
    assert min(field.shape[1:]) > 1 and field.shape[3] >= LANES
    assert all(each.dtype == np.float32 and each.flags.c_contiguous for each in (images, field, out))
    in_threads(lambda span: _read(images, field, span.start, span.stop, out), spans(field.shape[1], 1))


@kernel
def _read(images: np.ndarray, field: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    """Each of the images where the field leads, by trilinear interpolation. They extend beyond their edges."""
    _, depth, rows, columns = images.shape
    size, plane = depth * rows * columns, rows * columns
    for row in range(start * rows, stop * rows):
        for first in range(0, columns, LANES):
            i = min(first, columns - LANES)  # the last lanes overlap those before
            at = row * columns + i
            a, fx = between(load(field, at) + lane_numbers() + i, columns)
            b, fy = between(load(field, size + at) + row % rows, rows)
            c, fz = between(load(field, 2 * size + at) + row // rows, depth)
            corner = (c * rows + b) * columns + a
            for n in range(0, len(images) * size, size):
                low, high = (
                    _in_plane(images, n, corner, columns, fx, fy),
                    _in_plane(images, n + plane, corner, columns, fx, fy),
                )
                store(out, n + at, blend(low, high, fz))


@inlined
def _in_plane(images: np.ndarray, start: int, corner: Lanes, columns: int, fx: Lanes, fy: Lanes) -> Lanes:
    near = blend(gather(images, start, corner), gather(images, start + 1, corner), fx)
    far = blend(gather(images, start + columns, corner), gather(images, start + columns + 1, corner), fx)
    return blend(near, far, fy)


@kernel
def _forces(fixed: np.ndarray, warped: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    """Along the mean of the two images' gradients. The grid's faces are left alone."""
    depth, rows, columns = fixed.shape
    for k in range(max(start, 1), min(stop, depth - 1)):
        for j in range(1, rows - 1):
            for i in range(1, columns - 1):
                x = fixed[k, j, i + 1] - fixed[k, j, i - 1] + warped[k, j, i + 1] - warped[k, j, i - 1]
                y = fixed[k, j + 1, i] - fixed[k, j - 1, i] + warped[k, j + 1, i] - warped[k, j - 1, i]
                z = fixed[k + 1, j, i] - fixed[k - 1, j, i] + warped[k + 1, j, i] - warped[k - 1, j, i]
                difference, scale = fixed[k, j, i] - warped[k, j, i], 0.0
                if abs(difference) > _LEAST_DIFFERENCE:
                    scale = difference / ((x * x + y * y + z * z) / 4 + (difference / _LONGEST_STEP) ** 2)
                out[0, k, j, i], out[1, k, j, i], out[2, k, j, i] = scale * x, scale * y, scale * z
