"""The slices that a model is learnt from."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.images import Series


@dataclass(frozen=True, eq=False)
class PlacedSlices:
    """A run whose poses are known, at least roughly."""

    series: Series
    placement: np.ndarray  # (volumes, slices, 3, 3), see ``placement.voxel_from_pixel``
    weights: np.ndarray  # (volumes, slices), see ``slice_weights``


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
