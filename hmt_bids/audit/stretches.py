"""Whether repaired volumes can be kept: how far they stray from the run's calm ones."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.audit.estimate import Estimate
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.confounds.table import OUTLIER_FD_MM

#: Of a volume's signal. Beyond it, the volume looks calmer than it was, and is counted apart.
MOST_BORROWED = 0.05
_LEAST_MOVED, _LEAST_CALM, _SHIFTS = 3, 15, 200


@dataclass(frozen=True, eq=False)
class Stretches:
    """Masks of the steady volumes that are fit to use."""

    repaired: np.ndarray  # they moved so much that censoring by displacement would drop them
    borrowing: np.ndarray  # so did these, and part of their signal is that of the volumes around
    calm: np.ndarray  # neither they nor the volume before moved
    drift: np.ndarray  # (volumes, n)

    @classmethod
    def of(cls, steps_mm: np.ndarray, artifact: Artifact, drift: np.ndarray) -> "Stretches":
        moved, is_fit = steps_mm > OUTLIER_FD_MM, ~artifact.unrepaired
        borrows = artifact.borrowed > MOST_BORROWED
        calm = is_fit & ~borrows & ~moved & ~np.r_[False, moved[:-1]]
        return cls(is_fit & moved & ~borrows, is_fit & moved & borrows, calm, drift)

    def variance_over_calm(self, signals: np.ndarray, chosen: np.ndarray) -> tuple[Estimate, float]:
        """Of signals (volumes, voxels) about their slow course, in the ``chosen`` volumes. And its floor."""
        if chosen.sum() < _LEAST_MOVED or self.calm.sum() < _LEAST_CALM:
            return Estimate(), np.nan
        squares = self._squares(signals)
        own = Estimate.mean_of(squares[chosen] / squares[self.calm].mean())
        floor = self._floor(squares, chosen)
        return Estimate(own.value, float(np.hypot(own.error, floor)), own.dof), floor

    def _squares(self, signals: np.ndarray) -> np.ndarray:
        """(volumes,): the mean square over the brain, in which a voxel that always fluctuates counts for less."""
        is_fit = self.repaired | self.borrowing | self.calm
        inverse = np.linalg.pinv(self.drift[is_fit])
        leverage = np.einsum("va,ab,vb->v", self.drift, inverse @ inverse.T, self.drift)
        squares = np.square(signals - self.drift @ (inverse @ signals[is_fit]))
        usual = squares[is_fit].mean(axis=0)
        return (squares / (usual + 1e-30)).mean(axis=1) / np.maximum(1 - leverage, 0.1) + 1e-30

    def _floor(self, squares: np.ndarray, chosen: np.ndarray) -> float:
        """The spread of the same figure over calm stretches of the same lengths, at other times."""
        calm = squares[self.calm] / squares[self.calm].mean()
        places = np.flatnonzero(chosen)[: len(calm) // 2]
        starts = np.linspace(0, len(calm), _SHIFTS, endpoint=False).astype(int)
        return float(calm[(starts[:, None] + places) % len(calm)].mean(axis=1).std())
