"""Maps: one value for each voxel of the boldref's grid, and of a margin beyond its slab.

A map is indexed (slices + 2 MARGIN, rows, columns).
"""

from collections.abc import Callable
from functools import reduce
from operator import iadd

import numpy as np

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Series
from hmt_bids.numerics.compiled import inlined
from hmt_bids.numerics.separable import gaussian
from hmt_bids.numerics.simd import Lanes, clip, integers
from hmt_bids.numerics.threads import in_threads

MARGIN = 4  # slices kept beyond each end of the slab, for tissue that moves into view


def map_shape(series: Series) -> tuple[int, int, int]:
    columns, rows, slices = series.data.shape[:3]
    return slices + 2 * MARGIN, rows, columns


@inlined
def nearest(shape: tuple[int, int, int], x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """The flat index of the closest voxel in a map."""
    i, j = integers(clip(x + 0.5, 0, shape[2] - 1)), integers(clip(y + 0.5, 0, shape[1] - 1))
    k = integers(clip(z + (MARGIN + 0.5), 0, shape[0] - 1))
    return (k * shape[1] + j) * shape[2] + i


def sum_into_maps(
    add: Callable[[int, np.ndarray], None],
    volumes: np.ndarray,
    series: Series,
    sigma_mm: float,
    count: int = 3,
) -> np.ndarray:
    """Smoothed maps, to which ``add(volume, sums)`` has added for each volume. ``sums`` is (voxels, count)."""
    shape = map_shape(series)

    def gather(part: np.ndarray) -> np.ndarray:
        sums = np.zeros((np.prod(shape), count), np.float32)
        for volume in part:
            add(int(volume), sums)
        return sums

    # Always four parts, so that rounding does not depend on the number of threads.
    sums = reduce(iadd, in_threads(gather, np.array_split(volumes, 4))).T.reshape(count, *shape)
    sigma = sigma_mm / voxel_sizes(series.affine)[::-1]
    return np.array(in_threads(lambda each: gaussian(each, sigma, truncate=2.5), sums))
