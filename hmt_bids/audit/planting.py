"""What the correction takes: known signals are added to the raw slices, and sought in the corrected series."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from hmt_bids.core.geometry import grid_points, transform, voxel_sizes
from hmt_bids.core.images import Series
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.pipeline.fit import Fitted

SIZE, EVERY_S = 0.02, 14.0
_RESPONSE_S = 11.0  # until the undershoot
_LEAST_SEEN = 0.25  # of a trial's squared response, in volumes that are fit to use
#: The last ball has a wave of this period. Slice-time correction keeps 0.88 or more of it.
WAVE_VOLUMES = 4

_RADIUS_MM, _RADIUS_VOXELS, _RIM_VOXELS = 10.0, 2.2, 1.2
#: From the brain's centre toward the cortex, where both responses and artefacts are.
_AIMS_MM = np.array([[35, -10, 30], [-40, -35, 10], [10, 40, 15], [-10, -55, 15], [-30, 10, 35]])
_MOST_SHIFT_VOXELS = 3  # by the change of the field


@dataclass(frozen=True, eq=False)
class Planting:
    """Balls that move with the head. All but the last have brief responses, one after another."""

    fitted: Fitted
    centres_mm: np.ndarray  # (balls, 3), in the boldref before it is undistorted
    radius_mm: float
    cores: list[np.ndarray]  # of each ball, the voxels (n, 3) of the corrected series that lie well inside

    @classmethod
    def of(cls, fitted: Fitted) -> "Planting":
        mask, affine = fitted.mask.data, fitted.mask.affine
        sizes = voxel_sizes(affine)
        radius_mm = max(_RADIUS_MM, _RADIUS_VOXELS * sizes.max())
        voxels = np.argwhere(mask)
        seen = voxels.astype(float)
        if fitted.distortion:
            seen[:, fitted.distortion.encoding.axis] += fitted.distortion.at(voxels)[0]
        points = transform(affine, seen)
        depths_mm = ndimage.distance_transform_edt(np.pad(mask, 1), sizes)[*(voxels + 1).T]
        centres = _spread(points[depths_mm >= min(radius_mm + sizes.max(), 0.9 * depths_mm.max())], radius_mm)
        distances_mm = np.linalg.norm(points - centres[:, None], axis=-1)
        cores = [voxels[each < radius_mm - _RIM_VOXELS * sizes.max()] for each in distances_mm]
        return cls(fitted, centres, radius_mm, cores)

    def add_to(self, raw: Series) -> None:
        """In place."""
        fitted = self.fitted
        matrices, placed = fitted.motion.boldref_from_scanner, PlacedSlices.of(raw, fitted.motion)
        points = grid_points(raw.data.shape[:3], raw.affine)
        pixels = np.arange(points[..., 0, 0].size).reshape(1, *points.shape[1::-1])
        along_field = raw.affine[:3, fitted.model.field_change.axis]
        for ball, centre in enumerate(self.centres_mm):
            columns, rows, slices = box = self._reach_of(centre, raw)
            changes = self._signal(ball, self._slice_times_s)[:, slices]
            for volume, voxel_from_pixel in enumerate(placed.voxel_from_pixel):
                # The tissue in a pixel is not where the pose alone puts it, once the field has changed.
                predicted = fitted.model.predict(
                    volume, voxel_from_pixel, pixels=pixels[:, rows, columns], read_reference=False
                )
                seen = points[box] + predicted.shift[slices].T[..., None] * along_field
                own = matrices[volume, slices]
                in_head = np.einsum("kab,ijkb->ijka", own[:, :3, :3], seen) + own[:, :3, 3]
                inside = np.square(in_head - centre).sum(axis=-1) < self.radius_mm**2
                raw.data[columns, rows, slices, volume] *= 1 + changes[volume] * inside

    def signals_in(self, corrected: Series) -> np.ndarray:
        """(balls, volumes)"""
        return np.array([corrected.data[*core.T].mean(axis=0, dtype=float) for core in self.cores])

    def changes(self, plain: np.ndarray, planted: np.ndarray, is_fit: np.ndarray) -> np.ndarray:
        """(balls, volumes), less any constant: the second fit's reference need not be quite the first's."""
        changes = np.divide(planted - plain, plain, out=np.zeros(plain.shape), where=plain > 0)
        for ball, found in enumerate(changes):
            design = np.c_[np.ones(len(found)), self._signal(ball, self._volume_times_s)]
            found -= np.linalg.lstsq(design[is_fit], found[is_fit], rcond=None)[0][0]
        return changes

    def trials_kept(self, changes: np.ndarray, is_fit: np.ndarray) -> np.ndarray:
        """The share of each trial that the ``changes`` hold. One that is mostly censored is left out."""
        times_s, shares = self._volume_times_s, []
        for ball, found in enumerate(changes[:-1]):
            planted = self._signal(ball, times_s)
            for onset_s in self._onsets_s(ball):
                trial = planted * ((times_s > onset_s) & (times_s < onset_s + _RESPONSE_S))
                if np.square(trial[is_fit]).sum() > _LEAST_SEEN * np.square(trial).sum():
                    shares.append(_share(trial[is_fit], found[is_fit]))
        return np.array(shares)

    def wave_kept(self, changes: np.ndarray, is_fit: np.ndarray) -> float:
        """Smoothing in time takes much more of this than of a trial."""
        wave = self._signal(len(changes) - 1, self._volume_times_s)
        return _share(wave[is_fit], changes[-1, is_fit]) if is_fit.sum() >= WAVE_VOLUMES else np.nan

    @property
    def _volume_times_s(self) -> np.ndarray:
        return self.fitted.acquisition.volume_onsets_s + (self.fitted.reference_time_s or 0.0)

    @property
    def _slice_times_s(self) -> np.ndarray:
        """(volumes, slices). Where slice times are not corrected, a volume stands for one moment."""
        times_s = self.fitted.acquisition.slice_times_s
        if self.fitted.corrects_slice_times:
            return times_s
        return np.broadcast_to(self._volume_times_s[:, None], times_s.shape)

    def _onsets_s(self, ball: int) -> np.ndarray:
        """The balls take turns, so that every movement meets some trial at its peak."""
        steady_s = self._volume_times_s[self.fitted.dummy_scans :]
        delay_s = EVERY_S * ball / (len(self.centres_mm) - 1)
        return np.arange(steady_s[0] + 2 + delay_s, steady_s[-1] - _RESPONSE_S, EVERY_S)

    def _signal(self, ball: int, times_s: np.ndarray) -> np.ndarray:
        if ball == len(self.centres_mm) - 1:
            return SIZE * np.sin(
                2 * np.pi * times_s / (WAVE_VOLUMES * self.fitted.acquisition.repetition_time_s)
            )
        signal = np.zeros(times_s.shape)
        for onset_s in self._onsets_s(ball):
            is_near = (times_s > onset_s) & (times_s < onset_s + 3 * _RESPONSE_S)
            signal[is_near] += SIZE * _response(times_s[is_near] - onset_s) / _response(np.array(5.0))
        return signal

    def _reach_of(self, centre_mm: np.ndarray, raw: Series) -> tuple[slice, ...]:
        """The part of the scanner's grid that a ball ever enters."""
        matrices = np.linalg.inv(self.fitted.motion.boldref_from_scanner @ raw.affine).reshape(-1, 4, 4)
        path = matrices[:, :3, :3] @ centre_mm + matrices[:, :3, 3]
        reach = self.radius_mm / voxel_sizes(raw.affine) + _MOST_SHIFT_VOXELS
        starts, stops = np.floor(path.min(axis=0) - reach).clip(0), np.ceil(path.max(axis=0) + reach) + 1
        return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def _spread(candidates_mm: np.ndarray, radius_mm: float) -> np.ndarray:
    """The one nearest each aim, as long as there is room for another ball."""
    middle, centres = candidates_mm.mean(axis=0), []
    for aim in _AIMS_MM:
        if len(candidates_mm):
            centres.append(candidates_mm[np.linalg.norm(candidates_mm - middle - aim, axis=1).argmin()])
            candidates_mm = candidates_mm[np.linalg.norm(candidates_mm - centres[-1], axis=1) > 2 * radius_mm]
    return np.array(centres)


def _response(seconds: np.ndarray) -> np.ndarray:
    """The double-gamma response to a brief event."""
    return (seconds**5 / special.gamma(6) - seconds**15 / special.gamma(16) / 6) * np.exp(-seconds)


def _share(planted: np.ndarray, found: np.ndarray) -> float:
    return float(found @ planted / (planted @ planted))
