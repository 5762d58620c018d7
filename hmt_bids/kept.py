"""Volumes without signal are taken out of a run when it is loaded, and put back when it is written.

All that lies between sees a run with uneven onsets, so such a volume cannot take part in anything.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hmt_bids.acquisition import Acquisition
from hmt_bids.motion import SliceMotion, Status


@dataclass(frozen=True, eq=False)
class KeptVolumes:
    mask: np.ndarray  # (stored volumes,) True for those that are kept

    @property
    def numbers(self) -> np.ndarray:
        """The stored index of each kept volume."""
        return np.flatnonzero(self.mask)

    def taken_from(self, data: np.ndarray) -> np.ndarray:
        """The kept volumes of (i, j, k, volume), moved together in place."""
        for place, number in enumerate(self.numbers):
            if place != number:
                data[..., place] = data[..., number]
        return data[..., : self.mask.sum()]

    def timed(self, stored: Acquisition) -> Acquisition:
        return replace(stored, volume_onsets_s=stored.volume_onsets_s[self.mask])

    def among_first(self, stored: int) -> int:
        """How many of the first stored volumes are kept."""
        return int(self.mask[:stored].sum())

    def up_to(self, kept: int) -> int:
        """How many stored volumes it takes to hold the first kept ones."""
        return int(self.numbers[kept - 1]) + 1 if kept else 0

    def held(self, values: np.ndarray) -> np.ndarray:
        """(stored volumes, ...), in which a volume that was left out repeats the one before, else the one after."""
        return values[np.maximum(np.cumsum(self.mask) - 1, 0)]

    def filled(self, values: np.ndarray, filler: float | np.ndarray) -> np.ndarray:
        """(stored volumes, ...)"""
        result = self.held(values)
        result[~self.mask] = filler
        return result

    def interleaved(self, volumes: Iterable[np.ndarray], filler: np.ndarray) -> Iterator[np.ndarray]:
        volumes = iter(volumes)
        return (next(volumes) if kept else filler for kept in self.mask)

    def stored_motion(self, motion: SliceMotion) -> SliceMotion:
        """What the slice table holds, for every stored volume."""
        return SliceMotion(
            poses=self.held(motion.poses),
            centre=motion.centre,
            status=self.filled(motion.status, Status.INTERPOLATED),
            method=motion.method,
            slice_level=motion.slice_level,
            sd=None if motion.sd is None else self.filled(motion.sd, np.nan),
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
