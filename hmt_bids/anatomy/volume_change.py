"""How much a warp swells or squeezes each place, and keeping it from doing so to a lesion."""

import numpy as np
from scipy import fft

from hmt_bids.core.geometry import grid_points, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import sample

_ROUNDS = 8


def jacobian(field: Volume) -> np.ndarray:
    """The volume that each voxel takes up once displaced. The field's grid is upright."""
    rows = np.gradient(field.data, *voxel_sizes(field.affine).tolist(), axis=(0, 1, 2))
    for axis, row in enumerate(rows):
        row[..., axis] += 1
    return (rows[0] * np.cross(rows[1], rows[2])).sum(axis=-1)


def displaced_points(field: Volume) -> np.ndarray:
    return grid_points(field.data.shape[:3], field.affine) + field.data


def keeping_volume(field: Volume, lesion: Volume, brain: Volume) -> Volume:
    """The field, changed as little as gives the lesion the brain's mean Jacobian. It points into both masks.

    Leaving a lesion out of the cost is not enough: the match of the tissue around it still squeezes it.
    """
    sizes = voxel_sizes(field.affine)
    for _ in range(_ROUNDS):
        points, change = displaced_points(field), jacobian(field)
        wanted = np.average(change, weights=sample(brain, points))
        excess = np.clip((change - wanted) / wanted, -0.5, 0.5) * sample(lesion, points)
        field = Volume(field.data - _with_divergence(excess, sizes), field.affine)
    return field


def _with_divergence(source: np.ndarray, sizes_mm: np.ndarray) -> np.ndarray:
    """The smallest displacements (i, j, k, 3) whose divergence this is: the gradient of a potential."""
    shape = [fft.next_fast_len(n, real=True) for n in source.shape]
    frequencies = [fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2])]
    k = np.meshgrid(
        *(2 * np.pi * each / size for each, size in zip(frequencies, sizes_mm, strict=True)),
        indexing="ij",
        sparse=True,
    )
    squared = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    squared[0, 0, 0] = np.inf
    potential = -fft.rfftn(source, shape) / squared
    inside = tuple(map(slice, source.shape))
    return np.stack([fft.irfftn(1j * each * potential, shape)[inside] for each in k], axis=-1).astype(
        np.float32
    )
