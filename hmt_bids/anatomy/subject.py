"""What is known of one subject's anatomy."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from hmt_bids.anatomy.template import STANDARD_GRID, Grid
from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Note
from hmt_bids.registration.volumes import sample


@dataclass(frozen=True, eq=False)
class Anatomy:
    """All arrays are on the grid of ``t1w``.

    The tissue shares sum to 1 in the brain, and to 0 outside it, in a lesion and in a cavity.
    """

    t1w: Volume  # whole and bias-corrected
    brain: np.ndarray
    gray: np.ndarray
    white: np.ndarray
    csf: np.ndarray
    warp: Warp
    fit: float  # correlation with the template inside its brain, after warping
    notes: tuple[Note, ...] = ()
    lesion: Volume | None = None  # the mask that the user gave
    measures: dict[str, float] = field(
        default_factory=dict
    )  # of the mask and the warp, by their sidecar keys

    def t1w_points(self, standard_points: np.ndarray) -> np.ndarray:
        """Where points (..., 3) of standard space lie in the T1w."""
        return self.warp.t1w_points(standard_points)

    def standard_points(self, t1w_points: np.ndarray) -> np.ndarray:
        """Where points (..., 3) of the T1w lie in standard space."""
        return self.warp.standard_points(t1w_points)

    def in_template(self, arrays: Iterable[np.ndarray], grid: Grid = STANDARD_GRID) -> list[Volume]:
        """Arrays that are on the T1w's grid, on one in the space that ``warp`` leads to."""
        points = self.t1w_points(grid_points(*grid))
        return [Volume(sample(Volume(data, self.t1w.affine), points), grid[1]) for data in arrays]
