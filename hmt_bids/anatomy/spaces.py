"""Grids in T1w and standard space as a run sees them, and the tissues on a run's own grid."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.anatomy.template import STANDARD_GRID, Grid
from hmt_bids.core.geometry import grid_points, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.threads import in_threads
from hmt_bids.registration.volumes import box_around, cropped, resampled, sample, smoothed

_MARGIN_MM = 10.0
_FWHM_PER_BOX = 0.68  # of the Gaussian that has a box's variance


@dataclass(frozen=True, eq=False)
class Space:
    """An output grid, and where each of its voxels lies in the boldref."""

    name: str
    affine: np.ndarray
    points: np.ndarray  # (i, j, k, 3), in the boldref's world

    def resample(self, volume: Volume, within: np.ndarray | None = None) -> np.ndarray:
        """A volume of the run on this grid, with zeros outside its field of view.

        Given a mask ``within``, only voxels in it are used, and the result is zero outside the resampled
        mask. That keeps the edge of a statistical map from being diluted.
        """
        within = np.ones(volume.data.shape, bool) if within is None else within
        share = sample(Volume(within, volume.affine), self.points)
        inside = share > 0.5
        result = np.zeros(share.shape, np.float32)
        masked = Volume(np.where(within, volume.data, 0), volume.affine)
        result[inside] = sample(masked, self.points[inside]) / share[inside]
        return result

    def resample_mask(self, mask: Volume) -> np.ndarray:
        return sample(mask, self.points) > 0.5


def output_space(
    name: str, boldref: Volume, anatomy: Anatomy, t1w_from_boldref: np.ndarray, grid: Grid = STANDARD_GRID
) -> Space:
    """The ``grid`` of the template that the anatomy is warped to, or for ``"T1w"`` a box with the run's voxels."""
    if name != "T1w":
        affine, t1w_points = grid[1], anatomy.t1w_points(grid_points(*grid))
    else:
        shape, affine = _t1w_grid(boldref, anatomy)
        t1w_points = grid_points(shape, affine)
    return Space(name, affine, transform(np.linalg.inv(t1w_from_boldref), t1w_points).astype(np.float32))


def tissues_on(boldref: Volume, anatomy: Anatomy, t1w_from_boldref: np.ndarray) -> list[np.ndarray]:
    """The shares of gray matter, white matter, CSF and any lesion in each voxel of the boldref."""
    affine = anatomy.t1w.affine
    box = box_around(anatomy.brain, affine, _MARGIN_MM)
    widening = np.maximum(_sizes_along(boldref, affine) ** 2 - voxel_sizes(affine) ** 2, 0)

    def on_boldref(share: np.ndarray) -> np.ndarray:
        coarse = smoothed(cropped(Volume(share, affine), box), _FWHM_PER_BOX * np.sqrt(widening))
        return resampled(coarse, boldref.data.shape, t1w_from_boldref @ boldref.affine).data

    lesion = [anatomy.lesion.data] if anatomy.lesion else []
    return in_threads(on_boldref, (anatomy.gray, anatomy.white, anatomy.csf, *lesion))


def _t1w_grid(boldref: Volume, anatomy: Anatomy) -> tuple[tuple[int, ...], np.ndarray]:
    """It depends on the run by its voxel sizes alone, so that runs of one protocol share it."""
    sizes = _sizes_along(boldref, np.eye(4)).round(2)
    points = transform(anatomy.t1w.affine, np.argwhere(anatomy.brain))
    low, high = np.floor(points.min(axis=0) - _MARGIN_MM), points.max(axis=0) + _MARGIN_MM
    affine = np.diag([*sizes, 1.0])
    affine[:3, 3] = low
    return tuple(np.ceil((high - low) / sizes + 1).astype(int).tolist()), affine


def _sizes_along(volume: Volume, affine: np.ndarray) -> np.ndarray:
    """For each axis of ``affine``, the voxel size along the most nearly parallel axis of the volume."""
    sizes = voxel_sizes(volume.affine)
    return sizes[np.abs(affine[:3, :3].T @ (volume.affine[:3, :3] / sizes)).argmax(axis=1)]
