"""A faint copy of the head, a part of the field of view away along the phase-encoding axis."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.images import Volume
from hmt_bids.registration.masks import dilated

STRONG_GHOST = 0.08  # of the signal; a good scanner stays under 0.03
_SCALP_MM, _LEAST_VOXELS = 15.0, 200


@dataclass(frozen=True)
class Ghost:
    axis: int
    offset: int  # in voxels
    share: float

    def removed(self, image: np.ndarray) -> np.ndarray:
        return np.maximum(image - np.float32(self.share) * np.roll(image, self.offset, self.axis), 0)


def strongest_ghost(image: Volume) -> Ghost:
    """Nyquist's lies half the field away, and those of parallel imaging a third or a quarter.

    Outside the head, it is what the air holds more where the head's copy falls than where it does not.
    """
    data, found = image.data, Ghost(1, 0, 0.0)
    tissue = data > 0.4 * np.percentile(data[::2, ::2], 97)  # a mean would be drawn down by the ghost
    air = ~dilated(tissue, image.affine, _SCALP_MM)
    for axis in (0, 1):
        for part in (1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4):
            offset = round(part * data.shape[axis])
            haunted, clear = air & np.roll(tissue, offset, axis), air & np.roll(air, offset, axis)
            if min(np.count_nonzero(haunted), np.count_nonzero(clear)) > _LEAST_VOXELS:
                share = np.median(
                    (data[haunted] - np.median(data[clear])) / np.roll(data, offset, axis)[haunted]
                )
                found = Ghost(axis, offset, float(share)) if share > found.share + 0.01 else found
    return found
