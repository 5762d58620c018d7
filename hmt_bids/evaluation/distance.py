"""How far estimated poses are from the truth: the paper's average voxel distance (eq. 12), over the brain."""

from dataclasses import replace

import numpy as np

from hmt_bids.core.geometry import best_rigid, grid_points, pose_from_matrix
from hmt_bids.core.motion import SliceMotion
from hmt_bids.evaluation.simulator import Simulation


def _brain_pixels(simulation: Simulation, most: int) -> dict[int, np.ndarray]:
    """For each slice that cuts the brain, up to ``most`` of its brain pixels as columns (4, n)."""
    points = grid_points(simulation.brain.shape, simulation.series.affine)
    rng = np.random.default_rng(0)
    pixels = {}
    for k in np.flatnonzero(simulation.brain.any(axis=(0, 1))):
        chosen = rng.permutation(points[:, :, k][simulation.brain[:, :, k]])[:most]
        pixels[int(k)] = np.vstack([chosen.T, np.ones(len(chosen))])
    return pixels


def joining_matrix(motion: SliceMotion, simulation: Simulation) -> np.ndarray:
    """The one rigid ``true_from_estimate`` that best joins the two frames."""
    pixels = _brain_pixels(simulation, 40)

    def placed(matrices: np.ndarray) -> np.ndarray:
        by_slice = [
            (matrices[:, k, :3] @ points).swapaxes(1, 2).reshape(-1, 3) for k, points in pixels.items()
        ]
        return np.concatenate(by_slice)

    return best_rigid(placed(motion.boldref_from_scanner), placed(simulation.motion.boldref_from_scanner))


def in_true_frame(motion: SliceMotion, simulation: Simulation) -> SliceMotion:
    """The estimate in the truth's frame and about its centre, so that the poses can be compared directly."""
    estimated, centre = motion.boldref_from_scanner, simulation.motion.centre
    true_from_estimate = joining_matrix(motion, simulation)
    t1w_from_boldref = motion.t1w_from_boldref
    if t1w_from_boldref is not None:
        t1w_from_boldref = t1w_from_boldref @ np.linalg.inv(true_from_estimate)
    poses = pose_from_matrix(true_from_estimate @ estimated, centre)
    return replace(
        motion,
        poses=poses,
        centre=centre,
        t1w_from_boldref=t1w_from_boldref,
        sd=None,
        volume_level_poses=None,
    )


def _distances(difference: np.ndarray, simulation: Simulation) -> np.ndarray:
    distances = np.full(difference.shape[:2], np.nan)
    for k, points in _brain_pixels(simulation, 500).items():
        distances[:, k] = np.linalg.norm(difference[:, k, :3] @ points, axis=1).mean(axis=1)
    return distances


def voxel_distances(motion: SliceMotion, simulation: Simulation) -> np.ndarray:
    """(volumes, slices) in millimetres, in the joined frames. NaN for slices that miss the brain."""
    estimated = in_true_frame(motion, simulation).boldref_from_scanner
    return _distances(estimated - simulation.motion.boldref_from_scanner, simulation)


def t1w_distances(motion: SliceMotion, simulation: Simulation) -> np.ndarray:
    """The same in T1w space, with nothing removed. ``motion`` must have its ``t1w_from_boldref``."""
    truth = simulation.motion
    assert motion.t1w_from_boldref is not None and truth.t1w_from_boldref is not None
    estimated = motion.t1w_from_boldref @ motion.boldref_from_scanner
    return _distances(estimated - truth.t1w_from_boldref @ truth.boldref_from_scanner, simulation)


def mean_distance(distances: np.ndarray) -> float:
    """The mean over slices, as in the paper's table."""
    return float(np.nanmean(distances))
