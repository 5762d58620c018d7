"""Looking up, shrinking and flattening whole volumes, to prepare them for registration."""

import numpy as np
from scipy import ndimage, sparse

from hmt_bids.core.geometry import FWHM_PER_SIGMA, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.separable import gaussian
from hmt_bids.numerics.threads import in_threads, spans
from hmt_bids.registration.masks import tissue_level


def sample(volume: Volume, points: np.ndarray, order: int = 1) -> np.ndarray:
    """Float32 values at world points (..., 3), trilinear or (order 0) nearest.

    They fall to zero within a voxel outside the grid.
    """
    image, matrix = _kernel_layout(volume), np.linalg.inv(volume.affine)
    listed = np.require(points.reshape(-1, 3), float, ("C", "W"))
    if order == 0:
        listed, matrix = np.rint(transform(matrix, listed)), np.eye(4)
    values = np.empty(len(listed), np.float32)
    in_threads(
        lambda span: _trilinear(image, matrix, listed[span], False, values[span]), spans(len(listed), 1)
    )
    return values.reshape(points.shape[:-1])


def resampled(volume: Volume, shape: tuple[int, ...], affine: np.ndarray, extend: bool = False) -> Volume:
    """The volume on another grid, by trilinear interpolation. Outside it is zero, or extends its edge."""
    image, matrix = _kernel_layout(volume), np.linalg.solve(volume.affine, affine)
    plane = np.ascontiguousarray(np.indices((*shape[:2], 1), float).T).reshape(-1, 3)
    values = np.empty((shape[2], len(plane)), np.float32)

    def fill(span: slice) -> None:
        for k in range(span.start, span.stop):
            at_plane = matrix.copy()
            at_plane[:, 3] += k * matrix[:, 2]
            _trilinear(image, at_plane, plane, extend, values[k])

    in_threads(fill, spans(shape[2], 1))
    return Volume(values.reshape(shape[::-1]).T, affine)


def in_view(volume: Volume, points: np.ndarray) -> np.ndarray:
    """Which world points (n, 3) lie inside the volume's outermost layer of voxels."""
    voxels = transform(np.linalg.inv(volume.affine), points)
    return ((voxels > 0.5) & (voxels < np.array(volume.data.shape) - 1.5)).all(axis=1)


def _kernel_layout(volume: Volume) -> np.ndarray:
    return np.require(volume.data.T, np.float32, ("C", "W"))


@inlined
def _neighbours(position: float, size: int) -> tuple[int, int, float, float]:
    """The two voxels around a position, the weight of the second, and the share that lies on the grid."""
    clamped = min(max(position, 0.0), size - 1.0) if position == position else 0.0
    lower = int(clamped)
    return lower, min(lower + 1, size - 1), clamped - lower, max(0.0, 1.0 - abs(position - clamped))


@kernel
def _trilinear(image: np.ndarray, m: np.ndarray, points: np.ndarray, extend: bool, out: np.ndarray) -> None:
    """``image`` is indexed (k, j, i), and ``m`` takes the points to (i, j, k)."""
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        i0, i1, fx, on_x = _neighbours(m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3], image.shape[2])
        j0, j1, fy, on_y = _neighbours(m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3], image.shape[1])
        k0, k1, fz, on_z = _neighbours(m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3], image.shape[0])
        a = image[k0, j0, i0] + fx * (image[k0, j0, i1] - image[k0, j0, i0])
        b = image[k0, j1, i0] + fx * (image[k0, j1, i1] - image[k0, j1, i0])
        c = image[k1, j0, i0] + fx * (image[k1, j0, i1] - image[k1, j0, i0])
        d = image[k1, j1, i0] + fx * (image[k1, j1, i1] - image[k1, j1, i0])
        a, c = a + fy * (b - a), c + fy * (d - c)
        out[n] = (a + fz * (c - a)) * (1.0 if extend else on_x * on_y * on_z)


def smoothed(volume: Volume, fwhm_mm: float | np.ndarray) -> Volume:
    """The volume under a Gaussian of one width, or of one along each of its axes."""
    sigmas = fwhm_mm / FWHM_PER_SIGMA / voxel_sizes(volume.affine)
    data = gaussian(np.asfortranarray(volume.data), sigmas, truncate=3)
    return Volume(data, volume.affine)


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
    # The mean of evenly spaced linear look-ups in each box, which shifts nothing whatever its width.
    looks = int(np.ceil(width - 1e-3))
    positions = centres[:, None] + width * ((np.arange(looks) + 0.5) / looks - 0.5)
    distances = np.abs(np.clip(positions, 0, data.shape[axis] - 1)[..., None] - np.arange(data.shape[axis]))
    weights = sparse.csr_array(np.maximum(1 - distances, 0).mean(axis=1), dtype=np.float32)
    means = np.empty((*data.shape[:axis], len(centres), *data.shape[axis + 1 :]), np.float32, order="F")
    # Plane by plane, which stays in the cache and never copies the whole image.
    across = 1 if axis == 2 else 2
    for source, target in zip(*(np.moveaxis(a, (across, axis), (0, 1)) for a in (data, means)), strict=True):
        target[:] = weights @ source
    return means


def box_around(mask: np.ndarray, affine: np.ndarray, margin_mm: float) -> tuple[slice, ...]:
    """The part of the grid that holds the mask and a margin."""
    (tight,) = ndimage.find_objects(mask.view(np.uint8))
    margins = np.ceil(margin_mm / voxel_sizes(affine)).astype(int)
    return tuple(slice(max(s.start - m, 0), s.stop + m) for s, m in zip(tight, margins, strict=True))


def cropped(volume: Volume, box: tuple[slice, ...]) -> Volume:
    affine = volume.affine.copy()
    affine[:3, 3] = transform(affine, np.array([side.start for side in box]))
    return Volume(volume.data[box], affine)


def foreground(data: np.ndarray) -> np.ndarray:
    """Voxels that are clearly brighter than air, however strong the bias field."""
    return data > 0.3 * tissue_level(data)


def bias_field(volume: Volume, mask: np.ndarray, fwhm_mm: float) -> np.ndarray:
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
    return Volume(volume.data / bias_field(volume, foreground(volume.data), fwhm_mm), volume.affine)
