"""What the signal model says of one volume."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Prediction:
    """For each pixel: (slices, rows, columns)."""

    anatomy: np.ndarray  # the reference, where the pixel's tissue lies
    factor: np.ndarray  # what the effects multiply it by
    shift: (
        np.ndarray
    )  # in pixels along the phase-encoding axis, to where the reference's distortion would put it
    voxel: np.ndarray  # the tissue's flat index in a map

    @property
    def signal(self) -> np.ndarray:
        return self.anatomy * self.factor


#: From a volume's number and its placement. An effect learns from the rest of the model through this.
Predictor = Callable[[int, np.ndarray], Prediction]
