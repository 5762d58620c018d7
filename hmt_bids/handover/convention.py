"""Poses as fMRIPrep's confounds state them, which is as FSL's MCFLIRT does.

Its frame runs along the stored voxel axes, in millimetres, and is always left-handed. It turns about the
reference image's centre of gravity.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hmt_bids.confounds.displacement import rms_deviation
from hmt_bids.core.geometry import transform, voxel_sizes
from hmt_bids.core.images import Volume


@dataclass(frozen=True, eq=False)
class FslFrame:
    fsl_from_world: np.ndarray
    centre_of_gravity: np.ndarray
    middle: np.ndarray  # of the field of view

    @classmethod
    def of(cls, boldref: Volume) -> "FslFrame":
        """``boldref`` is in its stored order."""
        sizes, last = voxel_sizes(boldref.affine), np.array(boldref.data.shape) - 1
        fsl_from_voxel = np.diag([*sizes, 1.0])
        if np.linalg.det(boldref.affine) > 0:
            fsl_from_voxel[0] = [-sizes[0], 0, 0, sizes[0] * last[0]]
        gravity = np.array(ndimage.center_of_mass(boldref.data.astype(float) - boldref.data.min()))
        return cls(
            fsl_from_voxel @ np.linalg.inv(boldref.affine),
            transform(fsl_from_voxel, gravity),
            sizes * last / 2,
        )

    def parameters(self, boldref_from_scanner: np.ndarray) -> np.ndarray:
        """(volumes, 6), in the order of a pose."""
        matrices = self._matrices(boldref_from_scanner)
        shifts = matrices[:, :3, :3] @ self.centre_of_gravity + matrices[:, :3, 3] - self.centre_of_gravity
        return np.hstack([shifts, -Rotation.from_matrix(matrices[:, :3, :3]).as_euler("XYZ")])

    def rmsd(self, boldref_from_scanner: np.ndarray) -> np.ndarray:
        """(volumes,): the first is NaN."""
        matrices = self._matrices(boldref_from_scanner)
        return np.r_[
            np.nan, rms_deviation(matrices[1:] @ np.linalg.inv(matrices[:-1]), np.eye(4), self.middle)
        ]

    def _matrices(self, boldref_from_scanner: np.ndarray) -> np.ndarray:
        return self.fsl_from_world @ boldref_from_scanner @ np.linalg.inv(self.fsl_from_world)
