"""Rigid registration of a run's reference image to the T1w, by mutual information."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from hmt_bids.images import Volume
from hmt_bids.registration.coregistration_images import (
    coarsened,
    dilated,
    flattened,
    foreground,
    smoothed,
)
from hmt_bids.registration.coregistration_search import (
    Score,
    climb,
    mutual_information,
    rigid_moves,
    scattered_points,
    search,
)

_DOUBTFUL_FIT = 0.15


@dataclass(frozen=True, eq=False)
class Coregistration:
    t1w_from_boldref: np.ndarray
    fit: float  # the share of the mutual information that is lost by moving the boldref 6 mm

    @property
    def doubtful(self) -> bool:
        return self.fit < _DOUBTFUL_FIT


def coregister(boldref: Volume, t1w: Volume, brain: np.ndarray | None = None) -> Coregistration:
    """Register from any start. The T1w may be raw or corrected, whole or stripped."""
    boldref, t1w = _prepared(boldref, t1w)
    points = _points_in(boldref, 6.0)
    coarse = smoothed(coarsened(t1w, 3.0), 4.0)
    few = points[:1500]
    found = search(mutual_information(smoothed(boldref, 4.0), few, coarse, 12), few, coarse, keep=6)
    moves = rigid_moves(points)
    found, scores = climb(mutual_information(boldref, points[:8000], t1w, 24), found, moves, (2, 2, 1, 1, 1))
    score = mutual_information(boldref, points, t1w, 32)
    (best,), _ = climb(score, found[[scores.argmax()]], moves, (1, 1, 0.5, 0.5, 0.5, 0.25, 0.25, 0.25))
    return Coregistration(best, _fit(score, best, moves))


def _prepared(boldref: Volume, t1w: Volume) -> tuple[Volume, Volume]:
    boldref, t1w = coarsened(boldref, 1.5), coarsened(t1w, 1.5)
    return flattened(boldref, 40.0), smoothed(flattened(t1w, 80.0), 2.0)


def _points_in(boldref: Volume, margin_mm: float) -> np.ndarray:
    return scattered_points(
        dilated(foreground(boldref.data), boldref.affine, margin_mm), boldref.affine, 60_000
    )


def _fit(score: Score, matrix: np.ndarray, moves: np.ndarray) -> float:
    moved = score(matrix @ expm(6.0 * np.concatenate([moves, -moves])))
    return float(np.clip(1 - moved.mean() / score(matrix[None])[0], 0, 1))
