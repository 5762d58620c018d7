"""Whether a run's voxels are mirrored under its header, as its fit to the T1w shows."""

import numpy as np
from scipy import linalg

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note
from hmt_bids.registration.coregistration import Coregistration, Registration

_CLEARLY_BETTER = 1.15
_DIRECTIONS = ("left to right", "back to front", "bottom to top")


def notes_on_orientation(
    pair: Registration, boldref: Volume, anatomy: Anatomy, found: Coregistration
) -> list[Note]:
    """A head is nearly symmetric, so a run that is mirrored left to right still registers, only less well."""
    middle, across = (
        transform(anatomy.warp.t1w_from_aligned, np.array([0.0, -18, 10])),
        anatomy.warp.t1w_from_aligned[:3, 0],
    )
    starts = [_reflection(middle, across) @ found.t1w_from_boldref]
    ratios = [
        pair.near(starts[0], rough=True).information
        / pair.near(found.t1w_from_boldref, rough=True).information
    ]
    for axis in range(3) if found.doubtful and ratios[0] < _CLEARLY_BETTER else ():
        flipped = Volume(
            np.flip(
                boldref.data,
                np.abs(boldref.affine[axis, :3] / linalg.norm(boldref.affine[:3, :3], axis=0)).argmax(),
            ),
            boldref.affine,
        )
        other = Registration(flipped, anatomy.t1w, anatomy.brain).searched()
        ratios[axis:] = [0.0 if other.doubtful else other.information / found.information]
    if max(ratios) < _CLEARLY_BETTER:
        return []
    return [
        Note(
            Code.MIRRORED,
            f"The run fits the T1w {max(ratios) - 1:.0%} better when mirrored {_DIRECTIONS[np.argmax(ratios)]}. "
            "One of the two is probably stored mirrored under its header, so maps may lie on the wrong side. "
            "Convert both again from the scanner's files.",
        )
    ]


def _reflection(point: np.ndarray, normal: np.ndarray) -> np.ndarray:
    matrix, unit = np.eye(4), normal / np.linalg.norm(normal)
    matrix[:3, :3] -= 2 * np.outer(unit, unit)
    matrix[:3, 3] = 2 * unit * (unit @ point)
    return matrix
