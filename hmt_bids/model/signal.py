"""What a slice should look like at its pose: the reference, under the physical effects of the scan.

    pixel = reference(pose · pixel + displacement) × factor

An effect adds to the displacement, multiplies the factor, or both. It is one module, with its state, how that is
learnt, and an inlined function that applies it to a slice's pixels. It joins the model as a field of
``SignalModel`` and a line of ``locate``, through which tracking and reconstruction both see it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmt_bids.model.field_change import NO_FIELD_CHANGE, FieldChange, apply_field_change
from hmt_bids.model.maps import MARGIN, nearest
from hmt_bids.model.prediction import Prediction
from hmt_bids.model.receive_field import ReceiveField
from hmt_bids.model.reference import Reference, knot_position
from hmt_bids.model.spin_history import NO_SPIN_HISTORY, SpinHistory, apply_spin_history
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.splines import tricubic


class Effects(NamedTuple):
    """The effects as kernels read them."""

    receive_field: np.ndarray  # (slices, rows, columns)
    spin_history: SpinHistory
    field_change: FieldChange


@dataclass(frozen=True, eq=False)
class SignalModel:
    reference: Reference
    receive_field: ReceiveField
    spin_history: SpinHistory = NO_SPIN_HISTORY
    field_change: FieldChange = NO_FIELD_CHANGE

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.receive_field.on_slices, self.spin_history, self.field_change)

    def predict(self, volume: int, placement: np.ndarray, anatomy: bool = True) -> Prediction:
        """For one volume's placement. With ``anatomy`` off, that costly part is left unset."""
        shape = self.effects.receive_field.shape
        values, voxel = np.empty((3, *shape), np.float32), np.empty(shape, np.uint32)
        _predict(self.reference.coefficients, self.effects, volume, placement, anatomy, values, voxel)
        return Prediction(values[0], values[1], values[2], voxel)


@kernel
def locate(
    effects: Effects,
    volume: int,
    k: int,
    placement: np.ndarray,
    pixel: np.ndarray,
    position: np.ndarray,
    factor: np.ndarray,
    voxel: np.ndarray,
) -> None:
    """For pixels (n,) of slice ``k``, by flat index, fill in where their tissue lies and how bright it comes out.

    ``position`` (4 or more, n or more) is in boldref voxels, followed by ``Prediction.shift``. ``voxel`` is its flat
    index in a map. Each stage is its own loop, so that all but the look-ups vectorise.
    """
    slices, rows, columns = effects.receive_field.shape
    receive_field, x, y, z = effects.receive_field[k].reshape(-1), position[0], position[1], position[2]
    width, half = np.float32(columns), np.float32(0.5)
    for axis in range(3):
        along, down, start, out = placement[axis, 0], placement[axis, 1], placement[axis, 2], position[axis]
        for n in range(len(pixel)):
            index = np.float32(np.int32(pixel[n]))
            row = np.floor((index + half) / width)
            out[n] = along * (index - row * width) + down * row + start
    for n in range(len(pixel)):
        factor[n] = receive_field[pixel[n]]
    apply_field_change(effects.field_change, volume, k, placement, len(pixel), position, factor)
    for n in range(len(pixel)):
        voxel[n] = nearest((slices + 2 * MARGIN, rows, columns), x[n], y[n], z[n])
    apply_spin_history(effects.spin_history, volume, k, voxel[: len(pixel)], position, factor)


@kernel
def _predict(
    coefficients: np.ndarray,
    effects: Effects,
    volume: int,
    placement: np.ndarray,
    anatomy: bool,
    out: np.ndarray,
    voxels: np.ndarray,
) -> None:
    pixel = np.arange(voxels[0].size).astype(np.uint32)
    position = np.empty((4, len(pixel)), np.float32)
    x, y, z = position[0], position[1], position[2]
    for k in range(len(voxels)):
        values = out[0, k].reshape(-1)
        locate(
            effects, volume, k, placement[k], pixel, position, out[1, k].reshape(-1), voxels[k].reshape(-1)
        )
        shift = out[2, k].reshape(-1)
        for n in range(len(pixel)):
            shift[n] = position[3, n]
        for n in range(len(pixel) if anatomy else 0):
            values[n] = tricubic(coefficients, x[n], y[n], knot_position(z[n]))
