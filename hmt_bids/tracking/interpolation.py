"""Poses for moments at which nothing could be measured."""

import numpy as np


def hold_ends(poses: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Before the first and after the last measured pose, keep it: a velocity is no guide for long."""
    known = np.flatnonzero(measured)
    return poses[np.clip(np.arange(len(poses)), known[0], known[-1])] if len(known) else poses


def interpolate_poses(times: np.ndarray, poses: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Fill the poses that were not measured, from a parabola fitted to two measured ones on each side."""
    known, filled = np.flatnonzero(measured), poses.copy()
    for t in np.flatnonzero(~measured):
        after = int(np.searchsorted(known, t))
        if 0 < after < len(known):
            near = known[max(after - 2, 0) : after + 2]
            filled[t] = np.polyfit(times[near] - times[t], poses[near], min(2, len(near) - 1))[-1]
    return hold_ends(filled, measured)
