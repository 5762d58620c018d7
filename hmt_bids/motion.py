"""What every tracking method returns."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hmt_bids.geometry import matrix_from_pose


class Status(IntEnum):
    """How a slice got its pose. The slice table holds the name in lower case."""

    TRACKED = 0
    INTERPOLATED = 1
    OUTLIER = 2


@dataclass(frozen=True, eq=False)
class Evidence:
    """Mean squared misfit to the template on pixels that no fit used, as a share of the squared signal."""

    volume_level_misfit: float
    slice_level_misfit: float

    @property
    def gain(self) -> float:
        """The share of the volume-level misfit that slice-level poses remove."""
        return 1.0 - self.slice_level_misfit / self.volume_level_misfit


@dataclass(frozen=True, eq=False)
class Motion:
    """The head's pose at every slice, in the convention of ``hmt_bids.geometry``."""

    poses: np.ndarray  # (volumes, slices, 6)
    centre: np.ndarray  # (3,)
    status: np.ndarray  # (volumes, slices) of Status
    method: str  # the method really used
    slice_level: bool  # False where each volume has one pose
    sd: np.ndarray | None = None  # (volumes, slices, 6)
    misfit: np.ndarray | None = None  # (volumes, slices): residual to the template, over a quiet slice's
    volume_level_poses: np.ndarray | None = None  # (volumes, 6): the fit that slice tracking is set against
    t1w_from_boldref: np.ndarray | None = None  # from the methods that match slices to the T1w
    evidence: Evidence | None = None
    notes: tuple[str, ...] = ()  # fallbacks, in words for the user

    @property
    def boldref_from_scanner(self) -> np.ndarray:
        """(volumes, slices, 4, 4)"""
        return matrix_from_pose(self.poses, self.centre)
