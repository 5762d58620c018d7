"""The corrected series: the reference, plus each volume's own residual, moved back into place.

The reference carries the anatomy, which one volume's slices sample too coarsely to interpolate well, and fills
what no slice saw. The residual is never shrunk, so real signal keeps its size. A static distortion is undone
in the same reading.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Event

import numpy as np

from hmt_bids.geometry import matrix_from_pose, transform
from hmt_bids.images import Series, Volume
from hmt_bids.model.distortion import Distortion
from hmt_bids.model.learning import MODERATE, ModelOptions, learn_effects, learn_reference
from hmt_bids.model.maps import MARGIN
from hmt_bids.model.placement import crossings, voxel_from_pixel
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices, slice_weights
from hmt_bids.motion import SliceMotion
from hmt_bids.numerics.splines import in_plane_coefficients
from hmt_bids.numerics.threads import in_threads
from hmt_bids.progress import progress
from hmt_bids.reconstruction import slice_timing
from hmt_bids.reconstruction.resampling import Lines, Shifts, read_slices
from hmt_bids.settings import PAPER_METHODS, Settings

_BATCH = 8
#: A slice whose residual variance passes this multiple of a quiet one's is leaned on less, and its neighbours more.
_TOLERATED_VARIANCE = 2.0
_SOFTENING = 0.006


@dataclass(frozen=True, eq=False)
class Correction:
    distorted_boldref: Volume
    spin_history_load: np.ndarray  # (volumes,): the root mean square share of signal that was put right
    spin_history_strength: float  # the typical sensitivity; 0 where no correction was applied
    _series: Series
    _placement: np.ndarray
    model: SignalModel
    _softness: np.ndarray  # (volumes, slices)
    _reference_s: float | None
    distortion: Distortion | None = None  # the static one, which is undone in all that is read
    _overwritten: Event = field(default_factory=Event)  # shared with every copy

    @cached_property
    def boldref(self) -> Volume:
        reference = self.distorted_boldref
        return (
            Volume(self.distortion.undone(reference.data), reference.affine) if self.distortion else reference
        )

    @property
    def slice_time_corrected(self) -> bool:
        return self._reference_s is not None

    @property
    def dummy_scans(self) -> int:
        return self._series.dummy_scans

    @property
    def raw(self) -> Series:
        if self._overwritten.is_set():
            raise RuntimeError("The raw series was read after the corrected one had taken its place")
        return self._series

    def native(self, in_place: bool = False) -> np.ndarray:
        """(i, j, k, volume), float32 in Fortran order. ``in_place``, it is the last thing that can be read."""
        out = self.raw.data if in_place else np.empty_like(self.raw.data, order="F")
        # By the time that a volume is finished, its raw slices have been read for all that need them.
        for index, volume in enumerate(self.native_volumes()):
            out[..., index] = volume
        if in_place:
            self._overwritten.set()
        return out

    def native_volumes(self) -> Iterator[np.ndarray]:
        columns, rows, slices = self.boldref.data.shape
        voxels = np.indices((slices, rows, columns), np.float32)[::-1].reshape(3, -1).T
        lines = Lines(voxels[: rows * columns].copy(), slices)
        if self.distortion:
            lines = replace(lines, bends=self.distortion.shift.T.reshape(slices, -1))
        for values in self._volumes(lines, voxels):
            yield values.reshape(slices, rows, columns).T

    def by_volume(self, motion: SliceMotion) -> "Correction":
        """The yardstick: one rigid pose for each volume, with the same interpolation in space and time."""
        series = self.raw
        poses = motion.poses.mean(axis=1) if motion.volume_level_poses is None else motion.volume_level_poses
        matrices = matrix_from_pose(poses[:, None], motion.centre)
        placement = voxel_from_pixel(matrices, series.affine, np.arange(series.acquisition.n_slices))
        model = learn_reference(
            PlacedSlices(series, placement, slice_weights(series)), regularisation=MODERATE
        )
        return replace(
            self, _placement=placement, model=model, _softness=np.where(series.usable, 0.0, np.inf)
        )

    def volumes_at(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Each volume at boldref world points (..., 3), and zero outside the run's grid."""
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

    def _residual(self, volume: int, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        placement, model = self._placement[volume], self.model
        predicted = model.predict(volume, placement)
        planes = in_plane_coefficients(self.raw.data.T[volume] / predicted.factor - predicted.anatomy)
        encoding = self._series.acquisition.phase_encoding
        shifts = Shifts(encoding.axis if encoding else 1)
        if model.field_change.present:
            shifts = Shifts(model.field_change.axis, predicted.shift)
        offsets = self._series.acquisition.slice_offsets_s
        values, when = read_slices(
            planes, crossings(placement), self._softness[volume], offsets, lines, shifts
        )
        return values.ravel(), when.ravel()

    def _volumes(self, lines: Lines, voxels: np.ndarray) -> Iterator[np.ndarray]:
        """``voxels`` (n, 3) are the lines' points before their displacement, the first of every line first."""
        voxels, factor = self._displaced(voxels)
        reference = self.model.reference.at(voxels)
        acquisition, dummies = self._series.acquisition, self._series.dummy_scans
        count = acquisition.n_volumes
        held: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def finish(volume: int) -> np.ndarray:
            # Bright first volumes stay as they are, and do not leak into the others.
            if self._reference_s is None or volume < dummies:
                return (held[volume][0] + reference) * factor
            around = np.clip(
                volume + np.arange(-slice_timing.REACH, slice_timing.REACH + 1), dummies, count - 1
            )
            values, offsets = zip(*(held[other] for other in around), strict=True)
            onsets = acquisition.volume_onsets_s[around]
            return (
                slice_timing.at_reference_time(values, offsets, onsets, self._reference_s) + reference
            ) * factor

        for start in progress(range(0, count, _BATCH), "Reconstructing"):
            stop = min(start + _BATCH, count)
            held = {volume: pair for volume, pair in held.items() if volume >= start - slice_timing.REACH}
            new = [v for v in range(start, min(stop + slice_timing.REACH, count)) if v not in held]
            held |= zip(new, in_threads(lambda volume: self._residual(volume, lines), new), strict=True)
            yield from in_threads(finish, range(start, stop))


def correct(
    series: Series, motion: SliceMotion, settings: Settings, model: SignalModel | None = None
) -> Correction:
    """``model`` is the tracker's, if it fitted one. Its effects serve every echo of the run.

    Only its reference is fitted again: to this series' own contrast, and at the final poses.
    """
    acquisition = series.acquisition
    placement = voxel_from_pixel(motion.boldref_from_scanner, series.affine, np.arange(acquisition.n_slices))
    residual = np.ones(series.usable.shape) if motion.relative_residual is None else motion.relative_residual
    slices = PlacedSlices(series, placement, slice_weights(series, residual))
    if model is None and motion.method not in PAPER_METHODS:
        model = learn_effects(
            slices, ModelOptions(motion.slice_level and "spinhistory" not in settings.ignore)
        )
    model = learn_reference(slices, model)

    boldref = Volume(model.reference.on_grid() * model.receive_field.on_slices.T, series.affine)
    spins, load, strength = model.spin_history, np.zeros(acquisition.n_volumes), 0.0
    if spins.present:
        strength = float(np.average(spins.sensitivity[MARGIN:-MARGIN], weights=boldref.data.T**2))
        load = strength * np.sqrt(np.mean(spins.load() ** 2, axis=1))
    softness = np.where(series.usable, _SOFTENING * np.maximum(residual**2 - _TOLERATED_VARIANCE, 0), np.inf)
    reference_s = None
    if acquisition.has_slice_times and settings.corrects_slice_times(acquisition.timing_source):
        reference_s = acquisition.reference_offset_s(settings.slice_time_ref)
    return Correction(boldref, load, strength, series, placement, model, softness, reference_s)
