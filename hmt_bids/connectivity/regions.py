"""An atlas's regions on one of a run's grids: how much of each the run covers, and their mean signals."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume

#: Of a region, by the run's brain mask, as in XCP-D.
LEAST_COVERAGE = 0.5
_NEAR_MM = 5


@dataclass(frozen=True, eq=False)
class Atlas:
    name: str
    regions: Volume  # 0 is none, and n is ``names[n - 1]``
    names: tuple[str, ...]

    @property
    def digest(self) -> str:
        """Of its regions, however its file is stored."""
        content = self.regions.data.tobytes() + (self.regions.affine.round(3) + 0.0).tobytes()
        return hashlib.sha256(content).hexdigest()[:16]

    @property
    def centres_mm(self) -> np.ndarray:
        """(regions, 3), and NaN for a region of the table that the image lacks."""
        own, points = self.members()
        count = len(self.names)
        with np.errstate(invalid="ignore"):
            return np.array(
                [np.bincount(own, axis, count) / np.bincount(own, minlength=count) for axis in points.T]
            ).T

    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each labelled voxel: its region, from 0, and its place (n, 3)."""
        labelled = np.argwhere(self.regions.data)
        return self.regions.data[tuple(labelled.T)] - 1, transform(self.regions.affine, labelled)

    def names_at(self, points: np.ndarray) -> list[str | None]:
        """Of the region at each point (n, 3), or else of the nearest within ``_NEAR_MM``."""
        steps = np.argwhere(np.ones((2 * _NEAR_MM + 1,) * 3)) - _NEAR_MM
        lengths = np.linalg.norm(steps, axis=1)
        steps = steps[np.argsort(lengths, kind="stable")][: np.count_nonzero(lengths <= _NEAR_MM)]
        labels = _nearest(self.regions, (points[:, None] + steps).reshape(-1, 3)).reshape(-1, len(steps))
        return [self.names[row[row > 0][0] - 1] if row.any() else None for row in labels]


@dataclass(frozen=True, eq=False)
class Regions:
    atlas_name: str
    names: tuple[str, ...]
    centres_mm: np.ndarray  # (regions, 3)
    coverage: np.ndarray  # (regions,)
    voxels: tuple[np.ndarray, ...]  # of the grid, in the brain and in a region
    members: np.ndarray  # the region of each, from 0

    @classmethod
    def of(cls, atlas: Atlas, brain: Volume) -> "Regions":
        """Coverage is counted on the atlas's own voxels, since a region may reach beyond the grid."""
        count, (own, points) = len(atlas.names), atlas.members()
        sizes = np.bincount(own, minlength=count)
        voxels = np.argwhere(brain.data)
        labels = _nearest(atlas.regions, transform(brain.affine, voxels))
        members = labels[labels > 0] - 1
        coverage = np.bincount(own, _nearest(brain, points), count) / np.maximum(sizes, 1)
        coverage *= np.bincount(members, minlength=count) > 0
        return cls(atlas.name, atlas.names, atlas.centres_mm, coverage, tuple(voxels[labels > 0].T), members)

    def means(self, volumes: Iterable[np.ndarray]) -> np.ndarray:
        """(volumes, regions)"""
        return self.means_of_values(volume[self.voxels] for volume in volumes)

    def means_of_values(self, values: Iterable[np.ndarray]) -> np.ndarray:
        """The same from each volume's values in ``voxels`` alone."""
        counts = np.maximum(np.bincount(self.members, minlength=len(self.names)), 1)
        return np.array([np.bincount(self.members, each, len(counts)) / counts for each in values])

    @property
    def covered(self) -> np.ndarray:
        return self.coverage >= LEAST_COVERAGE


def correlations(signals: np.ndarray) -> np.ndarray:
    """Pearson's, of signals (volumes, regions). NaN for a signal that is flat or unknown."""
    with np.errstate(invalid="ignore", divide="ignore"):
        varies = np.ptp(signals, axis=0) > 1e-9 * np.abs(signals[0])
        return np.atleast_2d(np.corrcoef(np.where(varies, signals, np.nan), rowvar=False))


def _nearest(volume: Volume, points: np.ndarray) -> np.ndarray:
    """0 outside. Half-way between two voxels it is always the later, as in nilearn."""
    at = np.floor(transform(np.linalg.inv(volume.affine), points) + 0.5 + 1e-6).astype(int)
    inside = ((at >= 0) & (at < volume.data.shape)).all(axis=1)
    return volume.data[tuple((at * inside[:, None]).T)] * inside
