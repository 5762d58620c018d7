"""A series as the mean signals of small blocks of the brain, which is the scale that reaches a result."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.threads import in_threads

_CELL_MM, _PARCEL_MM = 6.5, 18.0


@dataclass(frozen=True, eq=False)
class Cells:
    """In the order of their parcels, each of which is as large as an atlas's region."""

    percent: np.ndarray  # (volumes, cells): the change from the cell's mean
    parcel_starts: np.ndarray  # (parcels,)

    @classmethod
    def of(cls, series: np.ndarray, mask: Volume) -> "Cells":
        sizes, voxels = voxel_sizes(mask.affine), np.argwhere(mask.data)
        per_cell = np.maximum(np.rint(_CELL_MM / sizes), 1).astype(int)
        cells = voxels // per_cell
        parcels = ((cells + 0.5) * per_cell * sizes // _PARCEL_MM).astype(int)
        parcel, cell = (np.ravel_multi_index(each.T, each.max(axis=0) + 1) for each in (parcels, cells))
        order = np.lexsort((cell, parcel))
        starts, flat = _starts(cell[order]), np.ravel_multi_index(voxels[order].T, mask.data.shape, order="F")
        counts = np.diff(starts, append=len(order))
        filled = counts >= counts.max() / 2

        def means_in(volume: np.ndarray) -> np.ndarray:
            return (np.add.reduceat(volume.ravel()[flat], starts) / counts)[filled].astype(np.float32)

        means = np.array(in_threads(means_in, list(series.T)))
        usual = means.mean(axis=0, dtype=float).astype(np.float32)
        means -= usual
        means *= 100 / (np.maximum(usual, np.abs(np.median(usual)) / 2) + 1e-30)
        return cls(means, _starts(parcel[order][starts][filled]))

    def in_parcels(self, values: np.ndarray) -> np.ndarray:
        """(n, parcels) from (n, cells), without the parcels that the brain hardly enters."""
        counts = np.diff(self.parcel_starts, append=values.shape[1])
        return (np.add.reduceat(values, self.parcel_starts, axis=1) / counts)[:, counts > counts.max() / 4]


def _starts(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(labels, prepend=-1))
