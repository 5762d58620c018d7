"""From the tracked reference to the boldref: undistorted, registered to the T1w, and masked."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note
from hmt_bids.model.distortion import Distortion, T1wField
from hmt_bids.pipeline.distortion import PlacedFieldmap, estimate_from_t1w
from hmt_bids.pipeline.orientation import notes_on_orientation
from hmt_bids.registration.coregistration import Coregistration, Registration
from hmt_bids.registration.ghost import STRONG_GHOST, strongest_ghost
from hmt_bids.registration.masks import epi_brain_mask

_DOUBTFUL = Note(
    Code.MISREGISTERED,
    "The registration to the T1w is doubtful. Look at its picture in the report before you use the tissue "
    "confounds or any result in T1w or standard space.",
)
_GHOST = (
    "The images have a strong ghost: {:.0%} of the signal is repeated across the field of view. It is kept out of the "
    "brain mask, but where it falls on the brain it mixes distant regions' signals. Have the scanner checked."
)


@dataclass(frozen=True, eq=False)
class Boldref:
    """What is known of the reference so far. Each step returns it with more."""

    distorted: Volume
    distortion: Distortion | None = None
    from_t1w: T1wField | None = None  # where the distortion comes from it, and from no field map
    distorted_coregistration: Coregistration | None = None
    coregistration: Coregistration | None = None
    notes: tuple[Note, ...] = ()

    @cached_property
    def image(self) -> Volume:
        return self._undistorted(self.distorted.data)

    def registered(
        self, anatomy: Anatomy, matched: np.ndarray | None, fieldmap: PlacedFieldmap | None
    ) -> "Boldref":
        """As it was acquired. ``matched`` is from a method that tracks against the T1w, and stands if it can."""
        pair = Registration(self.distorted, anatomy.t1w, anatomy.brain)
        if fieldmap:
            found = pair.best(fieldmap.t1w_from_run if matched is None else matched)
        else:
            found = pair.best() if matched is None else pair.at(matched)
        notes = notes_on_orientation(pair, self.distorted, anatomy, found)
        return replace(self, coregistration=found, notes=(*self.notes, *notes))

    def undistorted_by_t1w(
        self, anatomy: Anatomy, acquisition: Acquisition, shown_axis: int | None
    ) -> "Boldref":
        """``shown_axis`` is the one along which the run's motion bent it."""
        assert self.coregistration
        field, notes = estimate_from_t1w(
            self.distorted, anatomy, self.coregistration, acquisition, shown_axis
        )
        noted = replace(self, from_t1w=field, notes=(*self.notes, *notes))
        return noted.undistorted(field.distortion, anatomy) if field else noted

    def undistorted(self, distortion: Distortion, anatomy: Anatomy | None) -> "Boldref":
        """And registered again, if it had been."""
        result = replace(self, distortion=distortion)
        if not (anatomy and self.coregistration):
            return result
        pair = Registration(result.image, anatomy.t1w, anatomy.brain)
        found = pair.best(self.coregistration.t1w_from_boldref)
        return replace(result, distorted_coregistration=self.coregistration, coregistration=found)

    def mask_and_notes(self, given: np.ndarray | None) -> tuple[np.ndarray, list[Note]]:
        """The brain, unless one is given, and all that there is to say of this reference."""
        notes = list(self.notes)
        clean = self.distorted.data
        ghost = strongest_ghost(self.distorted)
        if ghost.share > STRONG_GHOST:
            notes.append(Note(Code.GHOST, _GHOST.format(ghost.share)))
            clean = ghost.removed(clean)
        if self.coregistration and self.coregistration.doubtful:
            notes.append(_DOUBTFUL)
        return epi_brain_mask(self._undistorted(clean)) if given is None else given, notes

    def _undistorted(self, data: np.ndarray) -> Volume:
        return Volume(self.distortion.unwarp(data) if self.distortion else data, self.distorted.affine)
