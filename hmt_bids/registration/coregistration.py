"""Rigid registration of a run's reference image to the T1w, by mutual information.

The outline of the EPI's brain is seen from far, but it fits the T1w's scalp as well as its brain, and
distortion and dropout bend it. So it only proposes. The tissue contrast inside the brain decides and refines.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.coregistration_search import (
    climb,
    mutual_information,
    rigid_moves,
    scattered_points,
    search,
    sharpness,
    turns,
)
from hmt_bids.registration.masks import dilated, eroded
from hmt_bids.registration.volumes import (
    box_around,
    coarsened,
    cropped,
    flattened,
    foreground,
    sample,
    smoothed,
)

_FINEST_MM = 1.5
_BIAS_FWHM_MM = 18.0  # head coils with many elements change an image's brightness over distances this short
_RIM_MM = 7.0
_HEADER_PREFERENCE = 1.5  # a thin slab fits several places about equally, and its header is usually right
_DOUBTFUL_FIT = 0.35
_ROUGH_STEPS_MM = (3, 2, 2, 1, 1)


@dataclass(frozen=True, eq=False)
class Coregistration:
    t1w_from_boldref: np.ndarray
    fit: float  # the share of the mutual information inside the brain that a move of 6 mm loses
    information: float  # which compares versions of one boldref

    @property
    def doubtful(self) -> bool:
        return self.fit < _DOUBTFUL_FIT


class Registration:
    """Of one boldref to a T1w, which may be raw or corrected, whole or stripped.

    ``brain``, a mask on the T1w's grid, narrows the search.
    """

    def __init__(self, boldref: Volume, t1w: Volume, brain: np.ndarray | None = None) -> None:
        if brain is not None:
            t1w = cropped(t1w, box_around(brain, t1w.affine, 20.0))
        self._boldref = _checked(boldref, "reference image")
        self._flat = flat_boldref, flat_t1w = _flat_pair(self._boldref, _checked(t1w, "T1w"))
        interior = _interior_points(self._boldref)
        self._moves = rigid_moves(interior)
        self._rough = mutual_information(flat_boldref, interior[:5000], flat_t1w, bins=16)
        self._fine = mutual_information(flat_boldref, interior, flat_t1w, bins=32)

    def best(self, start: np.ndarray | None = None) -> Coregistration:
        """From anywhere. A ``start`` that leads to a good fit saves the search."""
        if start is not None and not (found := self.near(start)).doubtful:
            return found
        quick = self.searched()
        if not quick.doubtful:
            return quick
        thorough = self.searched(step_deg=6.0, keep=48)
        return quick if thorough.doubtful else thorough

    def searched(self, step_deg: float = 8.0, keep: int = 12) -> Coregistration:
        starts = np.concatenate([np.eye(4)[None], _proposals(self._boldref, *self._flat, step_deg, keep)])
        found, scores = climb(self._rough, starts, self._moves, _ROUGH_STEPS_MM)
        scores *= [sharpness(self._rough, matrix, self._moves) for matrix in found]
        scores[0] *= _HEADER_PREFERENCE
        return self._refined(found[[scores.argmax()]])

    def near(self, start: np.ndarray, rough: bool = False) -> Coregistration:
        found, _ = climb(self._rough, start[None], self._moves, _ROUGH_STEPS_MM)
        return self.at(found[0]) if rough else self._refined(found)

    def at(self, matrix: np.ndarray) -> Coregistration:
        return Coregistration(
            matrix, sharpness(self._fine, matrix, self._moves), float(self._fine(matrix[None])[0])
        )

    def _refined(self, start: np.ndarray) -> Coregistration:
        return self.at(climb(self._fine, start, self._moves, (1, 1, 1, 0.5, 0.5, 0.5, 0.25, 0.25))[0][0])


def coregister(boldref: Volume, t1w: Volume, brain: np.ndarray | None = None) -> Coregistration:
    return Registration(boldref, t1w, brain).best()


def _proposals(
    boldref: Volume, flat_boldref: Volume, flat_t1w: Volume, step_deg: float, keep: int
) -> np.ndarray:
    """The best places for what the boldref predicts of the T1w: inverse contrast within a dark skull."""
    around = dilated(foreground(boldref.data), boldref.affine, _RIM_MM)
    points = scattered_points(around, boldref.affine, 20_000)
    values = sample(flat_boldref, points)
    inside = sample(Volume(_interior(boldref), boldref.affine), points) > 0.5
    contrast = (values - np.median(values[inside])) / (values[inside].std() + 1e-6)
    pattern = np.where(inside, -np.clip(contrast, -1.5, 1.5), 0.0)
    pattern[inside] -= pattern[inside].mean()
    pattern[values < 0.5] = -0.7
    return search(points, pattern, coarsened(flat_t1w, 2.5), turns(step_deg), keep)


def _checked(volume: Volume, name: str) -> Volume:
    volume = coarsened(volume, _FINEST_MM)
    if min(volume.data.shape) < 2 or np.ptp(volume.data) == 0 or foreground(volume.data).sum() < 50:
        raise BadDataError(f"The {name} shows no head, so the run cannot be registered to the T1w.")
    return volume


def _flat_pair(boldref: Volume, t1w: Volume) -> tuple[Volume, Volume]:
    """Both without their bias field, and the T1w about as blurred as the boldref."""
    fwhm_mm = voxel_sizes(boldref.affine).max()
    return flattened(boldref, _BIAS_FWHM_MM), smoothed(flattened(t1w, _BIAS_FWHM_MM), fwhm_mm)


def _interior(boldref: Volume) -> np.ndarray:
    """The brain without its rim. Where the field of view cuts through the brain there is no rim."""
    tissue = foreground(boldref.data)
    interior = eroded(tissue, boldref.affine, _RIM_MM)
    return interior if interior.sum() > 0.1 * tissue.sum() else tissue


def _interior_points(boldref: Volume) -> np.ndarray:
    return scattered_points(_interior(boldref), boldref.affine, 40_000)
