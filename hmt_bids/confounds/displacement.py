"""How far the head moved, in millimetres."""

import numpy as np

from hmt_bids.core.geometry import POWER_RADIUS_MM, matrix_from_pose
from hmt_bids.core.motion import SliceMotion, Status

#: Jenkinson (1999) averages over a ball of this radius, as MCFLIRT does.
JENKINSON_RADIUS_MM = 80.0


def framewise_displacement(poses: np.ndarray) -> np.ndarray:
    """Power's sum of absolute changes since the volume before, for poses (volumes, 6). The first is NaN."""
    steps = np.abs(np.diff(poses, axis=0, prepend=np.nan))
    return steps[:, :3].sum(axis=1) + POWER_RADIUS_MM * steps[:, 3:].sum(axis=1)


def rms_deviation(first: np.ndarray, second: np.ndarray, head_centre: np.ndarray) -> np.ndarray:
    """Root mean square distance between where two matrices (..., 4, 4) take the points of a ball."""
    difference = (first - second)[..., :3, :]
    shift = difference[..., :3] @ head_centre + difference[..., 3]
    turn = np.square(difference[..., :3]).sum(axis=(-2, -1))
    return np.sqrt(JENKINSON_RADIUS_MM**2 / 5 * turn + np.square(shift).sum(axis=-1))


def between_volumes(motion: SliceMotion, head_centre: np.ndarray) -> np.ndarray:
    """Deviation of each volume's mean pose from the one before. The first is NaN."""
    matrices = _scanner_from_boldref(motion.poses.mean(axis=1), motion.centre)
    return np.concatenate([[np.nan], rms_deviation(matrices[1:], matrices[:-1], head_centre)])


def within_volumes(motion: SliceMotion, head_centre: np.ndarray) -> np.ndarray:
    """Root mean square deviation of a volume's slices from its mean pose."""
    if not motion.slice_level:
        return np.zeros(len(motion.poses))
    slices = _scanner_from_boldref(motion.poses, motion.centre)
    volumes = _scanner_from_boldref(motion.poses.mean(axis=1, keepdims=True), motion.centre)
    return np.sqrt(np.square(rms_deviation(slices, volumes, head_centre)).mean(axis=1))


def largest_within_volumes(motion: SliceMotion) -> np.ndarray:
    """Power's displacement between the two slices of each volume that differ most, of those that were fitted."""
    largest = np.zeros(len(motion.poses))
    for volume, (poses, status) in enumerate(zip(motion.poses, motion.status, strict=True)):
        arcs = poses[status != Status.INTERPOLATED] * np.repeat([1.0, POWER_RADIUS_MM], 3)
        largest[volume] = np.abs(arcs[:, None] - arcs).sum(axis=2).max(initial=0.0)
    return largest


def _scanner_from_boldref(poses: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.linalg.inv(matrix_from_pose(poses, centre))
