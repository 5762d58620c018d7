"""The static distortion of a run.

The reference keeps it, as the slices do, so tracking never has to model a pile-up of signal. It is undone where the
series is read: a corrected voxel is the distorted head at its displaced point, times the Jacobian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.images import Volume
from hmt_bids.numerics.splines import read_displaced

_LEAST_JACOBIAN = 0.05  # where a measured field folds, the image cannot be unfolded


@dataclass(frozen=True, eq=False)
class Distortion:
    field_hz: Volume  # on the boldref's grid, in its undistorted frame
    encoding: PhaseEncoding

    @cached_property
    def shift(self) -> np.ndarray:
        """(i, j, k): how many voxels along the axis each voxel's signal is displaced."""
        return (self.field_hz.data * self.encoding.voxels_per_hz).astype(np.float32)

    @cached_property
    def jacobian(self) -> np.ndarray:
        return np.maximum(1 + np.gradient(self.shift, axis=self.encoding.axis), np.float32(_LEAST_JACOBIAN))

    def at(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the Jacobian at voxel coordinates (n, 3)."""
        shift, jacobian = (
            ndimage.map_coordinates(each, voxels.T, order=1, mode="nearest")
            for each in (self.shift, self.jacobian)
        )
        return shift, jacobian

    def unwarp(self, image: np.ndarray) -> np.ndarray:
        return self._read(image, self.shift) * self.jacobian

    def shift_where_seen(self) -> np.ndarray:
        """``shift``, by the voxel at which the signal appears."""
        seen = self.shift
        for _ in range(8):
            seen = (seen + self._read(self.shift, -seen)) / 2
        return seen

    def _read(self, image: np.ndarray, shift: np.ndarray) -> np.ndarray:
        axis = self.encoding.axis
        return np.moveaxis(
            read_displaced(np.moveaxis(image, axis, -1), np.moveaxis(shift, axis, -1))[0], -1, axis
        )


@dataclass(frozen=True, eq=False)
class T1wField:
    """A distortion that was estimated against the T1w, without a field map."""

    distortion: Distortion
    in_hertz: bool  # without the polarity and the readout time, only the shift means anything
    #: With the T1w's detail, on held-out tissue: without the field, and with it.
    correlations: tuple[float, float]
