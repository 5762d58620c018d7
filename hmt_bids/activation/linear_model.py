"""A run's design, made ready to be fitted to any of its voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hmt_bids.activation.design import Design
from hmt_bids.activation.glm import Estimates, LeastSquares
from hmt_bids.activation.noise import Autocorrelation
from hmt_bids.activation.shrinkage import independent_beside


@dataclass(frozen=True, eq=False)
class LinearModel:
    """All data (kept volumes, voxels) that it is given are weighted as the design says."""

    design: Design
    least_squares: LeastSquares  # which estimates the contrasts, and then each motion column's coefficient
    autocorrelation: Autocorrelation

    @classmethod
    def of(cls, design: Design, contrasts: Sequence[np.ndarray], sample: np.ndarray) -> "LinearModel":
        """Each contrast weighs the design's conditions. The noise is learnt from the ``sample``."""
        autocorrelation = Autocorrelation.learn(sample, design.columns, design.kept)
        fixed = design.weighted(np.hstack([design.responses, design.fixed]))
        motion = independent_beside(design.weighted(design.motion), fixed, autocorrelation)
        columns = np.hstack([fixed, motion])
        of_contrasts = np.pad(contrasts, ((0, 0), (0, columns.shape[1] - len(design.conditions))))
        combinations = np.vstack([of_contrasts, np.eye(columns.shape[1])[fixed.shape[1] :]])
        return cls(design, LeastSquares.of(columns, design.kept, combinations, design.dof), autocorrelation)

    def estimate(self, data: np.ndarray) -> Estimates:
        return self.least_squares.fit(data, self.autocorrelation.of_voxels(data))
