"""The brain in compact regions, which can be smoothed one by one and need not be in memory together."""

import numpy as np

from hmt_bids.core.geometry import FWHM_PER_SIGMA, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.voxels import CHUNK_VALUES

#: Small enough that a region's arrays stay near the processor, and that every thread gets some.
MAX_REGION_VOXELS = 4000

_VOLUMES_AT_ONCE = 32


def split_brain(mask: Volume, n_volumes: int) -> list[np.ndarray]:
    """Voxel indices (n, 3) of each region, from halving the brain again and again across its longest side."""
    sizes = voxel_sizes(mask.affine)
    limit = max(min(MAX_REGION_VOXELS, CHUNK_VALUES / n_volumes), 200)

    def halve(voxels: np.ndarray) -> list[np.ndarray]:
        if len(voxels) <= limit:
            return [voxels]
        order = np.argsort(voxels[:, np.argmax(voxels.std(axis=0) * sizes)], kind="stable")
        return [part for half in np.array_split(voxels[order], 2) for part in halve(half)]

    return halve(np.argwhere(mask.data))


def percent_signal(series: np.ndarray, mask: Volume, voxels: np.ndarray, fwhm_mm: float) -> np.ndarray:
    """Time courses (volumes, voxels) in percent of their means, smoothed within the mask."""
    values = _smoothed(series, mask, voxels, fwhm_mm).astype(np.float64)
    mean = values.mean(axis=0)
    values -= mean
    values *= np.divide(100.0, mean, out=np.zeros_like(mean), where=mean > 0)
    return values


def _smoothed(series: np.ndarray, mask: Volume, voxels: np.ndarray, fwhm_mm: float) -> np.ndarray:
    if fwhm_mm == 0:
        return series[tuple(voxels.T)].T
    first, last = voxels.min(axis=0), voxels.max(axis=0)
    sds = fwhm_mm / FWHM_PER_SIGMA / voxel_sizes(mask.affine)
    box, (along_i, along_j, along_k) = zip(*map(_gaussian, first, last, sds, series.shape[:3]), strict=True)
    inside = mask.data[box].T.astype(np.float32)
    i, j, k = (voxels - first).T
    result = np.empty((series.shape[3], len(voxels)), dtype=np.float32)
    for start in range(0, len(result), _VOLUMES_AT_ONCE):
        batch = slice(start, start + _VOLUMES_AT_ONCE)
        block = series[(*box, batch)].T * inside
        n, _, rows, columns = block.shape
        block = along_k @ block.reshape(n, -1, rows * columns)
        block = (block.reshape(-1, columns) @ along_i.T).reshape(n, len(along_k), rows, -1)
        result[batch] = (along_j @ block)[:, k, j, i]
    return result


def _gaussian(first: int, last: int, sd: float, size: int) -> tuple[slice, np.ndarray]:
    """The stretch of an axis that smoothing reads, and the matrix from it to ``first`` ... ``last``."""
    reach = int(4 * sd + 0.5)
    source = slice(max(first - reach, 0), min(last + reach + 1, size))
    distances = np.arange(first, last + 1)[:, None] - np.arange(source.start, source.stop)
    weights = np.exp(-0.5 * (distances / sd) ** 2) * (np.abs(distances) <= reach)
    # Every voxel is divided by its own mean afterwards, so the weights need not sum to 1.
    return source, weights.astype(np.float32)
