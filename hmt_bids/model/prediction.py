"""What the signal model says of one volume."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: The rows of a kernel's table of pixels. The first three are where their tissue lies, in boldref voxels.
X, Y, Z, FACTOR, SHIFT, SPIN_CHANGE, LOCATED_ROWS = range(7)


@dataclass(frozen=True, eq=False)
class Prediction:
    """For each pixel: (slices, rows, columns)."""

    reference: np.ndarray  # where the pixel's tissue lies
    factor: np.ndarray  # what the effects multiply it by
    shift: np.ndarray  # in pixels of the phase-encoding axis, to where the reference's distortion puts it
    spin_change: np.ndarray  # of the signal, before the tissue's sensitivity to it
    voxel: np.ndarray  # the tissue's flat index in a map

    @property
    def signal(self) -> np.ndarray:
        return self.reference * self.factor


#: From a volume's number and its ``voxel_from_pixel``. An effect learns from the rest of the model through this.
Predictor = Callable[[int, np.ndarray], Prediction]
