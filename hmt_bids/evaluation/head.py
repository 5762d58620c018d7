"""The head that the simulator scans."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import grid_points, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.masks import epi_brain_mask


@dataclass(frozen=True, eq=False)
class Head:
    """Three images on one grid."""

    t1w: Volume
    t2w: Volume
    brain: Volume  # boolean

    @property
    def brain_box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest world coordinates of the brain."""
        points = transform(self.brain.affine, np.argwhere(self.brain.data[::2, ::2, ::2]) * 2.0)
        return points.min(axis=0), points.max(axis=0)


def values_at(volume: Volume, points: np.ndarray) -> np.ndarray:
    """Linear interpolation at world points (..., 3), with zero outside."""
    voxels = np.moveaxis(transform(np.linalg.inv(volume.affine), points), -1, 0)
    return ndimage.map_coordinates(np.asarray(volume.data, np.float32), voxels, order=1)


def head_from_pair(t1w: Volume, t2w: Volume, brain: Volume | None = None) -> Head:
    """From images that are aligned in world space. Without a mask, the T2w's bright body is the brain."""

    def on_grid(volume: Volume) -> Volume:
        if volume.data.shape == t1w.data.shape and np.allclose(volume.affine, t1w.affine):
            return Volume(np.asarray(volume.data, np.float32), t1w.affine)
        return Volume(values_at(volume, grid_points(t1w.data.shape, t1w.affine)), t1w.affine)

    t2w = on_grid(t2w)
    mask = epi_brain_mask(t2w) if brain is None else on_grid(brain).data > 0.5
    if not (t2w.data[mask] > 0).any():
        raise BadDataError("The T2w has no signal in the brain. Give images that are aligned in world space.")
    return Head(on_grid(t1w), t2w, Volume(mask, t1w.affine))


def template_head() -> Head:
    """nilearn's ICBM 2009a brain, with a T2 contrast mixed from its tissue maps, in a shell of scalp."""
    from nilearn import datasets

    def load(loader: Callable[..., object]) -> np.ndarray:
        data = np.asarray(loader(resolution=1).dataobj, np.float32)  # type: ignore[attr-defined]
        return data / data.max()

    affine = datasets.load_mni152_template(resolution=1).affine
    t1w = load(datasets.load_mni152_template)
    grey, white = load(datasets.load_mni152_gm_template), load(datasets.load_mni152_wm_template)
    brain = ndimage.binary_fill_holes(t1w > 0.15)
    fluid = np.clip(brain - grey - white, 0.0, 1.0)
    outside_mm = 2 * ndimage.distance_transform_edt(~brain[::2, ::2, ::2])
    scalp = np.exp(-(((outside_mm - 11.0) / 3.0) ** 2)).astype(np.float32)
    scalp = scalp.repeat(2, 0).repeat(2, 1).repeat(2, 2)[tuple(slice(n) for n in brain.shape)]
    t2w = ndimage.gaussian_filter(0.55 * white + 0.8 * grey + 1.3 * fluid + 0.25 * scalp, 0.6)
    t1w = t1w + 0.8 * ndimage.gaussian_filter(scalp, 1.0)
    return Head(Volume(1000 * t1w, affine), Volume(1000 * t2w, affine), Volume(brain, affine))


def coarse_head() -> Head:
    """The template's in 2 mm voxels, which are scanned several times as fast."""
    head = template_head()
    images = (head.t1w, head.t2w, head.brain)
    return Head(
        *(Volume(each.data[::2, ::2, ::2].copy(), each.affine @ np.diag([2, 2, 2, 1])) for each in images)
    )


def reshaped(head: Head, seed: int) -> tuple[Head, Callable[[np.ndarray], np.ndarray]]:
    """Another person's head: smaller by up to 12% along each axis, and bent by a few millimetres.

    Also returns the function that takes its world points (..., 3) to the original head's.
    """
    rng = np.random.default_rng(seed)
    centre = np.mean(head.brain_box, axis=0)
    stretch = rng.uniform(1.0, 1.12, 3)
    waves = rng.normal(size=(6, 3)) * 2 * np.pi / 200.0
    phases, amplitudes_mm = rng.uniform(0, 2 * np.pi, 6), rng.normal(0.0, 1.2, (6, 3))

    def to_original(points: np.ndarray) -> np.ndarray:
        return centre + (points - centre) * stretch + np.sin(points @ waves.T + phases) @ amplitudes_mm

    affine = head.t1w.affine
    sources = np.array([to_original(plane) for plane in grid_points(head.t1w.data.shape, affine)])
    t1w, t2w, brain = (values_at(volume, sources) for volume in (head.t1w, head.t2w, head.brain))
    return Head(Volume(t1w, affine), Volume(t2w, affine), Volume(brain > 0.5, affine)), to_original


def smoothed(volume: Volume, sigma_mm: float) -> np.ndarray:
    return ndimage.gaussian_filter(np.asarray(volume.data, np.float32), sigma_mm / voxel_sizes(volume.affine))
