"""Frames, poses and units, stated once.

World coordinates are NIfTI's: RAS+, in millimetres. A matrix is 4×4 and named ``target_from_source``.

A pose is ``(trans_x, trans_y, trans_z, rot_x, rot_y, rot_z)`` in millimetres and right-handed radians.
With a rotation centre ``c`` it takes a point ``x`` of an acquired slice to where that tissue lies in the
boldref::

    x_boldref = R (x - c) + c + t,    R = Rz(rot_z) Ry(rot_y) Rx(rot_x)

Whatever is named ``pose`` or ``poses`` is in these units. Six parameters in millimetres and degrees, which move
the brain's surface by similar amounts and so suit optimisers, are always named ``mm_deg``.

Every function accepts any number of leading dimensions.
"""

import numpy as np

POSE_NAMES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")

#: One millimetre and one degree, in a pose's units.
MM_AND_DEGREE = np.array([1.0, 1.0, 1.0, *np.radians([1.0, 1.0, 1.0])])

#: At which framewise displacement takes rotations as arcs (Power et al. 2012).
POWER_RADIUS_MM = 50.0

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def rotation_matrix(angles: np.ndarray) -> np.ndarray:
    """Rotations (..., 3, 3) from angles (..., 3)."""
    sx, sy, sz = np.sin(angles).T
    cx, cy, cz = np.cos(angles).T
    columns = [
        [cz * cy, sz * cy, -sy],
        [cz * sy * sx - sz * cx, sz * sy * sx + cz * cx, cy * sx],
        [cz * sy * cx + sz * sx, sz * sy * cx - cz * sx, cy * cx],
    ]
    return np.array(columns).T


def matrix_from_pose(pose: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Matrices (..., 4, 4) from poses (..., 6)."""
    rotation = rotation_matrix(pose[..., 3:])
    matrix = np.zeros((*pose.shape[:-1], 4, 4))
    matrix[..., :3, :3] = rotation
    matrix[..., :3, 3] = centre + pose[..., :3] - rotation @ centre
    matrix[..., 3, 3] = 1.0
    return matrix


def pose_from_matrix(matrix: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Poses (..., 6) from rigid matrices (..., 4, 4), for ``|rot_y|`` under 90°."""
    rotation = matrix[..., :3, :3]
    angles = [
        np.arctan2(rotation[..., 2, 1], rotation[..., 2, 2]),
        -np.arcsin(np.clip(rotation[..., 2, 0], -1.0, 1.0)),
        np.arctan2(rotation[..., 1, 0], rotation[..., 0, 0]),
    ]
    translation = matrix[..., :3, 3] + rotation @ centre - centre
    return np.concatenate([translation, np.stack(angles, axis=-1)], axis=-1)


def transform(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points (..., 3) moved by one matrix."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def grid_points(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """World coordinates (i, j, k, 3) of every voxel's centre."""
    i, j, k = (index[..., None] for index in np.indices(shape[:3], sparse=True))
    return i * affine[:3, 0] + j * affine[:3, 1] + (k * affine[:3, 2] + affine[:3, 3])


def voxel_sizes(affine: np.ndarray) -> np.ndarray:
    """Spacing along i, j and k, in millimetres."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def best_rigid(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The rigid ``target_from_source`` with the least squared distance between two sets of points (n, 3)."""
    source_mean, target_mean = source.mean(axis=0), target.mean(axis=0)
    left, _, right = np.linalg.svd((target - target_mean).T @ (source - source_mean))
    matrix = np.eye(4)
    matrix[:3, :3] = left @ np.diag([1.0, 1.0, np.linalg.det(left @ right)]) @ right
    matrix[:3, 3] = target_mean - matrix[:3, :3] @ source_mean
    return matrix
