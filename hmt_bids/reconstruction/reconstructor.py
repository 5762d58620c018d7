"""The corrected series: the reference, plus each volume's own residual, moved back into place.

The reference carries the anatomy, which one volume's slices sample too coarsely to interpolate well, and fills
what no slice saw. The residual is not shrunk, so real signal keeps its size, except where ``stand_ins`` mend it.
A static distortion is undone in the same reading.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.progress import progress
from hmt_bids.model.distortion import Distortion
from hmt_bids.model.planes import crossings
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.numerics.splines import in_plane_coefficients
from hmt_bids.numerics.threads import in_threads
from hmt_bids.reconstruction import slice_timing
from hmt_bids.reconstruction.resampling import DynamicShift, Lines, read_slices
from hmt_bids.reconstruction.slice_errors import LAGS
from hmt_bids.reconstruction.stand_ins import StandIns

_Value = TypeVar("_Value")
_Residuals = dict[int, tuple[np.ndarray, np.ndarray]]  # by volume, from ``SignalModel.residual``

_BATCH = 8


@dataclass(frozen=True, eq=False)
class Reconstructor:
    """One echo on one grid. It reads the raw series each time that volumes are asked for."""

    slices: PlacedSlices
    model: SignalModel
    reference_time_s: float | None  # from a volume's onset; None leaves each voxel at its own time
    distortion: Distortion | None = None  # the static one
    points: np.ndarray | None = None  # (..., 3) in the boldref's world; None is the boldref's own grid
    stand_ins: StandIns | None = None

    @property
    def boldref(self) -> Volume:
        """This echo's, on the boldref's grid."""
        image = self.model.on_grid()
        return Volume(self.distortion.unwarp(image) if self.distortion else image, self._series.affine)

    def volumes(self) -> Iterator[np.ndarray]:
        """They are zero outside the run's grid."""
        return self._on_own_grid() if self.points is None else self._at(self.points)

    def to_array(self, out: np.ndarray | None = None) -> np.ndarray:
        """(..., volume), float32 in Fortran order.

        ``out`` may be the raw series itself, because a volume's slices are all read before any that needs them is made.
        """
        if out is None:
            shape = self._series.data.shape[:3] if self.points is None else self.points.shape[:-1]
            out = np.empty((*shape, self._series.acquisition.n_volumes), np.float32, order="F")
        for index, volume in enumerate(self.volumes()):
            out[..., index] = volume
        return out

    @property
    def _series(self) -> Series:
        return self.slices.series

    def _on_own_grid(self) -> Iterator[np.ndarray]:
        columns, rows, slices = self._series.data.shape[:3]
        voxels = np.indices((slices, rows, columns), np.float32)[::-1].reshape(3, -1).T
        shift = [self.distortion.shift.T.reshape(slices, -1)] if self.distortion else []
        for values in self._volumes(Lines(voxels[: rows * columns].copy(), slices, *shift), voxels):
            yield values.reshape(slices, rows, columns).T

    def _at(self, points: np.ndarray) -> Iterator[np.ndarray]:
        voxels = transform(np.linalg.inv(self._series.affine), points).astype(np.float32)
        inside = ((voxels >= -0.5) & (voxels <= np.array(self._series.data.shape[:3]) - 0.5)).all(axis=-1)
        places = np.flatnonzero(inside)[np.argsort(np.rint(voxels[inside][:, 2]), kind="stable")]
        voxels = voxels.reshape(-1, 3)[places]
        for values in self._volumes(Lines(self._displaced(voxels)[0].astype(np.float32), 1), voxels):
            volume = np.zeros(inside.size, np.float32)
            volume[places] = values
            yield volume.reshape(inside.shape)

    def _displaced(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where undistorted voxels (n, 3) lie in the reference, and what its values there are multiplied by."""
        jacobian = np.ones(len(voxels), np.float32)
        if self.distortion:
            shift, jacobian = self.distortion.at(voxels)
            voxels = voxels + np.outer(shift, np.arange(3) == self.distortion.encoding.axis)
        return voxels, jacobian * self.model.receive_field.at(voxels)

    def _read(self, volume: int, lines: Lines, residuals: _Residuals) -> tuple[np.ndarray, np.ndarray]:
        """A volume's residual on the lines, and when each value was measured."""
        voxel_from_pixel, model = self.slices.voxel_from_pixel[volume], self.model
        residual, shift = residuals[volume]
        if self.stand_ins:
            residual = self.stand_ins.mended(volume, lambda other: residuals[other][0])
        planes = in_plane_coefficients(residual)
        encoding = self._series.acquisition.phase_encoding
        shifts = DynamicShift(encoding.axis if encoding else 1)
        if model.field_change.present:
            shifts = DynamicShift(model.field_change.axis, shift)
        offsets = self._series.acquisition.slice_offsets_s
        values, when = read_slices(
            planes, crossings(voxel_from_pixel), self._series.usable[volume], offsets, lines, shifts
        )
        return values.ravel(), when.ravel()

    def _volumes(self, lines: Lines, voxels: np.ndarray) -> Iterator[np.ndarray]:
        """Flat volumes at ``voxels`` (n, 3), which ``lines`` hold after distortion, in (point, line) order."""
        voxels, factor = self._displaced(voxels)
        reference = self.model.reference.at(voxels)
        acquisition, dummies = self._series.acquisition, self._series.dummy_scans
        count = acquisition.n_volumes
        held: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def finish(volume: int) -> np.ndarray:
            # Bright first volumes stay as they are, and do not leak into the others.
            if self.reference_time_s is None or volume < dummies:
                return (held[volume][0] + reference) * factor
            around = np.clip(
                volume + np.arange(-slice_timing.REACH, slice_timing.REACH + 1), dummies, count - 1
            )
            values, offsets = zip(*(held[other] for other in around), strict=True)
            onsets = acquisition.volume_onsets_s[around]
            return (
                slice_timing.at_reference_time(values, offsets, onsets, self.reference_time_s) + reference
            ) * factor

        residuals: _Residuals = {}
        for start in progress(range(0, count, _BATCH), "Reconstructing"):
            stop = min(start + _BATCH, count)
            wanted = range(max(start - slice_timing.REACH, 0), min(stop + slice_timing.REACH, count))
            lenders = range(max(start - LAGS.max(), 0), min(wanted.stop + LAGS.max(), count))
            residuals = _renewed(residuals, lenders, partial(self.model.residual, self.slices))
            held = _renewed(held, wanted, partial(self._read, lines=lines, residuals=residuals))
            yield from in_threads(finish, range(start, stop))


def _renewed(held: dict[int, _Value], volumes: range, make: Callable[[int], _Value]) -> dict[int, _Value]:
    """The values of those volumes alone, of which only the new ones are made."""
    held = {volume: held[volume] for volume in volumes if volume in held}
    new = [volume for volume in volumes if volume not in held]
    return held | dict(zip(new, in_threads(make, new), strict=True))
