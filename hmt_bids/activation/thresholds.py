"""Corrected thresholds."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

#: The false discovery rate of a run or subject, and the family-wise error rate of a group.
CORRECTED_ALPHA = 0.05


@dataclass(frozen=True)
class Thresholds:
    """On ``|z|``, two-sided."""

    fdr: float  # Benjamini-Hochberg; Bonferroni's where no voxel passes
    bonferroni: float
    n_tests: int

    def bonferroni_p(self, z: np.ndarray) -> np.ndarray:
        return np.minimum(2 * self.n_tests * special.ndtr(-np.abs(z, dtype=np.float64)), 1.0)


def corrected_thresholds(z: np.ndarray) -> Thresholds:
    """Thresholds for the z values (n,) of the voxels that were tested."""
    adjusted = stats.false_discovery_control(2 * special.ndtr(-np.abs(z, dtype=np.float64)))
    # The critical value of the last voxel that passes, which also serves maps on other grids.
    ranks = np.array([max(np.count_nonzero(adjusted <= CORRECTED_ALPHA), 1), 1])
    fdr, bonferroni = -special.ndtri(CORRECTED_ALPHA * ranks / max(len(z), 1) / 2)
    return Thresholds(float(fdr), float(bonferroni), len(z))
