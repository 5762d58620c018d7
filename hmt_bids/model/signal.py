"""What a slice should look like at its pose: the reference, under the physical effects of the scan.

    pixel = reference(pose · pixel + displacement) × factor

An effect adds to the displacement, multiplies the factor, or both. It is one module, with its state, how that is
learnt, and an inlined function that applies it to a slice's pixels. It joins the model as a field of
``SignalModel`` and a line of ``locate``, through which tracking and reconstruction both see it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hmt_bids.model.cell_gains import CellGains
from hmt_bids.model.field_change import NO_FIELD_CHANGE, FieldChange, apply_field_change
from hmt_bids.model.maps import MARGIN, nearest
from hmt_bids.model.planes import mapped
from hmt_bids.model.prediction import FACTOR, LOCATED_ROWS, SPIN_FACTOR, Prediction, X, Y, Z
from hmt_bids.model.profile_fit import ProfileFit
from hmt_bids.model.receive_field import ReceiveField
from hmt_bids.model.reference import Reference, knot_position
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.model.spin_history import NO_SPIN_HISTORY, SpinHistory, apply_spin_history
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.simd import LANES, floats, integers, load, padded, store
from hmt_bids.numerics.splines import tricubic
from hmt_bids.registration.masks import tissue_level


class Effects(NamedTuple):
    """The effects as kernels read them."""

    receive_field: np.ndarray  # (slices, rows, columns), with the crosstalk between slices
    spin_history: SpinHistory
    field_change: FieldChange


@dataclass(frozen=True, eq=False)
class SignalModel:
    reference: Reference
    receive_field: ReceiveField
    spin_history: SpinHistory = NO_SPIN_HISTORY
    field_change: FieldChange = NO_FIELD_CHANGE
    profile_fit: ProfileFit | None = None  # behind the spin history

    @cached_property
    def effects(self) -> Effects:
        gains = self.receive_field.on_slices
        if self.spin_history.present:
            gains = gains * self.spin_history.crosstalk[:, None, None]
        return Effects(gains, self.spin_history, self.field_change)

    @property
    def has_effects(self) -> bool:
        return self.spin_history.present or self.field_change.present or self.receive_field.present

    def residual(
        self, slices: PlacedSlices, volume: int, box: tuple[slice, slice] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(slices, rows, columns): a volume without its effects, less the reference; and its dynamic shift.

        ``box`` chooses some of the rows and columns.
        """
        data, pixels = slices.series.data.T[volume], None
        if box:
            data, pixels = data[:, *box], np.arange(data[0].size).reshape(data[:1].shape)[:, *box]
        predicted = self.predict(volume, slices.voxel_from_pixel[volume], pixels=pixels)
        # A view of the shift would keep all of the prediction in memory.
        return data / predicted.factor - predicted.reference, predicted.shift.copy()

    def cell_gains(self, slices: PlacedSlices) -> CellGains | None:
        return CellGains.measure(slices, self.predict, tissue_level(self.on_grid().T))

    def with_receive_field(self, field: ReceiveField) -> "SignalModel":
        """The head at the reference pose looks as it did, so the reference gives up what the field takes on."""
        if not (field.present or self.receive_field.present):
            return self
        knots = self.reference.knots
        ratio = self.receive_field.on_mesh(*knots) / field.on_mesh(*knots)
        reference = replace(self.reference, coefficients=self.reference.coefficients * ratio)
        return replace(self, reference=reference, receive_field=field)

    def on_grid(self) -> np.ndarray:
        """(i, j, k): the head as the scanner sees it at the reference pose."""
        return self.reference.on_grid() * self.receive_field.on_slices.T

    def predict(
        self,
        volume: int,
        voxel_from_pixel: np.ndarray,
        *,
        pixels: np.ndarray | None = None,
        read_reference: bool = True,
    ) -> Prediction:
        """A ``Predictor``. Without ``read_reference``, that costly part is left unset."""
        slices, rows, columns = self.effects.receive_field.shape
        chosen = np.arange(rows * columns).reshape(1, rows, columns) if pixels is None else pixels
        shape, size = (slices, *chosen.shape[1:]), slices * chosen[0].size
        pixel = padded(chosen.reshape(len(chosen), -1).astype(np.uint32))
        # Each slice's padding spills into the next one's place, and the last one's into spare room.
        values, voxel = np.empty((6, size + LANES), np.float32), np.empty(size + LANES, np.uint32)
        reference = self.reference.coefficients[: None if read_reference else 0]
        _predict(reference, self.effects, volume, voxel_from_pixel, pixel, values, voxel)
        return Prediction(*(each[:size].reshape(shape) for each in (*values, voxel)))


@kernel
def locate(
    effects: Effects,
    volume: int,
    k: int,
    voxel_from_pixel: np.ndarray,
    pixel: np.ndarray,
    located: np.ndarray,
    voxel: np.ndarray,
) -> None:
    """For pixels of slice ``k``, by flat index and in whole lanes: where their tissue lies, and how bright it is.

    ``located`` has the rows that ``prediction`` names, of which an effect that is absent leaves its own alone. In the
    end row ``Z`` counts knots, so that the reference can be read there. ``voxel`` gets flat indices in a map.
    """
    slices, rows, columns = effects.receive_field.shape
    receive_field, count, per_column = effects.receive_field[k].reshape(-1), len(pixel), 1 / columns
    x, y, z, factor = located[X], located[Y], located[Z], located[FACTOR]
    for n in range(0, count, LANES):
        index = floats(load(pixel, n))
        row = floats(integers((index + 0.5) * per_column))
        position = mapped(voxel_from_pixel, index - row * columns, row)
        store(x, n, position[0])
        store(y, n, position[1])
        store(z, n, position[2])
    for n in range(count):
        factor[n] = receive_field[pixel[n]]
    apply_field_change(effects.field_change, volume, k, voxel_from_pixel, count, located)
    for n in range(0, count, LANES):
        store(voxel, n, nearest((slices + 2 * MARGIN, rows, columns), load(x, n), load(y, n), load(z, n)))
    apply_spin_history(effects.spin_history, volume, k, voxel[:count], located)
    for n in range(0, count, LANES):
        store(z, n, knot_position(load(z, n)))


@kernel
def _predict(
    coefficients: np.ndarray,
    effects: Effects,
    volume: int,
    voxel_from_pixel: np.ndarray,
    pixel: np.ndarray,
    out: np.ndarray,
    voxels: np.ndarray,
) -> None:
    count = pixel.shape[1]
    located = np.zeros((LOCATED_ROWS, count + LANES), np.float32)
    located[SPIN_FACTOR] = 1
    for k in range(len(voxel_from_pixel)):
        start = k * ((len(voxels) - LANES) // len(voxel_from_pixel))
        locate(effects, volume, k, voxel_from_pixel[k], pixel[k % len(pixel)], located, voxels[start:])
        if len(coefficients):
            tricubic(coefficients, located, count, out[0, start:])
        for row in range(FACTOR, LOCATED_ROWS):
            source, target = row * located.shape[1], (1 + row - FACTOR) * out.shape[1] + start
            for n in range(0, count, LANES):
                store(out, target + n, load(located, source + n))
