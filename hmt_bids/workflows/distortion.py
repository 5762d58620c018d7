"""A run's static distortion: from its field map's files to a field that is known to suit the run."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hmt_bids.bids.images import load_typical_volume, load_volume
from hmt_bids.bids.raw.runs import FieldmapSource, Run
from hmt_bids.errors import BadDataError
from hmt_bids.fieldmaps import phase
from hmt_bids.fieldmaps.alignment import Alignment, align, matches_with_magnitude, versions_of
from hmt_bids.fieldmaps.fieldmap import Fieldmap
from hmt_bids.fieldmaps.pepolar import Encoded, from_pair
from hmt_bids.images import Series, Volume
from hmt_bids.model.distortion import Distortion
from hmt_bids.registration.coregistration import best_information, coregister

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


def place_fieldmap(run: Run, series: Series, notes: list[str]) -> PlacedFieldmap | None:
    """On the run's median volume. None if the polarity is wrong; ``HmtError`` if the field map is broken."""
    source, encoding = run.fieldmap, series.acquisition.phase_encoding
    assert source and encoding
    steady = series.dummy_scans + np.flatnonzero(series.usable[series.dummy_scans :].mean(axis=1) > 0.5)
    median = Volume(np.median(series.data.T[steady[:: len(steady) // _VOLUMES + 1]], axis=0).T, series.affine)
    images = [
        load_typical_volume(path, source.kind == "pepolar" or path == source.images[-1])
        for path in source.images
    ]
    try:
        fieldmap = _estimate(source, images, Encoded(median, encoding))
        alignment = align(fieldmap, median, encoding)
    except BadDataError as error:
        raise BadDataError(
            f"{source.images[0]}: {error}. Check the field map's files, or pass --ignore fieldmaps."
        ) from None
    if witness := _contradicts_polarity(median, fieldmap, alignment, run.t1w):
        notes.append(
            f"The field map {source.images[0].name} was not applied: against {witness}, it doubles the distortion. "
            "The polarity is wrong. Check the PhaseEncodingDirection of the run, and the field map's "
            "own direction or sign."
        )
        return None
    if alignment.coverage < _LEAST_COVERAGE:
        notes.append(
            f"The field map covers only {alignment.coverage:.0%} of the run's brain. Beyond it the field is "
            "extrapolated."
        )
    return PlacedFieldmap(fieldmap, alignment)


def _estimate(source: FieldmapSource, images: list[Volume], run: Encoded) -> Fieldmap:
    if source.kind == "pepolar":
        pair = [run, *map(Encoded, images, source.encodings)][-2:]
        return from_pair(pair[0], pair[1], source.same_contrast)
    *maps, magnitude = images
    if source.kind == "fieldmap":
        return phase.from_hertz(maps[0].data * source.hz_per_unit, magnitude)
    radians = [phase.in_radians(each.data) for each in maps]
    if source.kind == "phases":
        return phase.from_phase_difference(radians[1] - radians[0], magnitude, source.hz_per_unit)
    return phase.from_phase_difference(
        radians[0], magnitude, source.hz_per_unit, unsigned=radians[0].min() >= 0
    )


def _contradicts_polarity(
    reference: Volume, fieldmap: Fieldmap, alignment: Alignment, t1w: Path | None
) -> str | None:
    """The undistorted image that the opposite polarity clearly suits better, if there is one.

    The field map's own magnitude is at hand and nearly always decides. The T1w is asked unless that has confirmed it.
    """
    witness = "its own magnitude"
    given, _, opposite = matches_with_magnitude(reference, fieldmap, alignment)
    if t1w and not given > _CLEARLY_BETTER * opposite:
        anatomy, versions = load_volume(t1w), versions_of(reference, alignment.distortion)
        start = coregister(reference, anatomy).t1w_from_boldref
        by_t1w, _, opposite_by_t1w = (best_information(each, anatomy, start) for each in versions)
        if max(by_t1w, opposite_by_t1w) > _CLEARLY_BETTER * min(by_t1w, opposite_by_t1w):
            witness, given, opposite = "the T1w", by_t1w, opposite_by_t1w
    return witness if opposite > _CLEARLY_BETTER * given else None
