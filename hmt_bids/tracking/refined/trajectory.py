"""The tracker's unknowns, with their units and their level stated."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import MM_AND_DEGREE

Level = Literal["volume", "excitation"]
#: A mean change of the poses that is about their own uncertainty, so that another step is not worth its time.
SETTLED_MM_DEG = 0.04


@dataclass(frozen=True, eq=False)
class Trajectory:
    mm_deg: np.ndarray  # (n, 6), in time order
    level: Level  # what each row is the pose of

    @property
    def poses(self) -> np.ndarray:
        """(n, 6), in millimetres and radians."""
        return self.mm_deg * MM_AND_DEGREE

    def moved_by(self, mm_deg: np.ndarray) -> "Trajectory":
        return replace(self, mm_deg=self.mm_deg + mm_deg)

    def mean_change_from(self, other: "Trajectory") -> float:
        """In millimetres and degrees. One of another level is infinitely far."""
        if other.level != self.level:
            return np.inf
        return float(np.abs(self.mm_deg - other.mm_deg).mean())

    def by_excitation(self, acquisition: Acquisition) -> "Trajectory":
        """From one of volumes, with each volume's pose at all its excitations."""
        return Trajectory(np.repeat(self.mm_deg, len(acquisition.groups), axis=0), "excitation")

    def times_s(self, acquisition: Acquisition) -> np.ndarray:
        return acquisition.volume_onsets_s if self.level == "volume" else acquisition.excitation_times_s

    def per_slice(self, values: np.ndarray, acquisition: Acquisition) -> np.ndarray:
        """(volumes, slices, ...), from values (n, ...) that go with the rows."""
        if self.level == "volume":
            return np.repeat(values[:, None], acquisition.n_slices, axis=1)
        return acquisition.per_slice(values)
