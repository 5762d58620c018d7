"""Poses for moments at which nothing could be measured."""

import numpy as np


def interpolate_poses(times: np.ndarray, poses: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Fill the poses that were not measured, from a parabola fitted to two measured ones on each side.

    Before the first and after the last measured pose, it is held.
    """
    known = np.flatnonzero(measured)
    filled = poses.copy()
    for t in np.flatnonzero(~measured) if len(known) else ():
        after = int(np.searchsorted(known, t))
        if after in (0, len(known)):
            filled[t] = poses[known[min(after, len(known) - 1)]]
        else:
            near = known[max(after - 2, 0) : after + 2]
            filled[t] = np.polyfit(times[near] - times[t], poses[near], min(2, len(near) - 1))[-1]
    return filled
