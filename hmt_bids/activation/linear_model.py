"""A run's design, made ready to be fitted to any of its voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hmt_bids.activation.design import Design
from hmt_bids.activation.glm import Estimates, estimate
from hmt_bids.activation.noise import Autocorrelation
from hmt_bids.activation.shrinkage import independent_beside


@dataclass(frozen=True, eq=False)
class LinearModel:
    """All data (kept volumes, voxels) that it is given are weighted as the design says."""

    design: Design
    columns: np.ndarray  # (kept volumes, n), weighted: responses, fixed nuisance and motion
    combinations: np.ndarray  # of their coefficients: the contrasts, then each motion column's own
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
        return cls(design, columns, combinations, autocorrelation)

    def estimate(self, data: np.ndarray) -> Estimates:
        rho = self.autocorrelation.of_voxels(data)
        return estimate(data, self.columns, rho, self.design.kept, self.combinations, self.design.dof)
