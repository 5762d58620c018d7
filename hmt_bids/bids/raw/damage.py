"""Voxels and volumes that cannot be taken at face value: not finite, or without signal."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.bids.headers import MIN_VOLUMES
from hmt_bids.core.kept import KeptVolumes, list_volumes
from hmt_bids.core.notes import Code, Note, warn
from hmt_bids.numerics.threads import in_threads

_VALUES_SAMPLED, _MOST_VALUES_SAMPLED = 30_000, 40e6  # of each volume, and of a run
#: A volume shows no head if it is this dim, as a share of the usual level, or this unlike the usual picture, as a
#: share of the usual correlation. Between the two it takes both.
_DARK, _DIM, _UNLIKE, _HARDLY_LIKE = 0.15, 0.5, 0.2, 0.7


@dataclass(frozen=True, eq=False)
class Damage:
    kept: KeptVolumes
    non_finite_voxels: int
    empty_slices: int  # those of the volumes that were left out too
    wrapped_voxels: int
    notes: tuple[Note, ...]

    @property
    def counts(self) -> dict[str, int]:
        return {
            "non_finite_voxels": self.non_finite_voxels,
            "empty_slices": self.empty_slices,
            "empty_volumes": int((~self.kept.mask).sum()),
            "wrapped_voxels": self.wrapped_voxels,
        }


def describe(has_signal: np.ndarray, usable: np.ndarray, non_finite: int) -> list[Note]:
    notes: list[Note] = []
    if non_finite:
        warn(
            notes,
            Code.NOT_FINITE,
            f"{non_finite:,} voxel values were NaN or infinite, and were replaced by the voxel's mean.",
        )
    if not has_signal.all():
        warn(
            notes,
            Code.EMPTY_VOLUMES,
            f"No signal in {list_volumes(~has_signal)}, as in noise scans or lost data. Such volumes take no part in "
            "tracking, confounds, quality or statistics, and the corrected series has the reference image in their "
            "place.",
        )
    if slices := np.count_nonzero(~usable[has_signal]):
        warn(notes, Code.EMPTY_SLICES, f"{slices:,} slices hold no data and were left out.")
    return notes


def sample_of(data: np.ndarray) -> np.ndarray:
    """(volume, k, j, i), thinned within the slices."""
    thinning = max(data[..., 0].size / _VALUES_SAMPLED, data.size / _MOST_VALUES_SAMPLED)
    step = max(1, round(np.sqrt(thinning)))
    return data.T[:, :, ::step, ::step].copy()


def levels_of(sample: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(volumes,): the level of the tissue wherever it lies, or NaN.

    A sum, or a mean within a fixed mask, would also change when the head turns or leaves the field of view.
    """
    return np.array(in_threads(lambda n: _tissue_level(sample[n][usable[n]]), range(len(sample))))


def volumes_with_signal(sample: np.ndarray, usable: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """False for a volume that is blank, constant or noise alone."""
    rows = sample.reshape(len(sample), -1)
    found = np.isfinite(levels) & (rows.min(axis=1) < rows.max(axis=1))
    if found.sum() < MIN_VOLUMES:
        return found
    structure = np.array(
        [_likeness(volume[ok][1:], volume[ok][:-1]) for volume, ok in zip(sample, usable, strict=True)]
    )
    found &= (structure > _UNLIKE * np.sort(structure[found])[-MIN_VOLUMES]) | (usable.sum(axis=1) < 2)
    if found.sum() < MIN_VOLUMES:
        return found
    # Noise may fill most of the file, and the very brightest volumes may be dummy scans.
    bright = found & (levels >= _DIM * np.sort(levels[found])[-MIN_VOLUMES])
    some = np.flatnonzero(bright)[:: 1 + bright.sum() // 15]
    usual = np.median(sample[some], axis=0)
    likeness = np.zeros(len(sample))
    for index in np.flatnonzero(found):
        likeness[index] = _likeness(sample[index][usable[index]], usual[usable[index]])
    level, likeness = levels / np.median(levels[bright]), likeness / (np.median(likeness[bright]) + 1e-30)
    return found & (level > _DARK) & (likeness > _UNLIKE) & ((level > _DIM) | (likeness > _HARDLY_LIKE))


def repair(data: np.ndarray) -> tuple[np.ndarray, int]:
    """Make a series (i, j, k, volume) finite in place. Returns which (volumes, slices) hold data, and the count."""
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
    return usable, int(non_finite)


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    """Their correlation. Between neighbouring slices, it is high for a head and none for noise."""
    if not first.size:
        return 0.0
    first, second = (first - first.mean()).ravel(), (second - second.mean()).ravel()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))


def _tissue_level(slices: np.ndarray) -> float:
    """The mean of the middle half of the values above the background."""
    values = np.sort(slices, axis=None)
    if not values.size:
        return np.nan
    tissue = values[np.searchsorted(values, 0.25 * values[int(0.98 * values.size)]) :]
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
