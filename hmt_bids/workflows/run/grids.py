"""The grids that a run's results are written on: the raw file's own, and those of other spaces."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hmt_bids.bids.derivatives import writers
from hmt_bids.bids.headers import Storage
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Note
from hmt_bids.numerics.threads import thread_count

if TYPE_CHECKING:
    from hmt_bids.anatomy.spaces import Space


@dataclass(frozen=True, eq=False)
class OutputGrid:
    """Takes arrays from the boldref's grid to one output space, and writes them there."""

    brain: Volume  # the run's mask, on the boldref's grid
    storage: Storage
    space: Space | None = None  # None is native space
    notes: tuple[Note, ...] = ()  # on the warp to it

    @property
    def name(self) -> str:
        return self.space.name if self.space else "native"

    @property
    def affine(self) -> np.ndarray:
        return self.space.affine if self.space else self.brain.affine

    @property
    def points(self) -> np.ndarray | None:
        return self.space.points if self.space else None

    @cached_property
    def mask(self) -> np.ndarray:
        return self.space.resample_mask(self.brain) if self.space else self.brain.data

    def resample(self, data: np.ndarray) -> np.ndarray:
        """A map on this grid, from its values in the brain, so that the zeros outside do not dilute it."""
        if self.space is None:
            return data
        return self.space.resample(Volume(data, self.brain.affine), within=self.brain.data) * self.mask

    def whole(self, image: Volume) -> np.ndarray:
        """An image of the whole head on this grid."""
        return self.space.resample(image) if self.space else image.data

    def from_stored(self, data: np.ndarray) -> np.ndarray:
        return data if self.space else self.storage.from_stored(data)

    def save(self, path: Path, data: np.ndarray, sidecar: writers.Metadata) -> None:
        writers.write_array(path, self._as_stored(data), self._file_grid, sidecar)

    def save_stack(self, path: Path, volumes: np.ndarray, sidecar: writers.Metadata) -> None:
        """Maps (n, i, j, k) as one 4D image."""
        writers.write_series(path, map(self._as_stored, volumes), self._file_grid, len(volumes), 1.0, sidecar)

    def save_series(
        self, path: Path, volumes: Iterable[np.ndarray], acquisition: Acquisition, sidecar: writers.Metadata
    ) -> None:
        writers.write_series(
            path,
            map(self._as_stored, volumes),
            self._file_grid,
            acquisition.n_volumes,
            acquisition.repetition_time_s,
            sidecar,
            threads=thread_count(),
        )

    def _as_stored(self, data: np.ndarray) -> np.ndarray:
        return data if self.space else self.storage.to_stored(data)

    @property
    def _file_grid(self) -> writers.FileGrid:
        if self.space:
            return writers.FileGrid.in_space(self.mask.shape, self.affine, self.name)
        return writers.FileGrid.of_file(self.storage)
