"""A field map's place in a run."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import grid_points, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.fieldmaps.fieldmap import Fieldmap
from hmt_bids.model.distortion import Distortion
from hmt_bids.numerics.splines import spline_at, volume_coefficients
from hmt_bids.registration.coregistration_search import (
    climb,
    mutual_information,
    rigid_moves,
    scattered_points,
)
from hmt_bids.registration.masks import dilated, epi_brain_mask
from hmt_bids.registration.volumes import coarsened, flattened, foreground, smoothed

_BIAS_FWHM_MM, _AROUND_BRAIN_MM, _POINTS = 40.0, 4.0, 25_000
_FAR_STEPS_MM, _NEAR_STEPS_MM = (6, 6, 4, 3, 2, 2, 1), (1, 1, 0.5, 0.5, 0.25)
_LEAST_OVERLAP = 0.3


class Match:
    """The mutual information of a run's reference with an undistorted image of the head, outline included."""

    def __init__(self, reference: Volume, target: Volume) -> None:
        near = dilated(epi_brain_mask(reference), reference.affine, _AROUND_BRAIN_MM)
        self._points, self._affine = scattered_points(near, reference.affine, _POINTS), reference.affine
        target = flattened(coarsened(target, 1.5), _BIAS_FWHM_MM)
        finer = np.maximum(voxel_sizes(reference.affine).max() ** 2 - voxel_sizes(target.affine) ** 2, 0)
        self._target = smoothed(target, np.sqrt(finer))

    def coverage(self, target_from_boldref: np.ndarray) -> np.ndarray:
        """Which of the points the target reaches."""
        voxels = transform(np.linalg.solve(self._target.affine, target_from_boldref), self._points)
        return ((voxels > -0.5) & (voxels < np.array(self._target.data.shape) - 0.5)).all(axis=1)

    def best(self, image: np.ndarray, starts: np.ndarray, far: bool = False) -> tuple[np.ndarray, float]:
        """For a version of the reference: the best ``target_from_boldref`` near ``starts`` (n, 4, 4), and its score."""
        points = self._points[self.coverage(starts[0])][: _POINTS // 5 if far else None]
        flat = flattened(Volume(image, self._affine), _BIAS_FWHM_MM)
        score = mutual_information(flat, points, self._target, bins=16 if far else 32)
        found, scores = climb(score, starts, rigid_moves(points), _FAR_STEPS_MM if far else _NEAR_STEPS_MM)
        return found[scores.argmax()], float(scores.max())


@dataclass(frozen=True, eq=False)
class Alignment:
    distortion: Distortion
    fieldmap_from_boldref: np.ndarray
    coverage: float  # the share of the run's brain that the field map reaches


def align(
    fieldmap: Fieldmap, reference: Volume, encoding: PhaseEncoding, start: np.ndarray | None = None
) -> Alignment:
    """Register the magnitude to the distorted ``reference``, which is corrected anew as the field finds its place."""
    match, coefficients = Match(reference, fieldmap.magnitude), volume_coefficients(fieldmap.hz.data)

    def placed(matrix: np.ndarray) -> Distortion:
        voxels = grid_points(
            reference.data.shape, np.linalg.solve(fieldmap.hz.affine, matrix @ reference.affine)
        )
        return Distortion(Volume(spline_at(coefficients, voxels), reference.affine), encoding)

    if start is None:
        starts = np.array([np.eye(4), np.eye(4)])
        starts[1, :3, 3] = _centroid(fieldmap.magnitude) - _centroid(reference)
        starts = starts[[match.coverage(each).mean() > _LEAST_OVERLAP for each in starts]]
        if not len(starts):
            raise BadDataError("it covers too little of the run's brain")
        start, _ = match.best(reference.data, starts, far=True)
        start, _ = match.best(placed(start).unwarp(reference.data), start[None])
    matrix, _ = match.best(placed(start).unwarp(reference.data), start[None])
    return Alignment(placed(matrix), matrix, float(match.coverage(matrix).mean()))


def _centroid(volume: Volume) -> np.ndarray:
    return transform(volume.affine, np.argwhere(foreground(volume.data)).mean(axis=0))
