"""All that is estimated from a run."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.core.acquisition import Acquisition, OrderFinding
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.motion import SliceMotion
from hmt_bids.core.notes import Note
from hmt_bids.core.settings import ResampleSettings
from hmt_bids.fieldmaps.fieldmap import FieldmapScans
from hmt_bids.model.distortion import Distortion, T1wField
from hmt_bids.model.learning import learn_reference
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.numerics.threads import together
from hmt_bids.pipeline.boldref import Boldref
from hmt_bids.pipeline.distortion import place_fieldmap
from hmt_bids.reconstruction.slice_errors import SliceErrors, measure_errors
from hmt_bids.reconstruction.stand_ins import StandIns
from hmt_bids.registration.coregistration import Coregistration
from hmt_bids.registration.volumes import resampled
from hmt_bids.tracking.methods import Tracking, begin, track


@dataclass(frozen=True, eq=False)
class Fitted:
    """A run's poses, signal model and place in the anatomy: all that ``apply`` needs beside the raw series."""

    settings: ResampleSettings  # those of the resampling may be replaced, since nothing here depends on them
    acquisition: Acquisition  # with any timing that was inferred
    dummy_scans: int
    checksum: int  # of the tracked echo
    motion: SliceMotion
    order: OrderFinding | None  # where the slice times were unknown, or the run contradicts them
    model: SignalModel  # of the tracked echo, at the final poses
    distortion: Distortion | None  # the static one
    boldref: Volume  # without that distortion
    mask: Volume  # of the brain, on the boldref's grid
    errors: SliceErrors
    coregistration: Coregistration | None  # given an anatomy
    notes: tuple[Note, ...]
    from_t1w: T1wField | None = None  # where the distortion comes from it, and from no field map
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

    @property
    def reference_time_s(self) -> float | None:
        """From a volume's onset; None where slice times are not corrected."""
        if not self.corrects_slice_times:
            return None
        return self.acquisition.reference_offset_s(self.settings.slice_time_ref)

    def at_reference_time(self, values: np.ndarray) -> np.ndarray:
        """Values (volumes, slices, ...), moved in time as the series is."""
        if (time_s := self.reference_time_s) is None:
            return values
        timing = self.acquisition
        wanted = timing.volume_onsets_s + time_s
        volumes = np.arange(len(values))
        places = np.array([np.interp(wanted, times, volumes) for times in timing.slice_times_s.T]).T
        before = places.astype(int)
        after = np.minimum(before + 1, volumes[-1])
        later = (places - before).reshape(places.shape + (1,) * (values.ndim - 2))
        slices = np.arange(timing.n_slices)
        return values[before, slices] * (1 - later) + values[after, slices] * later

    @cached_property
    def stand_ins(self) -> StandIns:
        """For the slices with errors. The paper's methods replace only those without data."""
        repairs = self.motion.method == "hmt-refined" and "standins" not in self.settings.ignore
        errors = self.errors if repairs else self.errors.of_empty_slices()
        return StandIns(errors, voxel_sizes(self.mask.affine)[2], self.dummy_scans)

    @property
    def brain_shares(self) -> np.ndarray:
        """(slices,): how much of the brain each holds."""
        voxels = self.mask.data.sum(axis=(0, 1))
        return voxels / max(voxels.sum(), 1)

    @property
    def stand_in_fraction(self) -> np.ndarray:
        """(volumes,): the share of the corrected volume's signal that comes from the volumes around."""
        return self.at_reference_time(self.stand_ins.borrowed) @ self.brain_shares

    @property
    def spin_history_strength(self) -> float:
        """The tissue's typical sensitivity; 0 where spin history is not corrected."""
        spin_history = self.model.spin_history
        return spin_history.strength(self.model.on_grid()) if spin_history.present else 0.0

    @property
    def spin_history_load(self) -> np.ndarray:
        """(volumes,): the root mean square share of the signal that was put right."""
        if not self.model.spin_history.present:
            return np.zeros(self.acquisition.n_volumes)
        return self.spin_history_strength * np.sqrt(np.mean(self.model.spin_history.load() ** 2, axis=1))


def fit(
    series: Series,
    settings: ResampleSettings,
    *,
    fieldmap: FieldmapScans | None = None,
    anatomy: Anatomy | None = None,
    mask: Volume | None = None,
    t1w: Volume | None = None,
    tracking: Tracking | None = None,
) -> Fitted:
    """Track one echo, learn its signal model, and place it in its field map and anatomy. The series is only read.

    ``mask`` is a brain mask in the run's world, in place of the one that the series shows. ``t1w`` is the image as
    acquired, to which the paper's methods match slices. ``tracking`` stands in for the method. A field map
    that is broken raises ``FieldmapError``, before any long work.
    """
    brain = _on_grid(mask, series) if mask else None
    placing = partial(place_fieldmap, fieldmap, series, anatomy, t1w)
    starting = partial(begin, series, settings.for_fit, brain)
    (placed, fieldmap_notes), start = together(placing, starting) if fieldmap else (placing(), starting())
    if start and placed:
        start = start.with_distortion(placed.alignment.distortion)

    tracking = tracking or track(series, settings.for_fit, t1w, start)
    motion = tracking.motion
    acquisition = series.acquisition.with_inferred_timing(tracking.order)
    slices = PlacedSlices.of(replace(series, acquisition=acquisition), motion)
    model = learn_reference(slices, tracking.model)

    boldref = Boldref(Volume(model.on_grid(), series.affine))
    if anatomy:
        boldref = boldref.registered(anatomy, motion.t1w_from_boldref, placed)
    if placed:
        boldref = boldref.undistorted(placed.on(boldref.distorted), anatomy)
    elif anatomy and settings.fieldmap_less:
        shown_axis = model.field_change.axis if model.field_change.present else None
        boldref = boldref.undistorted_by_t1w(anatomy, acquisition, shown_axis)
    brain, boldref_notes = boldref.mask_and_notes(brain)

    return Fitted(
        settings=settings.for_resampling,
        acquisition=acquisition,
        dummy_scans=series.dummy_scans,
        checksum=series.checksum(),
        motion=motion,
        order=tracking.order,
        model=model,
        distortion=boldref.distortion,
        boldref=boldref.image,
        mask=Volume(brain, series.affine),
        errors=measure_errors(slices, model, brain),
        coregistration=boldref.coregistration,
        notes=(*fieldmap_notes, *boldref_notes, *tracking.notes),
        from_t1w=boldref.from_t1w,
        distorted_coregistration=boldref.distorted_coregistration,
    )


def _on_grid(mask: Volume, series: Series) -> np.ndarray:
    return resampled(Volume(mask.data > 0, mask.affine), series.data.shape[:3], series.affine).data > 0.5
