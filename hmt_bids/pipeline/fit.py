"""All that is estimated from a run."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.core.acquisition import Acquisition, OrderFinding
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.motion import SliceMotion
from hmt_bids.core.notes import Note
from hmt_bids.core.settings import PAPER_METHODS, Settings
from hmt_bids.fieldmaps.fieldmap import FieldmapScans
from hmt_bids.model.distortion import Distortion
from hmt_bids.model.learning import ModelOptions, learn_effects, learn_reference
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.numerics.threads import together
from hmt_bids.pipeline.distortion import estimate_from_t1w, objection_of_t1w, place_fieldmap, withheld
from hmt_bids.pipeline.orientation import notes_on_orientation
from hmt_bids.reconstruction.stand_ins import StandIns, find_stand_ins
from hmt_bids.registration.coregistration import Coregistration, Registration
from hmt_bids.registration.ghost import STRONG_GHOST, strongest_ghost
from hmt_bids.registration.masks import epi_brain_mask
from hmt_bids.registration.volumes import resampled
from hmt_bids.tracking.methods import Tracking, begin, track

if TYPE_CHECKING:
    from hmt_bids.fieldmaps.from_t1w.decision import T1wField

_DOUBTFUL = Note(
    "The registration to the T1w is doubtful. Look at its picture in the report before you use the tissue "
    "confounds or any result in T1w or standard space."
)
_GHOST = (
    "The images have a strong ghost: {:.0%} of the signal is repeated across the field of view. It is kept out of the "
    "brain mask, but where it falls on the brain it mixes distant regions' signals. Have the scanner checked."
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """It holds no series, and can be pickled."""

    settings: Settings
    acquisition: Acquisition  # with any timing that was inferred
    dummy_scans: int
    checksum: int  # of the tracked echo
    motion: SliceMotion
    order: OrderFinding | None  # where the slice times were unknown, or the run contradicts them
    model: SignalModel  # of the tracked echo, at the final poses
    distortion: Distortion | None  # the static one
    boldref: Volume  # without that distortion
    mask: Volume  # of the brain, on the boldref's grid
    stand_ins: StandIns | None
    coregistration: Coregistration | None  # given an anatomy
    notes: tuple[Note, ...]
    from_t1w: "T1wField | None" = None  # where the distortion comes from it, and from no field map
    distorted_coregistration: Coregistration | None = None  # of the boldref before it was undistorted

    @property
    def distorted_boldref(self) -> Volume:
        return Volume(self.model.on_grid(), self.boldref.affine)

    @property
    def t1w_from_boldref(self) -> np.ndarray | None:
        return self.coregistration.t1w_from_boldref if self.coregistration else self.motion.t1w_from_boldref

    @property
    def corrects_slice_times(self) -> bool:
        timing = self.acquisition
        return timing.has_slice_times and self.settings.corrects_slice_times(timing.timing_source)

    def reference_time_s(self, fraction: float | None = None) -> float | None:
        """From a volume's onset; None where slice times are not corrected. ``fraction`` overrides the settings'."""
        fraction = self.settings.slice_time_ref if fraction is None else fraction
        return self.acquisition.reference_offset_s(fraction) if self.corrects_slice_times else None

    @property
    def stand_in_fraction(self) -> np.ndarray:
        """(volumes,): the share of the slices' signal that comes from the volumes around."""
        return self.stand_ins.shares.mean(axis=1) if self.stand_ins else np.zeros(self.acquisition.n_volumes)

    @property
    def spin_history_strength(self) -> float:
        """The tissue's typical sensitivity; 0 where spin history is not corrected."""
        return (
            self.model.spin_history.strength(self.model.on_grid()) if self.model.spin_history.present else 0.0
        )

    @property
    def spin_history_load(self) -> np.ndarray:
        """(volumes,): the root mean square share of the signal that was put right."""
        if not self.model.spin_history.present:
            return np.zeros(self.acquisition.n_volumes)
        return self.spin_history_strength * np.sqrt(np.mean(self.model.spin_history.load() ** 2, axis=1))


