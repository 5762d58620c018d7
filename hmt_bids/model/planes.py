"""Where moved slices lie in the boldref's voxel grid.

A moved slice is still a plane, so it crosses every line of the grid along k once. Reading it at those crossings
turns scattered 3D data into a separate 1D problem on each line.
"""

import numpy as np

from hmt_bids.numerics.compiled import inlined
from hmt_bids.numerics.simd import Lanes


def pixel_matrices(boldref_from_scanner: np.ndarray, affine: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """(..., 3, 3): boldref voxel (i, j, k) from (column, row, 1), for matrices (..., 4, 4) of those slices."""
    moved = (np.linalg.inv(affine)[:3] @ boldref_from_scanner) @ affine
    origin = moved[..., 2] * slices[..., None] + moved[..., 3]
    voxel_from_pixel = np.empty((*origin.shape, 3), np.float32)
    voxel_from_pixel[..., :2], voxel_from_pixel[..., 2] = moved[..., :2], origin
    return voxel_from_pixel


def crossings(voxel_from_pixel: np.ndarray) -> np.ndarray:
    """(..., 3, 3): a slice's (column, row) and its depth k, from the (i, j, 1) of a line that it crosses."""
    (a, b, i0), (c, d, j0), (e, f, k0) = np.moveaxis(voxel_from_pixel.astype(float), (-2, -1), (0, 1))
    determinant = a * d - b * c
    column = np.stack([d, -b, b * j0 - d * i0]) / determinant
    row = np.stack([-c, a, c * i0 - a * j0]) / determinant
    depth = e * column + f * row
    depth[2] += k0
    return np.ascontiguousarray(
        np.moveaxis(np.stack([column, row, depth]), (0, 1), (-2, -1)), dtype=np.float32
    )


@inlined
def mapped(matrix: np.ndarray, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """``matrix @ (x, y, 1)``, for a slice's ``voxel_from_pixel`` or its crossing alike."""
    return (
        x * matrix[0, 0] + (y * matrix[0, 1] + matrix[0, 2]),
        x * matrix[1, 0] + (y * matrix[1, 1] + matrix[1, 2]),
        x * matrix[2, 0] + (y * matrix[2, 1] + matrix[2, 2]),
    )


@inlined
def in_view(planes: np.ndarray, column: Lanes, row: Lanes) -> Lanes:
    """Whether slices with these in-plane spline coefficients reach that far."""
    rows, columns = planes.shape[1] - 4, planes.shape[2] - 4
    return (column >= -0.5) & (column <= columns - 0.5) & (row >= -0.5) & (row <= rows - 0.5)
