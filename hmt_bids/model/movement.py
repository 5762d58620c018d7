"""How much a head moves in a run, which says whether an effect of motion can show at all."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Movement:
    """Judged where it acts, so that one nod in a long run is not averaged away."""

    size_mm_deg: float  # how far the volumes that are away from the mean pose lie from it
    share: float  # of the run, that those volumes make up

    @classmethod
    def of(cls, mm_deg: np.ndarray) -> "Movement":
        """From the poses (volumes, slices, 6) of the steady volumes."""
        squares = np.square(mm_deg - mm_deg.mean(axis=(0, 1))).sum(axis=2).mean(axis=1) + 1e-12
        typical = squares @ squares / squares.sum()
        return cls(float(np.sqrt(typical)), float(squares.mean() / typical))
