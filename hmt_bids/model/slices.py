"""The slices that a model is learnt from."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.images import Series
from hmt_bids.core.motion import SliceMotion
from hmt_bids.model.planes import pixel_matrices


@dataclass(frozen=True, eq=False)
class PlacedSlices:
    """A run whose poses are known, at least roughly."""

    series: Series
    voxel_from_pixel: np.ndarray  # (volumes, slices, 3, 3), see ``planes.pixel_matrices``
    weights: np.ndarray  # (volumes, slices), see ``slice_weights``

    @classmethod
    def of(cls, series: Series, motion: SliceMotion) -> "PlacedSlices":
        slices, residual = np.arange(series.acquisition.n_slices), motion.relative_residual
        matrices = pixel_matrices(motion.boldref_from_scanner, series.affine, slices)
        weights = slice_weights(series, 1.0 if residual is None else residual)
        return cls(series, matrices, weights * ~motion.failed)


def slice_weights(series: Series, relative_residual: np.ndarray | float = 1.0) -> np.ndarray:
    """(volumes, slices): inverse variances, 1 for a quiet slice and 0 for one that must not be learnt from."""
    weights = series.usable / np.maximum(relative_residual, 1.0) ** 2
    weights[: series.dummy_scans] = 0
    return weights


def spread_out(weights: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` indices over the whole run, the more likely the greater their weight."""
    if np.count_nonzero(weights) <= count:
        return np.flatnonzero(weights)
    cumulative = np.cumsum(weights)
    # Steps of the golden ratio cannot fall into step with a block design.
    return np.unique(np.searchsorted(cumulative, (np.arange(1, count + 1) * 0.618034 % 1) * cumulative[-1]))
