"""Looking up, shrinking and flattening whole volumes, to prepare them for registration."""

import numpy as np
from scipy import ndimage

from hmt_bids.geometry import transform, voxel_sizes
from hmt_bids.images import Volume
from hmt_bids.registration.masks import tissue_level

FWHM_PER_SIGMA = 2.3548


def sample(volume: Volume, points: np.ndarray, order: int = 1) -> np.ndarray:
    """Float32 values at world points (..., 3). They fall to zero within a voxel outside the grid."""
    indices = np.moveaxis(transform(np.linalg.inv(volume.affine), points), -1, 0)
    return ndimage.map_coordinates(volume.data, indices, np.float32, order, mode="grid-constant")


def resampled(volume: Volume, shape: tuple[int, ...], affine: np.ndarray, extend: bool = False) -> Volume:
    """The volume on another grid, by trilinear interpolation. Outside it is zero, or extends its edge."""
    mode = "nearest" if extend else "grid-constant"
    matrix = np.linalg.solve(volume.affine, affine)[:3]
    data = ndimage.affine_transform(
        volume.data, matrix, output_shape=shape, output=np.float32, order=1, mode=mode
    )
    return Volume(data, affine)


def smoothed(volume: Volume, fwhm_mm: float | np.ndarray) -> Volume:
    """The volume under a Gaussian of one width, or of one along each of its axes."""
    sigmas = fwhm_mm / FWHM_PER_SIGMA / voxel_sizes(volume.affine)
    return Volume(ndimage.gaussian_filter(volume.data, sigmas, output=np.float32, truncate=3), volume.affine)


def coarsened(volume: Volume, spacing_mm: float) -> Volume:
    """The volume with voxels of ``spacing_mm`` along the axes where they were clearly smaller.

    Each new voxel is the mean of the old ones that it covers, and the centre of the grid stays in place.
    """
    data, affine = volume.data, volume.affine.copy()
    for axis, size in enumerate(voxel_sizes(affine)):
        if (step := spacing_mm / size) < 1.1:
            continue
        count = max(1, round(data.shape[axis] / step))
        first = (data.shape[axis] - 1 - step * (count - 1)) / 2
        data = _box_means(data, axis, first + step * np.arange(count), step)
        affine[:3, 3] += first * affine[:3, axis]
        affine[:3, axis] *= step
    return Volume(data.astype(np.float32, copy=False), affine)


def _box_means(data: np.ndarray, axis: int, centres: np.ndarray, width: float) -> np.ndarray:
    # Plane by plane, because a matrix product would round differently with the number of threads.
    planes = np.moveaxis(data, axis, 0)
    means = np.zeros_like(planes, np.float32, shape=(len(centres), *planes.shape[1:]))
    for mean, centre in zip(means, centres, strict=True):
        overlaps = np.clip((width + 1) / 2 - np.abs(np.arange(len(planes)) - centre), 0, 1)
        for index in np.flatnonzero(overlaps):
            mean += np.float32(overlaps[index] / overlaps.sum()) * planes[index]
    return np.moveaxis(means, 0, axis)


def box_around(mask: np.ndarray, affine: np.ndarray, margin_mm: float) -> tuple[slice, ...]:
    """The part of the grid that holds the mask and a margin."""
    (tight,) = ndimage.find_objects(mask.view(np.uint8))
    margins = np.ceil(margin_mm / voxel_sizes(affine)).astype(int)
    return tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(tight, margins, strict=True))


def cropped(volume: Volume, box: tuple[slice, ...]) -> Volume:
    affine = volume.affine.copy()
    affine[:3, 3] = transform(affine, np.array([side.start for side in box]))
    return Volume(volume.data[box], affine)


def dilated(mask: np.ndarray, affine: np.ndarray, distance_mm: float) -> np.ndarray:
    """The voxels within a distance of the mask."""
    if not mask.any():
        return mask
    return ndimage.distance_transform_edt(~mask, voxel_sizes(affine)) <= distance_mm


def foreground(data: np.ndarray) -> np.ndarray:
    """Voxels that are clearly brighter than air, however strong the shading."""
    return data > 0.3 * tissue_level(data)


def shading(volume: Volume, mask: np.ndarray, fwhm_mm: float) -> np.ndarray:
    """The local mean of the voxels in the mask, which tends to their overall mean far from it."""
    weights = Volume(mask.astype(np.float32), volume.affine)
    share, total = (
        smoothed(coarsened(image, fwhm_mm / 5), fwhm_mm)
        for image in (weights, Volume(volume.data * weights.data, volume.affine))
    )
    local_mean = (total.data + 1e-3 * volume.data[mask].mean()) / (share.data + 1e-3)
    return resampled(Volume(local_mean, share.affine), mask.shape, volume.affine, extend=True).data


def flattened(volume: Volume, fwhm_mm: float) -> Volume:
    """The volume without its slow changes of brightness, and with tissue at about 1."""
    return Volume(volume.data / shading(volume, foreground(volume.data), fwhm_mm), volume.affine)
