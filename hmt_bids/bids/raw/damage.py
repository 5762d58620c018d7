"""Voxels and volumes that cannot be taken at face value: not finite, empty, or not yet in steady state."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.bids.headers import MIN_VOLUMES

_VOLUMES_FOR_STEADY_STATE = 50  # few enough that scanner drift stays well under the least excess
#: Unsaturated tissue is tens of percent brighter, while a 20° turn brightens a volume by up to 3% through
#: spin history. Once the first volume has shown a transient, its tail is followed further down.
_LEAST_EXCESS_OF_FIRST = 0.05
_LEAST_EXCESS_OF_TAIL = 0.015
_SD_PER_MAD = 1.4826


@dataclass(frozen=True)
class Damage:
    non_finite_voxels: int
    empty_slices: int
    empty_volumes: int

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if self.non_finite_voxels:
            notes.append(
                f"{self.non_finite_voxels:,} voxel values were NaN or infinite, and were replaced by the "
                "voxel's mean."
            )
        if self.empty_slices:
            whole = f", among them {self.empty_volumes:,} whole volumes," if self.empty_volumes else ""
            notes.append(f"{self.empty_slices:,} slices{whole} hold no data and were left out.")
        return tuple(notes)


def repair(data: np.ndarray) -> tuple[np.ndarray, Damage]:
    """Make a series (i, j, k, volume) finite in place, and tell which (volumes, slices) hold data."""
    usable = np.empty((data.shape[3], data.shape[2]), dtype=bool)
    non_finite = 0
    for index, volume in enumerate(data.T):
        finite = np.isfinite(volume)
        non_finite += finite.size - np.count_nonzero(finite)
        usable[index] = (finite & (volume != 0)).any(axis=(1, 2))
    if non_finite:
        typical = _typical_volume(data, usable)
        for volume in data.T:
            np.copyto(volume, typical, where=~np.isfinite(volume))
    return usable, Damage(int(non_finite), int((~usable).sum()), int((~usable.any(axis=1)).sum()))


def count_dummy_scans(data: np.ndarray, usable: np.ndarray) -> int:
    """How many volumes at the start are brighter than the steady state.

    Brightness is the level of the tissue wherever it lies. A sum, or a mean within a fixed mask, would also
    change when the head turns or leaves the field of view.
    """
    first = data.T[:_VOLUMES_FOR_STEADY_STATE]
    levels = np.array([_tissue_level(volume[ok]) for volume, ok in zip(first, usable, strict=False)])
    most = min(len(levels) // 2, data.shape[3] - MIN_VOLUMES)
    if np.isnan(levels[most:]).all():
        return 0
    steady = np.nanmedian(levels[most:])
    spread = _SD_PER_MAD * np.nanmedian(np.abs(levels[most:] - steady))
    count = 0
    for index, level in enumerate(levels[:most]):
        least_excess = _LEAST_EXCESS_OF_TAIL if count else _LEAST_EXCESS_OF_FIRST
        if level - steady <= max(least_excess * abs(steady), 4 * spread):
            break
        if not np.isnan(level):  # an empty volume says nothing either way
            count = index + 1
    return count


def _tissue_level(slices: np.ndarray) -> float:
    """The mean of the middle half of the values above the background."""
    values = np.sort(slices.ravel()[:: 1 + 2 * (slices.size // 200_000)])
    if not values.size:
        return np.nan
    tissue = values[values >= 0.25 * values[int(0.98 * values.size)]]
    quarter = tissue.size // 4
    return float(tissue[quarter : tissue.size - quarter].mean()) if tissue.size else np.nan


def _typical_volume(data: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Each voxel's mean over time, (k, j, i). One that is never finite takes its neighbours' mean, else 0."""
    from scipy.ndimage import correlate

    total, count = np.zeros(data.T.shape[1:]), np.zeros(data.T.shape[1:])
    for volume, ok in zip(data.T, usable, strict=True):
        counts = np.isfinite(volume) & ok[:, None, None]
        total += np.where(counts, volume, 0)
        count += counts
    in_plane = np.ones((1, 3, 3))
    around = correlate(total, in_plane) / np.maximum(correlate(count, in_plane), 1)
    return np.where(count > 0, total / np.maximum(count, 1), around).astype(np.float32)
