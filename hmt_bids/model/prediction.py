"""What the signal model says of one volume."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

#: The rows of a kernel's table of pixels. The first three are where their tissue lies, in boldref voxels.
X, Y, Z, FACTOR, SHIFT, SPIN_FACTOR, TISSUE_CHANGE, CSF_CHANGE, LOCATED_ROWS = range(9)


@dataclass(frozen=True, eq=False)
class Prediction:
    """For each pixel: (slices, rows, columns)."""

    reference: np.ndarray  # where the pixel's tissue lies
    factor: np.ndarray  # what the effects multiply it by
    shift: np.ndarray  # in pixels of the phase-encoding axis, to where the reference's distortion puts it
    spin_factor: np.ndarray  # spin history's part of ``factor``
    tissue_change: np.ndarray  # of the signal by spin history, were it all brain tissue's
    csf_change: np.ndarray
    voxel: np.ndarray  # the tissue's flat index in a map

    @property
    def signal(self) -> np.ndarray:
        return self.reference * self.factor


class Predictor(Protocol):
    """An effect learns from the rest of the model through this.

    It predicts one volume, or only its ``pixels`` (slices or 1, ...), which are flat indices in a slice.
    """

    def __call__(
        self, volume: int, voxel_from_pixel: np.ndarray, *, pixels: np.ndarray | None = None
    ) -> Prediction: ...
