"""A measured quantity with its uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from hmt_bids.confounds.quality import NORMAL_IQR

#: With fewer, the spread between subjects is too poorly known to give an interval.
LEAST_SUBJECTS = 5
_LEAST_FOR_A_MEDIAN = 4


@dataclass(frozen=True)
class Estimate:
    """Of something that cannot be negative. It is NaN where there was too little data."""

    value: float = math.nan
    error: float = math.nan  # the standard error
    dof: float = math.inf

    @classmethod
    def mean_of(cls, values: Sequence[float] | np.ndarray) -> "Estimate":
        """Of independent values."""
        if len(values) < 2:
            return cls()
        return cls(
            float(np.mean(values)), float(np.std(values, ddof=1) / len(values) ** 0.5), len(values) - 1
        )

    @classmethod
    def median_of(cls, values: Sequence[float] | np.ndarray) -> "Estimate":
        """Its error is that for normal values, whose spread is judged by their quartiles."""
        if len(values) < _LEAST_FOR_A_MEDIAN:
            return cls()
        error = np.sqrt(np.pi / 2 / len(values)) * np.ptp(np.quantile(values, [0.25, 0.75])) / NORMAL_IQR
        return cls(float(np.median(values)), float(error), len(values) - 1)

    def times(self, factor: float) -> "Estimate":
        return Estimate(factor * self.value, factor * self.error, self.dof)

    @property
    def is_known(self) -> bool:
        return math.isfinite(self.value)

    @property
    def low(self) -> float:
        """Of the 95% interval, which is symmetric in the logarithm."""
        return self.value / self._factor

    @property
    def high(self) -> float:
        return self.value * self._factor

    @property
    def _factor(self) -> float:
        if self.value <= 0:
            return 1.0
        return float(np.exp(stdtrit(self.dof, 0.975) * self.error / self.value))


def over_subjects(by_subject: Sequence[Sequence[Estimate]]) -> Estimate:
    """The mean of the subjects' means. Its interval is that of people like these, or with few of them of these runs."""
    means = [mean for own in by_subject if (mean := _mean(own)).is_known]
    of_these_runs = _mean(means)
    if len(means) < LEAST_SUBJECTS:
        return of_these_runs
    return max(of_these_runs, Estimate.mean_of([each.value for each in means]), key=lambda each: each.high)


def _mean(estimates: Sequence[Estimate]) -> Estimate:
    known = [each for each in estimates if each.is_known]
    if not known:
        return Estimate()
    squares = np.square([each.error for each in known]) + 1e-30
    # Welch and Satterthwaite's degrees of freedom
    dof = squares.sum() ** 2 / (np.sum(squares**2 / [each.dof for each in known]) + 1e-300)
    value = np.mean([each.value for each in known])
    return Estimate(float(value), float(np.sqrt(squares.sum()) / len(known)), float(dof))