def fit(
    series: Series,
    settings: Settings,
    *,
    fieldmap: FieldmapScans | None = None,
    anatomy: Anatomy | None = None,
    mask: Volume | None = None,
    t1w: Volume | None = None,
    tracking: Tracking | None = None,
) -> Fitted:
    """Track one echo, learn its signal model, and place it in its field map and anatomy. The series is only read.

    ``mask`` is a brain mask in the run's world, in place of the one that the series shows. ``t1w`` is the image as
    acquired, to which the paper's methods match slices. ``tracking`` gives poses that are already known. A field map
    that is broken raises ``FieldmapError``, before any long work.
    """
    shape, affine = series.data.shape[:3], series.affine
    brain = resampled(Volume(mask.data > 0, mask.affine), shape, affine).data > 0.5 if mask else None
    placed, notes, starting = None, list[Note](), lambda: None if tracking else begin(series, settings, brain)
    if fieldmap:
        placing = partial(place_fieldmap, fieldmap, series)
        (placed, notes), start = together(placing, starting)
        start = start.with_distortion(placed.alignment.distortion) if start and placed else start
    else:
        start = starting()
    given, tracking = tracking, tracking or track(series, settings, t1w, start)
    motion, acquisition = tracking.motion, series.acquisition.with_inferred_timing(tracking.order)

    slices = PlacedSlices.of(replace(series, acquisition=acquisition), motion)
    model = _final_model(slices, tracking, settings)
    reference = Volume(model.on_grid(), affine)
    distortion, from_t1w, before, found = placed.on(reference) if placed else None, None, None, None
    target = (anatomy.t1w, anatomy.brain) if anatomy else (t1w, None) if t1w and distortion else None

    def estimate() -> "tuple[T1wField | None, list[Note]]":
        shown_axis = model.field_change.axis if motion.variance_explained else None
        return (
            estimate_from_t1w(reference, anatomy, before, acquisition, shown_axis)
            if anatomy and before
            else (None, [])
        )

    if target:
        pair, matched = Registration(reference, *target), motion.t1w_from_boldref
        before = found = pair.best(matched) if distortion or matched is None else pair.at(matched)
        notes += notes_on_orientation(pair, reference, anatomy, before) if anatomy else []
    if settings.fieldmap_less and not distortion:
        from_t1w, declined = estimate()
        distortion, notes = from_t1w.distortion if from_t1w else None, notes + declined
    boldref = Volume(distortion.unwarp(reference.data), affine) if distortion else reference
    if target and before and distortion:
        found = Registration(boldref, *target).best(before.t1w_from_boldref)
        if (
            fieldmap
            and placed
            and (reason := objection_of_t1w(distortion, before, found, lambda: estimate()[0]))
        ):
            again = fit(series, settings, anatomy=anatomy, mask=mask, t1w=t1w, tracking=given)
            return replace(again, notes=(withheld(fieldmap, reason), *again.notes))

    ghost, clean = strongest_ghost(reference), boldref
    if ghost.share > STRONG_GHOST:
        notes.append(Note(_GHOST.format(ghost.share)))
        removed = ghost.removed(reference.data)
        clean = Volume(distortion.unwarp(removed) if distortion else removed, affine)
    brain = epi_brain_mask(clean) if brain is None else brain
    repairs = motion.relative_residual is not None and "standins" not in settings.ignore
    coregistration = found if anatomy else None
    notes += [*tracking.notes, *([_DOUBTFUL] if coregistration and coregistration.doubtful else [])]
    return Fitted(
        settings=settings,
        acquisition=acquisition,
        dummy_scans=series.dummy_scans,
        checksum=series.checksum(),
        motion=motion,
        order=tracking.order,
        model=model,
        distortion=distortion,
        boldref=boldref,
        mask=Volume(brain, affine),
        stand_ins=find_stand_ins(slices, motion, model, brain) if repairs else None,
        coregistration=coregistration,
        notes=tuple(notes),
        from_t1w=from_t1w,
        distorted_coregistration=before if anatomy and distortion else None,
    )


def _final_model(slices: PlacedSlices, tracking: Tracking, settings: Settings) -> SignalModel:
    """The tracker's effects, with a reference at the final poses. The paper's methods get a reference alone."""
    model, motion = tracking.model, tracking.motion
    if model is None and motion.method not in PAPER_METHODS:
        model = learn_effects(
            slices, ModelOptions(motion.slice_level and "spinhistory" not in settings.ignore)
        )
    return learn_reference(slices, model)
