"""What every kind of field map becomes."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.images import Volume


@dataclass(frozen=True, eq=False)
class Fieldmap:
    """Two undistorted images on one grid. The field is smooth, and defined everywhere."""

    hz: Volume
    magnitude: Volume


def laplacian(values: np.ndarray, sizes_mm: np.ndarray) -> np.ndarray:
    """The negative Laplacian, with no flux through the grid's faces."""
    result = np.zeros_like(values)
    for axis, size in enumerate(sizes_mm):
        result += ndimage.correlate1d(values, np.array([-1, 2, -1]) / size**2, axis, mode="nearest")
    return result
