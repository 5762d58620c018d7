"""Where the head and the brain are in an EPI image."""

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.separable import gaussian, squared_distances

_BIAS_SIGMA_MM = 12.0


def tissue_level(image: np.ndarray) -> float:
    """The typical intensity of tissue: the median of the brighter of two classes."""
    values = image[::2, ::2].ravel()
    values = np.minimum(values, np.percentile(values, 99.5))
    threshold = values.mean()
    for _ in range(10):
        bright = values > threshold
        if not bright.any():
            return float(threshold)
        threshold = 0.4 * np.median(values[bright])
    return float(threshold / 0.4)


def dilated(mask: np.ndarray, affine: np.ndarray, distance_mm: float) -> np.ndarray:
    """The voxels within a distance of the mask."""
    limit = distance_mm * (1 + 1e-6)  # so that rounding does not decide on voxels at just that distance
    return squared_distances(mask, voxel_sizes(affine), limit) <= limit**2


def eroded(mask: np.ndarray, affine: np.ndarray, distance_mm: float) -> np.ndarray:
    """The voxels deeper in the mask than that. The grid's edge is no surface."""
    return ~dilated(~mask, affine, distance_mm)


def joined_to(seeds: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The seeds, and the parts of the mask that touch them."""
    if abs(mask.strides[0]) < abs(mask.strides[2]):  # labelling is much faster in the order of memory
        return joined_to(seeds.T, mask.T).T
    labels, count = ndimage.label(seeds | mask)
    seeded = np.zeros(count + 1, bool)
    seeded[labels[seeds]] = True
    return seeded[labels]


def _largest_part(mask: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask


def epi_brain_mask(volume: Volume) -> np.ndarray:
    """The largest bright body, with the scalp and eyes cut off at their thin bridges."""
    sizes = voxel_sizes(volume.affine)
    level = tissue_level(volume.data)
    tissue = (volume.data > 0.3 * level).astype(np.float32)
    signal, share = (
        gaussian(each, _BIAS_SIGMA_MM / sizes, truncate=2) for each in (volume.data * tissue, tissue)
    )
    # Many-channel coils leave the middle of the head at a fraction of the rim's brightness.
    bright = volume.data > 0.5 * np.maximum(signal / (share + 1e-6), 0.45 * level)
    depth_mm = max(6.0, 1.01 * sizes[:2].max())
    core = _largest_part(eroded(bright, volume.affine, depth_mm))
    if core.any():
        bright &= dilated(core, volume.affine, depth_mm + sizes[:2].max())
    within_slices = ndimage.generate_binary_structure(2, 1)[:, :, None]
    return ndimage.binary_fill_holes(_largest_part(bright), within_slices)
