"""The corrected series: the template, plus each volume's own departure from it, moved back into place.

The template carries the anatomy, which one volume's slices sample too coarsely to interpolate well, and fills
what no slice saw. The departure is never shrunk, so real signal keeps its size.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hmt_bids.compiled import in_threads
from hmt_bids.geometry import transform
from hmt_bids.images import Series, Volume
from hmt_bids.motion import Motion, Status
from hmt_bids.progress import progress
from hmt_bids.reconstruction import slice_timing
from hmt_bids.reconstruction.placement import crossings, voxel_from_pixel
from hmt_bids.reconstruction.resampling import Lines, read_slices
from hmt_bids.reconstruction.signal_model import *
from hmt_bids.reconstruction.learning import *
from hmt_bids.reconstruction.spin_history import predict_spin_history
from hmt_bids.reconstruction.splines import in_plane_coefficients
from hmt_bids.settings import Settings

_BATCH = 8
SOFT = 0.006
NL = 1
WP = 1


@dataclass(frozen=True, eq=False)
class Correction:
    boldref: Volume
    spin_history_load: np.ndarray  # (volumes,): the root mean square share of signal that was put right
    spin_history_strength: float  # the typical sensitivity; 0 where no correction was applied
    _series: Series
    _placement: np.ndarray
    _model: SignalModel
    _softness: np.ndarray  # (volumes, slices)
    _reference_s: float | None

    @property
    def slice_time_corrected(self) -> bool:
        return self._reference_s is not None

    def native(self) -> np.ndarray:
        """(i, j, k, volume), float32 in Fortran order."""
        out = np.empty(self._series.data.shape, np.float32, order="F")
        columns, rows, slices = out.shape[:3]
        starts = np.indices((1, rows, columns), dtype=np.float32).reshape(3, -1)[::-1].T.copy()
        for volume, values in enumerate(self._volumes(Lines(starts, slices), self.boldref.data.T.ravel())):
            out.T[volume] = values.reshape(slices, rows, columns)
        return out

    def volumes_at(self, points: np.ndarray) -> Iterator[np.ndarray]:
        """Each volume at boldref world points (..., 3), and zero outside the run's grid."""
        voxels = transform(np.linalg.inv(self._series.affine), points).astype(np.float32)
        inside = ((voxels >= -0.5) & (voxels <= np.array(self._series.data.shape[:3]) - 0.5)).all(axis=-1)
        starts = voxels[inside]
        for values in self._volumes(Lines(starts, 1), self._model.template.at(starts)):
            volume = np.zeros(inside.shape, np.float32)
            volume[inside] = values
            yield volume

    def _departure(self, volume: int, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        placement, model = self._placement[volume], self._model
        predicted = model.predict(volume, placement)
        planes = in_plane_coefficients(self._series.data.T[volume] / predicted.factor - predicted.anatomy)
        offsets = self._series.acquisition.slice_offsets_s
        values, when = read_slices(planes, crossings(placement), self._softness[volume], offsets, lines)
        return values.ravel(), when.ravel()

    def _volumes(self, lines: Lines, template: np.ndarray) -> Iterator[np.ndarray]:
        acquisition, dummies = self._series.acquisition, self._series.dummy_scans
        count = acquisition.n_volumes
        held: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def finish(volume: int) -> np.ndarray:
            # Bright first volumes stay as they are, and do not leak into the others.
            if self._reference_s is None or volume < dummies:
                return held[volume][0] + template
            around = np.clip(
                volume + np.arange(-slice_timing.REACH, slice_timing.REACH + 1), dummies, count - 1
            )
            values, offsets = zip(*(held[other] for other in around), strict=True)
            onsets = acquisition.volume_onsets_s[around]
            return slice_timing.at_reference_time(values, offsets, onsets, self._reference_s) + template

        for start in progress(range(0, count, _BATCH), "Reconstructing"):
            stop = min(start + _BATCH, count)
            held = {volume: pair for volume, pair in held.items() if volume >= start - slice_timing.REACH}
            new = [v for v in range(start, min(stop + slice_timing.REACH, count)) if v not in held]
            held |= zip(new, in_threads(lambda volume: self._departure(volume, lines), new), strict=True)
            yield from in_threads(finish, range(start, stop))


def correct(series: Series, motion: Motion, settings: Settings) -> Correction:
    acquisition = series.acquisition
    placement = voxel_from_pixel(motion.boldref_from_scanner, series.affine, np.arange(acquisition.n_slices))
    misfit = np.ones(series.usable.shape) if motion.misfit is None else motion.misfit
    weights = series.usable / np.maximum(misfit, 1) ** 2
    weights[: series.dummy_scans] = 0
    model = learn_template(series, placement, weights)
    if motion.misfit is not None and motion.slice_level and "spinhistory" not in settings.ignore:
        for _ in range(NL):
            model = learn_spin_history(series, placement, weights**WP * (weights > 0), model)
            model = learn_template(series, placement, weights, model)
    softness = np.where(series.usable, SOFT * np.maximum(misfit**2 - 2, 0), np.inf)
    reference_s = None
    if acquisition.has_slice_times and "slicetiming" not in settings.ignore:
        reference_s = acquisition.reference_offset_s(settings.slice_time_ref)
    boldref = Volume(model.template.on_grid(), series.affine)
    load = model.spins.load
    return Correction(
        boldref, load, float(np.median(model.sensitivity)), series, placement, model, softness, reference_s
    )
