"""Slices against the T1w: the similarity that the paper's three methods share, and its optimiser."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from hmt_bids.core.geometry import (
    MM_AND_DEGREE,
    grid_points,
    matrix_from_pose,
    pose_from_matrix,
    transform,
    voxel_sizes,
)
from hmt_bids.core.images import Series, Volume
from hmt_bids.registration.masks import epi_brain_mask, tissue_level
from hmt_bids.registration.similarity import Samples, Target, similarity_of_poses

_SIGMA_PER_WIDTH = 0.3  # of a box
_OTHER_BLUR_MM = 1.0  # from the readout and from motion; a T1w that is too sharp biases the poses
_TARGET_MM = 1.5
_ROOM_TO_MOVE_MM = 25.0
_STRIPPED_MM = 2.0
_AROUND_BRAIN_MM = 6.0


@dataclass(frozen=True)
class Detail:
    """How closely to look: a histogram needs several pixels for each of its occupied cells."""

    pixels: int
    bins: int


#: Enough to rank particles, which lie a millimetre or so apart.
COARSE = Detail(pixels=600, bins=10)
FINE = Detail(pixels=9000, bins=48)


class Matcher:
    """Scores poses of a set of slices. The fixed transform of eq. 5 is folded into the target."""

    def __init__(
        self, series: Series, mean: Volume, t1w: Volume, t1w_from_boldref: np.ndarray, measure: str, seed: int
    ) -> None:
        self._series, self._measure = series, measure
        brain = epi_brain_mask(mean)
        self._high = float(np.percentile(mean.data[brain], 99.5)) * 1.1
        self._target = _as_the_epi_sees_it(t1w, t1w_from_boldref, series, brain)
        near = ndimage.distance_transform_edt(~brain, sampling=voxel_sizes(mean.affine)) < _AROUND_BRAIN_MM
        near[:, :, ~near.any(axis=(0, 1))] = True
        rng = np.random.default_rng(seed)
        # In random order, so that the first so many are a fair sample.
        self._pixels = [rng.permutation(np.flatnonzero(plane)) for plane in near.T]
        points = grid_points(near.shape, series.affine).transpose(2, 1, 0, 3)
        self._points = [
            plane.reshape(-1, 3)[pixels] for plane, pixels in zip(points, self._pixels, strict=True)
        ]
        self.brain_centre = points[brain.T].mean(axis=0)
        self.signal_threshold = 0.2 * tissue_level(mean.data)

    def samples(self, slices: list[tuple[int, int]], detail: Detail) -> Samples:
        """Pixels of some (volume, slice) pairs, each slice in proportion to its area."""
        share = detail.pixels / sum(len(self._pixels[k]) for _, k in slices)
        points, values = [], []
        for volume, k in slices:
            count = int(np.ceil(share * len(self._pixels[k])))
            # Back in storage order, the look-ups stay in cache.
            chosen = np.argsort(self._pixels[k][:count])
            points.append(self._points[k][chosen])
            values.append(self._series.data.T[volume, k].ravel()[self._pixels[k][chosen]])
        return Samples.of(np.concatenate(points), np.concatenate(values), 0.0, self._high)

    def scores(self, samples: Samples, poses: np.ndarray, centre: np.ndarray, detail: Detail) -> np.ndarray:
        score = similarity_of_poses(self._target, samples, centre, np.eye(4), detail.bins, self._measure)
        return score(poses)

    def best_pose(self, slices: list[tuple[int, int]], start: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Nelder-Mead from ``start`` (eq. 9).

        It moves in turns about the middle of the slices, where shifts and turns are least entangled, so its
        result does not depend on ``centre``.
        """
        samples = self.samples(slices, FINE)
        at_start = matrix_from_pose(start, centre)
        middle = samples.points[:, : len(samples.levels)].mean(axis=1, dtype=float)
        score = similarity_of_poses(self._target, samples, middle, at_start, FINE.bins, self._measure)

        def cost(mm_deg: np.ndarray) -> float:
            return -score(mm_deg[None] * MM_AND_DEGREE)[0]

        simplex = 0.7 * (np.vstack([np.zeros(6), np.eye(6)]) - 1 / 7)
        options = {"initial_simplex": simplex, "xatol": 0.06, "fatol": np.inf, "maxfev": 400}
        best = optimize.minimize(cost, np.zeros(6), method="Nelder-Mead", options=options)
        return pose_from_matrix(at_start @ matrix_from_pose(best.x * MM_AND_DEGREE, middle), centre)


def _as_the_epi_sees_it(
    t1w: Volume, t1w_from_boldref: np.ndarray, series: Series, brain: np.ndarray
) -> Target:
    """The T1w along the EPI's axes, cut to its brain, and blurred by its pixel size and slice thickness."""
    sizes = voxel_sizes(series.affine)
    inside = np.argwhere(brain)
    low, high = inside.min(axis=0) - _ROOM_TO_MOVE_MM / sizes, inside.max(axis=0) + _ROOM_TO_MOVE_MM / sizes
    epi_from_fine = np.diag([*(_TARGET_MM / sizes), 1.0])
    epi_from_fine[:3, 3] = low
    affine = series.affine @ epi_from_fine
    shape = tuple(np.ceil((high - low) * sizes / _TARGET_MM).astype(int))
    source = ndimage.gaussian_filter(t1w.data, 0.4 * np.maximum(_TARGET_MM / voxel_sizes(t1w.affine) - 1, 0))
    data = ndimage.affine_transform(
        source, np.linalg.solve(t1w.affine, t1w_from_boldref @ affine)[:3], output_shape=shape, order=1
    )
    # With its scalp on, the T1w draws the top slices down to where the scalp is as wide as their brain.
    beyond_mm = (
        ndimage.distance_transform_edt(~brain, sampling=sizes)
        - ndimage.distance_transform_edt(brain, sampling=sizes) / 2
    )
    beyond_mm = ndimage.affine_transform(
        beyond_mm, epi_from_fine[:3], output_shape=shape, order=1, mode="nearest"
    )
    data *= np.clip((_STRIPPED_MM - beyond_mm) / 2, 0, 1).astype(np.float32)
    extent_mm = np.array([*sizes[:2], series.acquisition.slice_thickness_mm or sizes[2]])
    data = ndimage.gaussian_filter(data, np.hypot(_SIGMA_PER_WIDTH * extent_mm, _OTHER_BLUR_MM) / _TARGET_MM)
    in_brain = data[tuple(np.rint(transform(np.linalg.inv(epi_from_fine), inside)).astype(int).T)]
    return Target.of(Volume(data, affine), 0.0, 1.1 * float(np.percentile(in_brain, 99.5)))
