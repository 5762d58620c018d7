"""The mapping between a subject's T1w and standard space."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import sample


@dataclass(frozen=True, eq=False)
class Warp:
    """An affine matrix and a smooth deformation, with its inverse.

    The *aligned* frame is the T1w after the affine part. Both fields hold displacements (i, j, k, 3) in RAS
    millimetres, on one grid around the template, and are zero outside it.
    """

    t1w_from_aligned: np.ndarray
    to_aligned: Volume  # at a standard point
    to_standard: Volume  # at an aligned point

    def t1w_points(self, standard_points: np.ndarray) -> np.ndarray:
        return transform(self.t1w_from_aligned, _displaced(standard_points, self.to_aligned))

    def standard_points(self, t1w_points: np.ndarray) -> np.ndarray:
        return _displaced(transform(np.linalg.inv(self.t1w_from_aligned), t1w_points), self.to_standard)


def _displaced(points: np.ndarray, field: Volume) -> np.ndarray:
    steps = [sample(Volume(field.data[..., axis], field.affine), points) for axis in range(3)]
    return points + np.stack(steps, axis=-1)
