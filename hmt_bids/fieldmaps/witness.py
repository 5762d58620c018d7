"""Whether a field map undoes a run's distortion, as its own undistorted magnitude shows it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.fieldmaps.alignment import Alignment, Match
from hmt_bids.fieldmaps.fieldmap import Fieldmap
from hmt_bids.model.distortion import Distortion
from hmt_bids.numerics.threads import in_threads
from hmt_bids.registration.masks import epi_brain_mask

#: Of the mutual information without correction: what a clear gain or loss is.
CLEARLY = 0.03
_FIRST_SCALES, _ALL_SCALES = (0, 0.5, 1, 2), (0, 0.1, 0.16, 0.33, 0.5, 1, 2, 4, 6.3, 10, -1)
_LEAST_SPREAD_HZ = 1.5  # a whole brain has ten times that
#: Of a pair's mismatch. An opposite one leaves under a fifth, but bending removes half of any other difference too.
_MOST_UNEXPLAINED = 0.33
_MOST_SHIFT_MM, _MOST_FOLDED = 40.0, 0.025
_SCALE_KEYS = "the run's TotalReadoutTime, and the field map's Units, echo times or readout time"


@dataclass(frozen=True)
class Objection:
    text: str
    withholds: bool = True


def objection_to(
    reference: Volume, fieldmap: Fieldmap, alignment: Alignment, is_pair: bool
) -> Objection | None:
    """The run is corrected with several multiples of the field, and each version is registered by itself."""
    given, match = alignment.distortion, Match(reference, fieldmap.magnitude)
    brain, start = epi_brain_mask(reference), alignment.fieldmap_from_boldref[None]

    @cache
    def information(scale: float, axis: int = given.encoding.axis, fine: bool = True) -> float:
        hz = replace(given.field_hz, data=given.field_hz.data * np.float32(scale))
        image = Distortion(hz, replace(given.encoding, axis=axis)).unwarp(reference.data)
        matrix, score = match.best(image, start, far=True)
        return match.best(image, matrix[None])[1] if fine else score

    if (spread := given.field_hz.data[brain].std()) < _LEAST_SPREAD_HZ:
        pair = "Its images are probably not opposite: check them and their PhaseEncodingDirection"
        cause = pair if is_pair else "Check its Units or echo times"
        return Objection(
            f"it varies by only {spread:.1f} Hz, as no head's field does. {cause}", withholds=is_pair
        )
    if fieldmap.unexplained > _MOST_UNEXPLAINED:
        return Objection(
            f"a field explains only {max(1 - fieldmap.unexplained, 0):.0%} of the difference between the two images, "
            "so they are probably not opposite along that axis. Check them and their PhaseEncodingDirection"
        )
    shift_mm = (
        np.percentile(np.abs(given.shift[brain]), 99.5) * voxel_sizes(reference.affine)[given.encoding.axis]
    )
    absurd = shift_mm > _MOST_SHIFT_MM or np.mean(given.jacobian[brain] < 0.1) > _MOST_FOLDED
    first = in_threads(lambda scale: information(scale, fine=False), _FIRST_SCALES)
    if _FIRST_SCALES[np.argmax(first)] == 1 and not absurd:
        return None

    gains = dict(
        zip(_ALL_SCALES, np.array(in_threads(information, _ALL_SCALES)) / information(0) - 1, strict=True)
    )
    best = max(gains, key=lambda scale: gains[scale])
    if best == -1 and gains[-1] - gains[1] > 1.5 * CLEARLY:
        return Objection(
            "against its own magnitude, it doubles the distortion. The polarity is wrong. Check the "
            "PhaseEncodingDirection of the run, and the field map's own direction or sign"
        )
    if gains[best] > CLEARLY and gains[1] < gains[best] / 2:
        size = f"{1 / best:.0f} times too strong" if best < 1 else f"{best:.0f} times too weak"
        text = f"it seems about {size}, with shifts of up to {shift_mm:.1f} mm. Check {_SCALE_KEYS}"
        return Objection(text + ", and its shim" * (best < 1), withholds=absurd or best > 2 or gains[1] < 0)
    if absurd:
        return Objection(
            f"it would fold the brain, with shifts of up to {shift_mm:.0f} mm. Check {_SCALE_KEYS}"
        )
    if gains[1] > -CLEARLY:
        return None
    across = max(information(sign, 1 - given.encoding.axis) for sign in (1, -1)) / information(0) - 1
    if across > CLEARLY:
        return Objection(
            "it fits along the other axis, and not along the stated one. Check the PhaseEncodingDirection of both"
        )
    return Objection(
        f"it makes the run {-gains[1]:.0%} less like its own undistorted magnitude. Check that it belongs to this run "
        "and has its shim, and check PhaseEncodingDirection and TotalReadoutTime of both"
    )
