"""Volumes without signal are taken out of a run when it is loaded, and put back when it is written.

All that lies between sees a run with uneven onsets, so such a volume cannot take part in anything.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.motion import SliceMotion, Status


@dataclass(frozen=True, eq=False)
class KeptVolumes:
    mask: np.ndarray  # (stored volumes,) True for those that are kept

    @property
    def indices(self) -> np.ndarray:
        """The stored index of each kept volume."""
        return np.flatnonzero(self.mask)

    def select(self, data: np.ndarray) -> np.ndarray:
        """The kept volumes of (i, j, k, volume), moved together in place."""
        for place, number in enumerate(self.indices):
            if place != number:
                data[..., place] = data[..., number]
        return data[..., : self.mask.sum()]

    def select_onsets(self, stored: Acquisition) -> Acquisition:
        return replace(stored, volume_onsets_s=stored.volume_onsets_s[self.mask])

    def kept_count(self, stored: int) -> int:
        """How many of the first stored volumes are kept."""
        return int(self.mask[:stored].sum())

    def stored_count(self, kept: int) -> int:
        """How many stored volumes it takes to hold the first kept ones."""
        return int(self.indices[kept - 1]) + 1 if kept else 0

    def restore_by_repeating(self, values: np.ndarray) -> np.ndarray:
        """(stored volumes, ...), in which a volume that was left out repeats the one before, else the one after."""
        return values[np.maximum(np.cumsum(self.mask) - 1, 0)]

    def restore_with(self, values: np.ndarray, filler: float | np.ndarray) -> np.ndarray:
        """(stored volumes, ...)"""
        result = self.restore_by_repeating(values)
        result[~self.mask] = filler
        return result

    def restore_in_stream(self, volumes: Iterable[np.ndarray], filler: np.ndarray) -> Iterator[np.ndarray]:
        volumes = iter(volumes)
        return (next(volumes) if kept else filler for kept in self.mask)

    def restore_motion(self, motion: SliceMotion) -> SliceMotion:
        """What the slice table holds, for every stored volume."""
        return SliceMotion(
            poses=self.restore_by_repeating(motion.poses),
            centre=motion.centre,
            status=self.restore_with(motion.status, Status.INTERPOLATED),
            method=motion.method,
            slice_level=motion.slice_level,
            sd=None if motion.sd is None else self.restore_with(motion.sd, np.nan),
        )


def list_volumes(chosen: np.ndarray) -> str:
    """Such as "volumes 3, 40-42 (from 0)"."""
    starts, stops = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).T
    spans = [
        f"{start}-{stop - 1}" if stop > start + 1 else str(start)
        for start, stop in zip(starts, stops, strict=True)
    ]
    more = f" and more, {chosen.sum()} in all" if spans[8:] else ""
    return f"volume{'s' * int(chosen.sum() > 1)} {', '.join(spans[:8])}{more} (from 0)"
