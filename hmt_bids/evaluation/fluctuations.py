"""A real run's fluctuations, laid on a simulated head. Unlike planted networks, they have hundreds of patterns."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import FWHM_PER_SIGMA, grid_points, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import Head, values_at

_SMOOTHING_FWHM_MM = 4.0
_SPACING_MM = 3.0


@dataclass(frozen=True, eq=False)
class Fluctuations:
    frames: np.ndarray  # (time, i, j, k), as shares of the signal
    affine: np.ndarray
    interval_s: float

    @classmethod
    def of_run(cls, realigned: np.ndarray, brain: Volume, repetition_time_s: float) -> "Fluctuations":
        """Each voxel's change over its mean, smoothed within the brain. ``realigned`` is (i, j, k, volume)."""
        sigma = _SMOOTHING_FWHM_MM / FWHM_PER_SIGMA / voxel_sizes(brain.affine)
        # A voxel on the brain's outline changes with what is left of the motion, and not with the brain.
        inside = ndimage.binary_erosion(brain.data)
        nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
        filled = np.moveaxis(realigned[tuple(nearest)], -1, 0)
        frames = ndimage.gaussian_filter(filled / filled.mean(axis=0) - 1, (0, *sigma))
        corners = np.argwhere(brain.data)
        box = tuple(map(slice, corners.min(axis=0), corners.max(axis=0) + 1))
        affine = brain.affine.copy()
        affine[:3, 3] = transform(brain.affine, corners.min(axis=0))
        return cls(frames[:, *box].astype(np.float32), affine, repetition_time_s)

    def on_head(self, head: Head, start_s: float, duration_s: float) -> "Fluctuations":
        """A stretch of them, with the box around their brain stretched over that around the head's."""
        low, high = head.brain_box
        affine = np.diag([_SPACING_MM] * 3 + [1.0])
        affine[:3, 3] = low - 2 * _SPACING_MM
        points = grid_points(tuple(((high - low) / _SPACING_MM).astype(int) + 5), affine)
        source = grid_points(self.frames.shape[1:], self.affine).reshape(-1, 3)
        in_source = source.min(axis=0) + (points - low) / (high - low) * np.ptp(source, axis=0)
        voxels = np.moveaxis(transform(np.linalg.inv(self.affine), in_source), -1, 0)
        first = int(start_s / self.interval_s)
        stretch = self.frames[first : first + int(duration_s / self.interval_s) + 2]
        frames = np.array(
            [ndimage.map_coordinates(each, voxels, order=1, mode="nearest") for each in stretch]
        )
        return Fluctuations(frames * values_at(head.brain, points), affine, self.interval_s)

    def around(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The frames before and after a moment (i, j, k, 2), and the weights that interpolate between them."""
        place = np.clip(time_s / self.interval_s, 0, len(self.frames) - 1.001)
        before = int(place)
        weights = np.array([before + 1 - place, place - before], np.float32)
        return np.stack([self.frames[before], self.frames[before + 1]], axis=-1), weights
