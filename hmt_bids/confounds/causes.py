"""The time courses that the artefact left after correction may follow, and the volumes in which to suspect more."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.confounds.displacement import framewise_displacement
from hmt_bids.core.geometry import MM_AND_DEGREE, voxel_sizes
from hmt_bids.core.motion import Status
from hmt_bids.model.magnetisation import CHANGE
from hmt_bids.pipeline.fit import Fitted

MOVED_MM = 0.5
#: Borrowing from the volumes around hides about this share of a volume's squared change.
HIDDEN_BY_BORROWING = 0.5
_LEAST_CALM_SHARE, _LEAST_CALM_VOLUMES = 0.15, 4

#: What correction usually leaves, in percent of the signal: for each mm and degree, and each square degree.
_PER_MM_DEG, _PER_SQUARE_DEG = np.array([0.15, 0.15, 0.15, 0.3, 0.3, 0.2]), 0.04
_OF_SPIN_HISTORY = np.array([20.0, 10.0])  # and in percent of what is predicted for tissue and for CSF
_SPIN_LINES, _SPIN_SIGMA_MM = 5, 5.0
_MEMORY_S = 2.0  # of a movement, by the tissue


@dataclass(frozen=True, eq=False)
class Causes:
    """Rows are the steady volumes."""

    courses: np.ndarray  # (volumes, n), each at the size that its artefact usually has
    displacement_mm: np.ndarray  # framewise, as users censor by it
    recent_mm: np.ndarray  # the largest step of the slices that the tissue remembers, without breathing
    has_outliers: np.ndarray  # among its slices
    borrowed: np.ndarray  # the share of the signal that is not the volume's own
    failed: np.ndarray  # whether tracking failed in any of its slices

    @classmethod
    def of(cls, fitted: Fitted, usable: np.ndarray) -> "Causes":
        """``usable`` (volumes, slices) is False for the slices that held no data."""
        measured = fitted.motion.without_failures()
        motion = measured.without_breathing()
        first = fitted.dummy_scans
        mm_deg = _at_reference_time(motion.poses, fitted).mean(axis=1)[first:] / MM_AND_DEGREE
        mm_deg -= mm_deg.mean(axis=0)
        a, b = np.triu_indices(3)
        courses = np.hstack(
            [
                mm_deg * _PER_MM_DEG,
                mm_deg[:, 3 + a] * mm_deg[:, 3 + b] * _PER_SQUARE_DEG,
                _spin_history(fitted)[first:],
            ]
        )
        memory = 1 + int(np.ceil(_MEMORY_S / fitted.acquisition.repetition_time_s))
        recent = ndimage.maximum_filter1d(motion.slice_steps_mm(), memory, origin=(memory - 1) // 2)
        in_brain = fitted.mask.data.sum(axis=(0, 1)) / fitted.mask.data.sum()
        return cls(
            courses - courses.mean(axis=0),
            np.nan_to_num(framewise_displacement(measured.poses[first:].mean(axis=1))),
            recent[first:],
            (motion.status == Status.OUTLIER).any(axis=1)[first:],
            np.minimum(fitted.stand_in_fraction + ~usable @ in_brain, 1)[first:],
            motion.failed_volumes[first:],
        )

    @property
    def doubted(self) -> np.ndarray:
        return (self.recent_mm > MOVED_MM) | self.has_outliers

    @property
    def calm(self) -> np.ndarray:
        """The yardstick: the volumes that did not move, or else those that moved least."""
        count = max(int(np.ceil(_LEAST_CALM_SHARE * len(self.recent_mm))), _LEAST_CALM_VOLUMES)
        recent_mm = np.where(self.failed, np.inf, self.recent_mm)
        return recent_mm <= max(MOVED_MM, np.sort(recent_mm)[count - 1])


def _spin_history(fitted: Fitted) -> np.ndarray:
    """(volumes, n): the predicted change in thick slices, on a few lines through the middle of the field of view."""
    if not fitted.model.spin_history.present:
        return np.zeros((fitted.acquisition.n_volumes, 0))
    maps = fitted.model.spin_history.maps
    rows, columns = (
        np.rint(np.linspace(0.25, 0.75, _SPIN_LINES) * (n - 1)).astype(int) for n in maps.shape[2:4]
    )
    change = _at_reference_time(maps[..., CHANGE][:, :, rows[:, None], columns], fitted)
    sigma = _SPIN_SIGMA_MM / voxel_sizes(fitted.mask.affine)[2]
    change = ndimage.gaussian_filter1d(change, sigma, axis=1)[:, :: max(1, round(2 * sigma))]
    return (change * _OF_SPIN_HISTORY).reshape(len(change), -1) / np.sqrt(change[0, ..., 0].size)


def _at_reference_time(values: np.ndarray, fitted: Fitted) -> np.ndarray:
    """Values (volumes, slices, ...), moved in time as the series is."""
    if (time_s := fitted.reference_time_s()) is None:
        return values
    timing, last = fitted.acquisition, len(values) - 1
    wanted = timing.volume_onsets_s + time_s
    places = np.array([np.interp(wanted, times, np.arange(last + 1)) for times in timing.slice_times_s.T]).T
    before, slices = places.astype(int), np.arange(timing.n_slices)
    later = (places - before).reshape(places.shape + (1,) * (values.ndim - 2))
    return values[before, slices] * (1 - later) + values[np.minimum(before + 1, last), slices] * later
