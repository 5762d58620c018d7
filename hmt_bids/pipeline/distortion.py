"""A run's static distortion: from its field map's images, or from the T1w, to a field that is known to suit the run."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.errors import BadDataError, FieldmapError
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.notes import Note, remark
from hmt_bids.fieldmaps import phase
from hmt_bids.fieldmaps.alignment import Alignment, align, matches_with_magnitude, versions_of
from hmt_bids.fieldmaps.fieldmap import Fieldmap, FieldmapScans
from hmt_bids.fieldmaps.pepolar import Encoded, from_pair
from hmt_bids.model.distortion import Distortion
from hmt_bids.registration.coregistration import Coregistration, best_information, coregister

if TYPE_CHECKING:
    from hmt_bids.fieldmaps.from_t1w.decision import T1wField

#: One polarity is clearly the better where its mutual information is this many times the other's.
_CLEARLY_BETTER = 1.05
_LEAST_COVERAGE = 0.9
_VOLUMES = 24


@dataclass(frozen=True, eq=False)
class PlacedFieldmap:
    fieldmap: Fieldmap
    alignment: Alignment

    def on(self, reference: Volume) -> Distortion:
        """Registered again, to the finished reference."""
        first = self.alignment
        return align(
            self.fieldmap, reference, first.distortion.encoding, first.fieldmap_from_boldref
        ).distortion


def place_fieldmap(
    scans: FieldmapScans, series: Series, t1w: Volume | None = None
) -> tuple[PlacedFieldmap | None, list[Note]]:
    """On the run's median volume. None if the polarity is wrong; ``FieldmapError`` if the field map is broken."""
    encoding = series.acquisition.phase_encoding
    assert encoding
    steady = series.dummy_scans + np.flatnonzero(series.usable[series.dummy_scans :].mean(axis=1) > 0.5)
    median = Volume(np.median(series.data.T[steady[:: len(steady) // _VOLUMES + 1]], axis=0).T, series.affine)
    try:
        fieldmap = _estimate(scans, Encoded(median, encoding))
        alignment = align(fieldmap, median, encoding)
    except BadDataError as error:
        raise FieldmapError(
            f"{scans.name}: {error}. Check the field map's files, or pass --ignore fieldmaps."
        ) from None
    if witness := _contradicts_polarity(median, fieldmap, alignment, t1w):
        wrong = Note(
            f"The field map {scans.name} was not applied: against {witness}, it doubles the distortion. "
            "The polarity is wrong. Check the PhaseEncodingDirection of the run, and the field map's "
            "own direction or sign."
        )
        return None, [wrong]
    covers = f"The field map covers only {alignment.coverage:.0%} of the run's brain."
    notes = [Note(f"{covers} Beyond it the field is extrapolated.")] * (alignment.coverage < _LEAST_COVERAGE)
    return PlacedFieldmap(fieldmap, alignment), notes


def estimate_from_t1w(
    reference: Volume,
    anatomy: Anatomy,
    found: Coregistration,
    acquisition: Acquisition,
    shown_axis: int | None,
) -> tuple["T1wField | None", list[Note]]:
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
        return None, [remark(f"--fieldmap-less left this run as it is: {reason}.")]


def _estimate(scans: FieldmapScans, run: Encoded) -> Fieldmap:
    if scans.kind == "pepolar":
        pair = [run, *map(Encoded, scans.images, scans.encodings)][-2:]
        return from_pair(pair[0], pair[1], scans.same_contrast)
    *maps, magnitude = scans.images
    if scans.kind == "fieldmap":
        return phase.from_hertz(maps[0].data * scans.hz_per_unit, magnitude)
    radians = [phase.in_radians(each.data) for each in maps]
    if scans.kind == "phases":
        return phase.from_phase_difference(radians[1] - radians[0], magnitude, scans.hz_per_unit)
    return phase.from_phase_difference(
        radians[0], magnitude, scans.hz_per_unit, unsigned=radians[0].min() >= 0
    )


def _contradicts_polarity(
    reference: Volume, fieldmap: Fieldmap, alignment: Alignment, t1w: Volume | None
) -> str | None:
    """The undistorted image that the opposite polarity clearly suits better, if there is one.

    The field map's own magnitude is at hand and nearly always decides. The T1w is asked unless that has confirmed it.
    """
    witness = "its own magnitude"
    given, _, opposite = matches_with_magnitude(reference, fieldmap, alignment)
    if t1w and not given > _CLEARLY_BETTER * opposite:
        versions = versions_of(reference, alignment.distortion)
        start = coregister(reference, t1w).t1w_from_boldref
        by_t1w, _, opposite_by_t1w = (best_information(each, t1w, start) for each in versions)
        if max(by_t1w, opposite_by_t1w) > _CLEARLY_BETTER * min(by_t1w, opposite_by_t1w):
            witness, given, opposite = "the T1w", by_t1w, opposite_by_t1w
    return witness if opposite > _CLEARLY_BETTER * given else None
