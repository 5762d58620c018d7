"""A field map as it was scanned, and what every kind becomes."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.images import Volume
from hmt_bids.numerics.compiled import kernel


@dataclass(frozen=True, eq=False)
class FieldmapScans:
    name: str  # for messages
    kind: str  # "pepolar", "phasediff", "phases" or "fieldmap"
    #: A pair, or one image that is opposite to the run; else the phase or field images, and then the magnitude.
    images: tuple[Volume, ...]
    encodings: tuple[PhaseEncoding, ...] = ()  # of the EPI images
    same_contrast: bool = True  # of the two EPI images
    hz_per_unit: float = 1.0  # of the field image, or per radian of phase
    mixed: str = ""  # the name of an EPI image that holds both directions
    other_shim: bool = False  # whether its ShimSetting differs from the run's


@dataclass(frozen=True, eq=False)
class Fieldmap:
    """Two undistorted images on one grid. The field is smooth, and defined everywhere."""

    hz: Volume
    magnitude: Volume
    unexplained: float = 0.0  # of a pair: the share of its images' mismatch that the field leaves


def laplacian(values: np.ndarray, sizes_mm: np.ndarray) -> np.ndarray:
    """The negative Laplacian, with no flux through the grid's faces."""
    result = np.empty(values.shape, np.float32)
    _laplacian(np.ascontiguousarray(values, np.float32), (sizes_mm**-2.0).astype(np.float32), result)
    return result


@kernel
def _laplacian(values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    planes, rows, columns = values.shape
    for i in range(planes):
        for j in range(rows):
            own, result = values[i, j], out[i, j]
            a, b = values[max(i - 1, 0), j], values[min(i + 1, planes - 1), j]
            c, d = values[i, max(j - 1, 0)], values[i, min(j + 1, rows - 1)]
            for k in range(columns):
                result[k] = weights[0] * (own[k] - a[k] + own[k] - b[k]) + weights[1] * (
                    own[k] - c[k] + own[k] - d[k]
                )
            # Each of these loops writes no place twice, so that it is vectorised.
            later, shifted = own[1:], result[1:]
            for k in range(columns - 1):
                result[k] += weights[2] * (own[k] - later[k])
            for k in range(columns - 1):
                shifted[k] += weights[2] * (later[k] - own[k])
