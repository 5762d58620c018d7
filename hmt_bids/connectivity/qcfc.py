"""QC-FC: the correlation, across subjects, of each connection with head motion (Power et al. 2015)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist

LEAST_SUBJECTS = 4
_ALPHA = 0.05


@dataclass(frozen=True, eq=False)
class QcFc:
    """Matrices are (regions, regions), with NaN for a connection that too few subjects have."""

    mean: np.ndarray  # the subjects' correlations, averaged as Fisher's z
    correlation: np.ndarray
    subjects: np.ndarray

    @classmethod
    def of(cls, subjects: Iterable[tuple[float, np.ndarray]]) -> "QcFc":
        """From each subject's motion and matrix of Fisher's z, one at a time."""
        sums = np.zeros((6, 1, 1))
        for motion, matrix in subjects:
            known, z = np.isfinite(matrix), np.nan_to_num(matrix)
            sums = sums + np.array([known, motion * known, z, motion**2 * known, z**2, motion * z])
        with np.errstate(invalid="ignore", divide="ignore"):
            x, y, xx, yy, xy = sums[1:] / sums[0]
            varies = (sums[0] >= LEAST_SUBJECTS) & (xx - x * x > 1e-12) & (yy - y * y > 1e-12)
            correlation = np.where(varies, (xy - x * y) / np.sqrt((xx - x * x) * (yy - y * y)), np.nan)
        return cls(np.tanh(y), correlation.clip(-1, 1), sums[0])

    def summary(self, centres_mm: np.ndarray) -> dict[str, float] | None:
        distances, values = against_distance(self.correlation, centres_mm)
        if not len(values):
            return None
        # Without any dependence, r² follows a beta distribution.
        null = stats.beta(0.5, (_above_diagonal(self.subjects)[_known(self.correlation)] - 2) / 2)
        return {
            "MedianAbsoluteQcFc": float(np.median(np.abs(values))),
            "MedianAbsoluteQcFcByChance": float(np.median(np.sqrt(null.median()))),
            "SignificantFraction": float(np.mean(null.sf(values**2) < _ALPHA)),
            "DistanceDependence": stats.spearmanr(distances, values)[0] if np.ptp(distances) else np.nan,
        }


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(correlations.clip(-1 + 1e-9, 1 - 1e-9))


def against_distance(matrix: np.ndarray, centres_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The length and the value of each known connection."""
    return pdist(centres_mm)[_known(matrix)], _above_diagonal(matrix)[_known(matrix)]


def _above_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.triu_indices(len(matrix), 1)]


def _known(matrix: np.ndarray) -> np.ndarray:
    return np.isfinite(_above_diagonal(matrix))
