"""What every tracking method returns."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from hmt_bids.core.geometry import POWER_RADIUS_MM, matrix_from_pose


class Status(IntEnum):
    """How a slice got its pose. The slice table holds the name in lower case."""

    TRACKED = 0
    INTERPOLATED = 1
    OUTLIER = 2
    FAILED = 3


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Mean squared residuals on pixels that no pose was fitted to, as shares of the squared signal."""

    volume_level: float
    slice_level: float

    @property
    def gain(self) -> float:
        """The share of the volume-level residual that slice-level poses remove."""
        return 1.0 - self.slice_level / self.volume_level


@dataclass(frozen=True, eq=False)
class Breathing:
    """The spectrum of the poses, and the part of them that is breathing, if any shows."""

    frequencies_hz: np.ndarray
    density: np.ndarray  # mm² per Hz, summed over the parameters, without sudden movements
    rate_hz: float | None = None
    band_hz: tuple[float, float] | None = None
    poses: np.ndarray | None = None  # (volumes, slices, 6)


@dataclass(frozen=True, eq=False)
class SliceMotion:
    """The head's pose at every slice, in the convention of ``hmt_bids.core.geometry``."""

    poses: np.ndarray  # (volumes, slices, 6), in millimetres and radians
    centre: np.ndarray  # (3,)
    status: np.ndarray  # (volumes, slices) of Status
    method: str  # the method really used
    slice_level: bool  # False where each volume has one pose
    sd: np.ndarray | None = None  # (volumes, slices, 6)
    relative_residual: np.ndarray | None = None  # (volumes, slices): root mean square, over a quiet slice's
    volume_level_poses: np.ndarray | None = None  # (volumes, 6): the fit that slice tracking is set against
    t1w_from_boldref: np.ndarray | None = None  # from the methods that match slices to the T1w
    cross_validation: CrossValidation | None = None
    #: Where what changes with the pose is modelled: the share of the held-out residual that each part removes.
    variance_explained: dict[str, float] | None = None
    breathing: Breathing | None = None

    @property
    def failed(self) -> np.ndarray:
        """(volumes, slices): where tracking has failed, so that the pose says nothing of the head."""
        return self.status == Status.FAILED

    @property
    def failed_volumes(self) -> np.ndarray:
        """(volumes,): where it has in any slice."""
        return np.any(self.failed, axis=1)

    def without_failures(self) -> "SliceMotion":
        """To judge the motion by. A volume in which tracking failed is interpolated from the volumes around it."""
        if not self.failed.any():
            return self
        by_volume = bridged(self.poses.reshape(len(self.poses), -1), self.failed_volumes)
        return replace(self, poses=by_volume.reshape(self.poses.shape))

    def without_breathing(self) -> "SliceMotion":
        """To judge the motion by. The images need the poses as they are."""
        if self.breathing is None or (breath := self.breathing.poses) is None:
            return self
        return replace(
            self, poses=self.poses - (breath if self.slice_level else breath.mean(axis=1, keepdims=True))
        )

    def slice_steps_mm(self) -> np.ndarray:
        """(volumes,): framewise displacement since the same slice of the volume before, for those that move most."""
        steps = np.abs(np.diff(self.poses, axis=0, prepend=self.poses[:1]))
        return np.percentile(steps @ np.repeat([1, POWER_RADIUS_MM], 3), 90, axis=1)

    @property
    def boldref_from_scanner(self) -> np.ndarray:
        """(volumes, slices, 4, 4)"""
        return matrix_from_pose(self.poses, self.centre)


def bridged(poses: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Rows of poses, in a straight line across the ``unknown`` ones."""
    known = np.flatnonzero(~unknown)
    if not len(known):
        return np.zeros_like(poses)
    return np.column_stack([np.interp(np.arange(len(poses)), known, each) for each in poses[known].T])
