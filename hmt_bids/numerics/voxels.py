"""Time courses of a series' voxels, a few at a time, so that no second series is ever in memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from hmt_bids.numerics.threads import FEW_THREADS, in_threads

#: Values in one chunk: 8 MB in double precision.
CHUNK_VALUES = 1_000_000

Result = TypeVar("Result")


def map_voxels(
    function: Callable[[np.ndarray], Result], series: np.ndarray, mask: np.ndarray
) -> Iterator[Result]:
    """Apply a function to successive chunks (volumes, voxels) of the mask's voxels, in storage order."""
    n_volumes = series.shape[3]
    rows = series.T.reshape(n_volumes, -1)
    voxels = np.flatnonzero(mask.T)
    step = max(1, CHUNK_VALUES // n_volumes)
    chunks = [voxels[start : start + step] for start in range(0, len(voxels), step)]
    for start in range(0, len(chunks), FEW_THREADS):
        yield from in_threads(
            lambda chunk: function(rows.take(chunk, axis=1)), chunks[start : start + FEW_THREADS]
        )


def unmask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A map from values in the order of ``map_voxels``, zero outside the mask."""
    image = np.zeros(mask.shape, dtype=values.dtype, order="F")
    image.T[mask.T] = values
    return image
