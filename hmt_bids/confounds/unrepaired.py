"""What each volume is worth after correction, and which are worth less than nothing."""

import numpy as np

from hmt_bids.confounds.causes import Causes
from hmt_bids.confounds.cells import Cells
from hmt_bids.model.patterns import deviation_of
from hmt_bids.numerics.linalg import orthonormal_basis, residuals
from hmt_bids.reconstruction.slice_errors import excess

#: Squared steps reach this multiple of a quiet one by chance. Weights that chased that would inflate t.
_BY_CHANCE = 1.5
#: What real brains show at the scale of a result. Cells can give more, for the thermal noise that smoothing removes.
_MOST_STEP_OVER_VARIANCE = 0.75
#: A volume has lost signal if borrowing could take this share from the peak of a brief response.
_MOST_LOST = 0.05
_RESPONSE_SIGMA_S = 2.2  # of the haemodynamic response, about its peak


def volume_weights(
    cells: Cells,
    causes: Causes,
    quiet: np.ndarray,
    drift: np.ndarray,
    components: np.ndarray,
    repetition_time_s: float,
) -> np.ndarray:
    """(volumes,): inverse variances, where a quiet volume has 1 and one that is not fit has 0.

    ``quiet`` (volumes - 1,) marks the yardstick among the steps. ``drift`` and ``components`` (volumes, n) will be
    regressed out.
    """
    squares = _squared_steps(cells, quiet, components)
    per_squared_step = _step_over_variance(cells, quiet, np.hstack([drift, components]))
    variances = 1 + per_squared_step * causes.doubt * excess(squares, _BY_CHANCE)
    # What a volume has borrowed makes it look quiet, and is nothing new.
    weights = (1 - causes.borrowed) / variances
    # The volumes around have next to nothing of a brief response's peak, unless they are close in time.
    lost = causes.most_borrowed * (1 - np.exp(-0.5 * (repetition_time_s / _RESPONSE_SIGMA_S) ** 2))
    weights[(lost > _MOST_LOST) | causes.failed] = 0
    return weights * worth_keeping(weights)


def worth_keeping(weights: np.ndarray) -> np.ndarray:
    """The volumes whose plain mean errs least. In effect, those with under twice the mean variance of the rest."""
    best_first = np.sort(weights[weights > 0])[::-1]
    if not len(best_first):
        return weights > 0
    errors_of_mean = np.cumsum(1 / best_first) / np.arange(1, len(best_first) + 1) ** 2
    return weights >= best_first[errors_of_mean.argmin()]


def _step_over_variance(cells: Cells, quiet: np.ndarray, regressors: np.ndarray) -> float:
    """A quiet step's square, over a usual volume's variance. The slow signal counts in that, and not in a step."""
    deviation = deviation_of(np.diff(cells.percent, axis=0)[quiet])
    signals = cells.percent / deviation
    step = np.square(np.diff(signals, axis=0)[quiet]).mean()
    basis = orthonormal_basis(regressors).astype(np.float32)
    freedom = np.maximum(1 - np.square(basis).sum(axis=1), 1e-3)
    variances = np.square(residuals(signals, basis)).mean(axis=1) / freedom
    return min(float(step / (np.median(variances[1:][quiet]) + 1e-30)), _MOST_STEP_OVER_VARIANCE)


def _squared_steps(cells: Cells, quiet: np.ndarray, components: np.ndarray) -> np.ndarray:
    """(volumes,): the mean square of each one's change from the one before, over a quiet one's."""
    steps = np.diff(cells.percent, axis=0)
    steps /= deviation_of(steps[quiet])
    squares = np.square(steps).mean(axis=1)
    # A step to a new posture is no fault of the volume that takes it, if the other steps predict it.
    regressed = orthonormal_basis(np.diff(components, axis=0)).astype(np.float32)
    freedom = np.maximum(1 - np.square(regressed).sum(axis=1), 1e-3)
    squares = np.minimum(squares, np.square(residuals(steps, regressed)).mean(axis=1) / freedom**2)
    return np.pad(squares, (1, 0), mode="edge") / (np.median(squares[quiet]) + 1e-30)
