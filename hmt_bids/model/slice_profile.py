"""The slice profile: the flip angle that a pulse gives at each depth."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Series

_USUAL_WIDTH, _USUAL_STEEPNESS = 0.95, 3.5
CSF_T1_S = 3.5
#: Of the width, the steepness, the flip angle and the T1.
_LEAST, _MOST = np.array([0.4, 1.8, 0.05, 0.5]), np.array([1.5, 8.0, 2.2, 2.5])


@dataclass(frozen=True)
class SliceProfile:
    """``flip · 2^-|2 depth / width|^steepness``, and how quickly the tissue recovers from it."""

    width: float  # at half maximum, in slice spacings
    steepness: float  # 2 is a Gaussian, and 8 nearly a box
    flip_rad: float
    t1_s: float  # of brain tissue

    @classmethod
    def stated(cls, series: Series) -> "SliceProfile":
        """By the sidecar. Without a flip angle it is gray matter's Ernst angle, which is what protocols aim for."""
        acquisition, spacing_mm = series.acquisition, voxel_sizes(series.affine)[2]
        width = (acquisition.slice_thickness_mm or _USUAL_WIDTH * spacing_mm) / spacing_mm
        t1_s = 1.1 * ((acquisition.field_strength_t or 3.0) / 3.0) ** 0.38
        ernst = np.arccos(np.exp(-acquisition.repetition_time_s / (1.2 * t1_s)))
        flip = np.radians(acquisition.flip_angle_deg) if acquisition.flip_angle_deg else ernst
        return cls.of(np.log([min(width, 1.2), _USUAL_STEEPNESS, flip, t1_s]))

    @classmethod
    def of(cls, logarithms: np.ndarray) -> "SliceProfile":
        return cls(*np.clip(np.exp(logarithms), _LEAST, _MOST).tolist())

    @property
    def logarithms(self) -> np.ndarray:
        return np.log([self.width, self.steepness, self.flip_rad, self.t1_s])

    def flips(self, depths: np.ndarray) -> np.ndarray:
        return self.flip_rad * 0.5 ** np.minimum(np.abs(2 * depths / self.width) ** self.steepness, 30)
