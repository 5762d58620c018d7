"""Images in memory. Arrays are indexed (i, j, k[, volume]) as in NIfTI, and an affine is world_from_voxel."""

from dataclasses import dataclass

import numpy as np
from isal.isal_zlib import crc32

from hmt_bids.core.acquisition import Acquisition


@dataclass(frozen=True, eq=False)
class Volume:
    data: np.ndarray  # (i, j, k)
    affine: np.ndarray


@dataclass(frozen=True, eq=False)
class Series:
    """A run, with its slices along k.

    ``data`` is finite float32 in Fortran order, so that ``data.T`` is the (volume, slice, row, column)
    array that the kernels read without a copy. Volumes without signal are not in it: see ``kept``.
    """

    data: np.ndarray  # (i, j, k, volume)
    affine: np.ndarray
    acquisition: Acquisition
    usable: np.ndarray  # (volumes, slices): False where a slice holds no data
    dummy_scans: int = 0  # leading volumes that are not in steady state

    def checksum(self) -> int:
        """Tells this series from another echo of its run."""
        return crc32(np.ascontiguousarray(self.data.T).data)
