"""What a slice should look like at its pose: the template, with its spin history and the coil's shading.

    pixel = template(x + sensitivity(x) · shift) · (1 + sensitivity(x) · change) · shading(pixel)

``shift`` and ``change`` are predicted from the poses. ``sensitivity`` is regressed from the run itself, voxel by
voxel, so it takes up each tissue's T1 and the true flip angle. Maps such as this one have the shape
(slices + 2 MARGIN, rows, columns).
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.compiled import Scalar, inlined, kernel
from hmt_bids.reconstruction.placement import along_row
from hmt_bids.reconstruction.shading import Shading
from hmt_bids.reconstruction.spin_history import NO_SPIN_HISTORY, SpinHistory, spins_at
from hmt_bids.reconstruction.splines import tricubic
from hmt_bids.reconstruction.template import MARGIN, Template, knot_position

_LEAST_FACTOR = 0.2
_MOST_SHIFT_SENSITIVITY = 1.5


@dataclass(frozen=True, eq=False)
class Prediction:
    """For each pixel of one volume: (slices, rows, columns)."""

    anatomy: np.ndarray  # the template
    change: np.ndarray
    factor: np.ndarray  # what spin history and shading multiply the anatomy by
    voxel: np.ndarray  # its flat index in a map


@dataclass(frozen=True, eq=False)
class SignalModel:
    template: Template
    spins: SpinHistory
    sensitivity: np.ndarray
    shading: Shading

    @property
    def has_spin_history(self) -> bool:
        return len(self.spins.maps) > 0

    def without_spin_history(self) -> "SignalModel":
        return SignalModel(self.template, NO_SPIN_HISTORY, np.zeros_like(self.sensitivity), self.shading)

    def predict(self, volume: int, placement: np.ndarray, anatomy: bool = True) -> Prediction:
        """For one volume's placement. With ``anatomy`` off, that costly part is left unset."""
        shape = (len(placement), *self.sensitivity.shape[1:])
        values, voxel = np.empty((3, *shape), np.float32), np.empty(shape, np.uint32)
        _predict(
            self.template.coefficients, self.sensitivity, self.spins.maps, self.spins.lines_per_voxel,
            volume, placement, anatomy, values, voxel,
        )  # fmt: skip
        values[2] *= self.shading.on_slices
        return Prediction(values[0], values[1], values[2], voxel)


@inlined
def nearest(shape: tuple[int, int, int], x: float, y: float, z: float) -> Scalar:
    """The flat index of the closest voxel in a map."""
    half, zero = np.float32(0.5), np.float32(0)
    i = np.int32(min(max(x + half, zero), np.float32(shape[2] - 1)))
    j = np.int32(min(max(y + half, zero), np.float32(shape[1] - 1)))
    k = np.int32(min(max(z + np.float32(MARGIN + 0.5), zero), np.float32(shape[0] - 1)))
    return np.uint32((k * shape[1] + j) * shape[2] + i)


@inlined
def spin_effect(sensitivity: Scalar, change: Scalar, shift: Scalar) -> tuple[Scalar, Scalar]:
    """The factor on the signal, and the shift of depth, in tissue of this sensitivity."""
    factor = max(np.float32(1) + sensitivity * change, np.float32(_LEAST_FACTOR))
    return factor, min(sensitivity, np.float32(_MOST_SHIFT_SENSITIVITY)) * shift


@kernel
def _predict(
    coefficients: np.ndarray,
    sensitivity: np.ndarray,
    maps: np.ndarray,
    lines_per_voxel: float,
    volume: int,
    placement: np.ndarray,
    anatomy: bool,
    out: np.ndarray,
    voxels: np.ndarray,
) -> None:
    slices, rows, columns = voxels.shape
    scale, flat_sensitivity = np.float32(lines_per_voxel), sensitivity.reshape(-1)
    work = np.empty((3, columns), np.float32)
    x, y, z = work[0], work[1], work[2]
    for k in range(slices):
        for row in range(rows):
            values, changes, factors, voxel = out[0, k, row], out[1, k, row], out[2, k, row], voxels[k, row]
            along_row(placement, k, row, work)
            for n in range(columns):
                voxel[n] = nearest(sensitivity.shape, x[n], y[n], z[n])
            for n in range(columns):
                changes[n], factors[n] = 0, 1
            if len(maps):
                for n in range(columns):
                    changes[n], shift = spins_at(maps, volume, k, x[n] * scale, y[n] * scale)
                    factors[n], shift = spin_effect(flat_sensitivity[voxel[n]], changes[n], shift)
                    z[n] += shift
            if anatomy:
                for n in range(columns):
                    values[n] = tricubic(coefficients, x[n], y[n], knot_position(z[n]))
