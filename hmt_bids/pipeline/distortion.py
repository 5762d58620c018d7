"""A run's static distortion: from its field map's images, or from the T1w, to a field that is known to suit the run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.errors import BadDataError, FieldmapError
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.notes import Code, Note, remark
from hmt_bids.fieldmaps import phase
from hmt_bids.fieldmaps.alignment import Alignment, align
from hmt_bids.fieldmaps.fieldmap import Fieldmap, FieldmapScans
from hmt_bids.fieldmaps.impostors import check_kinds
from hmt_bids.fieldmaps.pepolar import Encoded, from_pair
from hmt_bids.fieldmaps.witness import CLEARLY, objection_to
from hmt_bids.model.distortion import Distortion, T1wField
from hmt_bids.registration.coregistration import Coregistration, Registration

_LEAST_COVERAGE = 0.9
_VOLUMES = 24


@dataclass(frozen=True, eq=False)
class PlacedFieldmap:
    fieldmap: Fieldmap
    alignment: Alignment
    t1w_from_run: np.ndarray | None = None  # where a T1w has vetted it

    def on(self, reference: Volume) -> Distortion:
        """Registered again, to the finished reference."""
        first = self.alignment
        return align(
            self.fieldmap, reference, first.distortion.encoding, first.fieldmap_from_boldref
        ).distortion


def place_fieldmap(
    scans: FieldmapScans | None, series: Series, anatomy: Anatomy | None = None, t1w: Volume | None = None
) -> tuple[PlacedFieldmap | None, list[Note]]:
    """On the run's median volume, and vetted by that and by any T1w.

    None if it must be withheld; ``FieldmapError`` if the field map is broken.
    """
    if scans is None:
        return None, []
    encoding = series.acquisition.phase_encoding
    assert encoding
    if scans.mixed:
        return None, [
            withheld(scans, f"{scans.mixed} holds volumes of both directions. Split it into two files")
        ]
    steady = series.dummy_scans + np.flatnonzero(series.usable[series.dummy_scans :].mean(axis=1) > 0.5)
    median = Volume(np.median(series.data.T[steady[:: len(steady) // _VOLUMES + 1]], axis=0).T, series.affine)
    try:
        fieldmap = _estimate(scans, Encoded(median, encoding))
        alignment = align(fieldmap, median, encoding)
    except BadDataError as error:
        raise FieldmapError(
            f"{scans.name}: {error}. Check the field map's files, or pass --ignore fieldmaps."
        ) from None
    objection = objection_to(median, fieldmap, alignment, scans.kind == "pepolar")
    if objection and objection.withholds:
        return None, [withheld(scans, objection.text)]

    t1w_from_run = None
    if target := (anatomy.t1w if anatomy else t1w):
        brain = anatomy.brain if anatomy else None
        before = Registration(median, target, brain).best()
        t1w_from_run = before.t1w_from_boldref
        undistorted = Volume(alignment.distortion.unwarp(median.data), median.affine)
        after = Registration(undistorted, target, brain).best(t1w_from_run)

        def estimate() -> T1wField | None:
            return (
                estimate_from_t1w(median, anatomy, before, series.acquisition, None)[0] if anatomy else None
            )

        if reason := objection_of_t1w(alignment.distortion, before, after, estimate):
            return None, [withheld(scans, reason)]

    notes = []
    if alignment.coverage < _LEAST_COVERAGE:
        covers = f"The field map covers only {alignment.coverage:.0%} of the run's brain."
        notes.append(Note(Code.FIELDMAP_COVERAGE, f"{covers} Beyond it the field is extrapolated."))
    if objection:
        notes.append(
            Note(Code.FIELDMAP_DOUBTFUL, f"The field map {scans.name} was applied, but {objection.text}.")
        )
    return PlacedFieldmap(fieldmap, alignment, t1w_from_run), notes


def withheld(scans: FieldmapScans, reason: str) -> Note:
    shim = " Its ShimSetting differs from the run's, so the scanner may have been shimmed again between them."
    return Note(
        Code.FIELDMAP_WITHHELD,
        f"The field map {scans.name} was not applied: {reason}.{shim * (scans.other_shim and 'shim' in reason)}",
    )


def objection_of_t1w(
    distortion: Distortion,
    before: Coregistration,
    after: Coregistration,
    estimate: Callable[[], T1wField | None],
) -> str | None:
    """Why a field map must be withheld, from the registrations without and with it. ``estimate`` is seldom needed."""
    gain = after.information / before.information - 1
    if gain < -CLEARLY:
        return (
            f"it makes the run {-gain:.0%} less like the T1w. Check that it belongs to this run and has its shim, and "
            "check PhaseEncodingDirection and TotalReadoutTime of both"
        )
    if gain < CLEARLY / 2 and (shown := estimate()):
        ours, theirs = (
            np.median(np.abs(each.shift - np.median(each.shift))) for each in (distortion, shown.distortion)
        )
        if ours < theirs / 3:
            return (
                "it corrects next to nothing, though the T1w shows distortion. Check its Units, its echo times, the "
                "run's TotalReadoutTime, and that a pair is really opposite"
            )
    return None


def estimate_from_t1w(
    reference: Volume,
    anatomy: Anatomy,
    found: Coregistration,
    acquisition: Acquisition,
    shown_axis: int | None,
) -> tuple[T1wField | None, list[Note]]:
    """From the T1w, or the reason why not. ``shown_axis`` is the one along which the run's motion bent it."""
    from hmt_bids.fieldmaps.from_t1w.decision import DeclinedError, field_from_t1w
    from hmt_bids.fieldmaps.from_t1w.head import Head

    encoding, tesla = acquisition.phase_encoding, acquisition.field_strength_t or 3.0
    try:
        if found.doubtful:
            raise DeclinedError("its registration to the T1w is doubtful")
        head = Head.of(
            anatomy.t1w, anatomy.brain, anatomy.lesion, np.linalg.inv(anatomy.warp.t1w_from_aligned)
        )
        axis = encoding.axis if encoding else shown_axis
        return field_from_t1w(head, reference, found.t1w_from_boldref, axis, encoding, tesla), []
    except DeclinedError as reason:
        return None, [
            remark(Code.FIELDMAP_LESS_DECLINED, f"--fieldmap-less left this run as it is: {reason}.")
        ]


def _estimate(scans: FieldmapScans, run: Encoded) -> Fieldmap:
    if scans.kind == "pepolar":
        pair = [run, *map(Encoded, scans.images, scans.encodings)][-2:]
        return from_pair(pair[0], pair[1], scans.same_contrast)
    *maps, magnitude = scans.images
    check_kinds(maps, magnitude)
    if scans.kind == "fieldmap":
        return phase.from_hertz(maps[0].data * scans.hz_per_unit, magnitude)
    radians = [phase.in_radians(each.data) for each in maps]
    if scans.kind == "phases":
        return phase.from_phase_difference(radians[1] - radians[0], magnitude, scans.hz_per_unit)
    return phase.from_phase_difference(
        radians[0], magnitude, scans.hz_per_unit, unsigned=radians[0].min() >= 0
    )
