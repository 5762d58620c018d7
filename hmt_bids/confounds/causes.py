"""The time courses that the artefact left after correction may follow, and the volumes in which to suspect more."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import MM_AND_DEGREE, voxel_sizes
from hmt_bids.model.magnetisation import CHANGE
from hmt_bids.model.trust import trust
from hmt_bids.pipeline.fit import Fitted
from hmt_bids.reconstruction.slice_errors import TOLERATED_VARIANCE

#: The slices of a quiet run step this far, with breathing and the poses' own noise.
_QUIET_STEP_MM = 0.4
_QUIET_ERROR = 0.15  # of a volume, from a slice or two that stand out by chance

#: What correction usually leaves, in percent of the signal: for each mm and degree, and each square degree.
_PER_MM_DEG, _PER_SQUARE_DEG = np.array([0.15, 0.15, 0.15, 0.3, 0.3, 0.2]), 0.04
_OF_SPIN_HISTORY = np.array([20.0, 10.0])  # and in percent of what is predicted for tissue and for CSF
_OF_A_STEP = 0.7  # of what a posture of the same size leaves
_UNMODELLED = 3.0  # times as much may be left where the fit has not removed the effects of motion
_SPIN_LINES, _SPIN_SIGMA_MM = 5, 5.0
_MEMORY_S = 2.0  # of a movement, by the tissue
_IN_BRAIN = 0.2  # of the fullest slice's brain


@dataclass(frozen=True, eq=False)
class Causes:
    """Rows are the steady volumes, at the series' reference time."""

    courses: np.ndarray  # (volumes, n): posture and spin history, at the size that their artefact usually has
    movements: np.ndarray  # (volumes, n): the changes of pose, likewise
    recent_mm: np.ndarray  # the largest step of the slices that the tissue remembers, without breathing
    error: np.ndarray  # the variance of the slices' errors, as in ``SliceErrors``, over the brain
    borrowed: np.ndarray  # the share of the signal that is not the volume's own
    most_borrowed: np.ndarray  # the same in its worst slice
    failed: np.ndarray  # whether tracking failed in any of its slices
    spin_history_removed: bool = True  # by the fit, whatever the settings asked for
    field_change_removed: bool = True

    @classmethod
    def of(cls, fitted: Fitted, usable: np.ndarray) -> "Causes":
        """``usable`` (volumes, slices) is False for the slices that held no data."""
        motion = fitted.motion.without_failures().without_breathing()
        steady = slice(fitted.dummy_scans, None)
        memory = 1 + int(np.ceil(_MEMORY_S / fitted.acquisition.repetition_time_s))
        recent_mm = ndimage.maximum_filter1d(motion.slice_steps_mm(), memory, origin=(memory - 1) // 2)
        # A slice that is empty for most of the run says nothing against any one volume.
        shares = fitted.brain_shares * (usable.mean(axis=0) > 0.5)
        in_brain = shares > _IN_BRAIN * shares.max()
        borrowed = fitted.at_reference_time(fitted.stand_ins.borrowed)[steady]
        mm_deg = fitted.at_reference_time(motion.poses).mean(axis=1)[steady] / MM_AND_DEGREE
        mm_deg -= mm_deg.mean(axis=0)
        return cls(
            courses=np.hstack([_of_posture(mm_deg), _spin_history(fitted)[steady]]),
            movements=_of_movements(mm_deg),
            recent_mm=recent_mm[steady],
            error=fitted.at_reference_time(fitted.errors.variance)[steady] @ shares,
            borrowed=borrowed @ shares,
            most_borrowed=borrowed[:, in_brain].max(axis=1, initial=0),
            failed=motion.failed_volumes[steady],
            spin_history_removed=fitted.model.spin_history.present,
            field_change_removed=fitted.model.field_change.present,
        )

    @property
    def possible(self) -> np.ndarray:
        """(volumes, n): all courses, at the size that their artefact may have after what the fit did."""
        movements = self.movements * (1 if self.spin_history_removed else _UNMODELLED)
        return np.hstack([self.courses, movements]) * (1 if self.field_change_removed else _UNMODELLED)

    @property
    def doubt(self) -> np.ndarray:
        """From 0 to 1: how far a sudden change is put down to artefact, and not to the brain.

        The slices' errors decide. They must pass what is tolerated, but after a movement any that show will do.
        """
        moved = trust(self.recent_mm, _QUIET_STEP_MM)
        after_movement = moved * trust(self.error, _QUIET_ERROR)
        return np.maximum(after_movement, trust(self.error, TOLERATED_VARIANCE - 1))


def _of_posture(mm_deg: np.ndarray) -> np.ndarray:
    a, b = np.triu_indices(3)
    return np.hstack([mm_deg * _PER_MM_DEG, mm_deg[:, 3 + a] * mm_deg[:, 3 + b] * _PER_SQUARE_DEG])


def _of_movements(mm_deg: np.ndarray) -> np.ndarray:
    """Each change of pose, and the same a volume later, since the tissue remembers it."""
    steps = np.diff(mm_deg, axis=0, prepend=mm_deg[:1]) * _PER_MM_DEG * _OF_A_STEP
    return np.hstack([steps, np.pad(steps[:-1], ((1, 0), (0, 0)))])


def _spin_history(fitted: Fitted) -> np.ndarray:
    """(volumes, n): the predicted change in thick slices, on a few lines through the middle of the field of view."""
    if not fitted.model.spin_history.present:
        return np.zeros((fitted.acquisition.n_volumes, 0))
    maps = fitted.model.spin_history.maps
    rows, columns = (
        np.rint(np.linspace(0.25, 0.75, _SPIN_LINES) * (n - 1)).astype(int) for n in maps.shape[2:4]
    )
    change = fitted.at_reference_time(maps[..., CHANGE][:, :, rows[:, None], columns])
    sigma = _SPIN_SIGMA_MM / voxel_sizes(fitted.mask.affine)[2]
    change = ndimage.gaussian_filter1d(change, sigma, axis=1)[:, :: max(1, round(2 * sigma))]
    return (change * _OF_SPIN_HISTORY).reshape(len(change), -1) / np.sqrt(change[0, ..., 0].size)
