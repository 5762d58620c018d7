"""Which volumes are not fit to use after correction. The more the head moved, the less benefit of the doubt."""

import numpy as np

from hmt_bids.confounds.causes import HIDDEN_BY_BORROWING, MOVED_MM, Causes
from hmt_bids.confounds.cells import Cells
from hmt_bids.model.patterns import deviation_of, outside_patterns
from hmt_bids.numerics.linalg import orthonormal_basis, residuals

#: A volume's step from the one before, over a calm volume's. The first limit is for one that moved, the second for
#: one that there is any reason to doubt, and the third for one that stands out from both its neighbours.
_MARGINAL, _SEVERE, _GROSS = 1.2, 1.8, 2.5
#: Where many volumes are marginal, losing them all would cost more than their artefact does.
_MOST_MARGINAL_SHARE = 0.06
_SMALL_SPIKE, _PER_SPIKE = 0.3, 10.0
_MOST_BORROWED = 0.6


def find_unrepaired(cells: Cells, causes: Causes, drift: np.ndarray, components: np.ndarray) -> np.ndarray:
    """(volumes,). ``drift`` and ``components`` (volumes, n) will be regressed out."""
    calm = causes.calm
    # A step to a new posture is no fault of the volume that takes it, if a regressor removes it.
    regressed = orthonormal_basis(np.diff(components, axis=0)).astype(np.float32)
    steps = residuals(np.diff(cells.percent, axis=0), regressed)
    squares = _mean_squares(outside_patterns(steps, calm[1:]) / deviation_of(steps[calm[1:]]))
    ratio = np.sqrt(squares / (np.median(squares[calm]) + 1e-30) + HIDDEN_BY_BORROWING * causes.borrowed)
    alone = np.minimum(ratio, np.r_[ratio[1:], np.inf]) > _GROSS
    # The first and last volumes have one step each, which may be their neighbour's fault.
    alone[[0, -1]] &= ratio[[2, -2]] < _GROSS

    # A volume is worth its signal, so it must go where its artefact in the parcels is as large as their variance.
    signals = residuals(cells.in_parcels(cells.percent), orthonormal_basis(np.hstack([drift, components])))
    coarse = cells.in_parcels(steps) / deviation_of(signals[calm])
    jump = _mean_squares(coarse)
    severe = (ratio > _SEVERE) & (jump - np.median(jump[calm]) > 1)
    # The brain's own signal is too slow to go there and back in two steps, whatever the pattern.
    spike = np.pad(-(coarse[1:] * coarse[:-1]).mean(axis=1), 1)
    spike /= max(1, 2 * np.quantile(spike[calm], 0.95))
    severe |= spike > 1
    unfit = (causes.doubted & severe) | alone | (causes.borrowed > _MOST_BORROWED) | causes.failed

    moved = causes.doubted & (causes.displacement_mm > MOVED_MM)
    marginal = np.flatnonzero(moved & (ratio > _MARGINAL) & ~unfit)
    # A small spike may be a peak of the brain's own signal, and dropping those would bias the correlations.
    harm = ratio**2 + _PER_SPIKE * np.maximum(spike - _SMALL_SPIKE, 0)
    unfit[marginal[np.argsort(-harm[marginal])][: int(_MOST_MARGINAL_SHARE * len(ratio))]] = True
    return unfit


def _mean_squares(steps: np.ndarray) -> np.ndarray:
    """(volumes,). The first volume takes the second's step."""
    return np.pad(np.square(steps).mean(axis=1), (1, 0), mode="edge")
