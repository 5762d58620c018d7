"""Choose a run's field map, and check its headers and sidecars before any heavy work."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids.bids import headers, nifti
from hmt_bids.bids.raw.encoding import UnknownEncodingError, in_plane_encoding, with_readout
from hmt_bids.bids.raw.fieldmap_links import EPI_SUFFIXES, Group, SubjectFieldmaps, kind_of, shim_distance
from hmt_bids.bids.raw.inheritance import suffix_of
from hmt_bids.bids.raw.runs import FieldmapSource, Run
from hmt_bids.bids.raw.timing import Sidecar
from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.errors import BadDataError, HmtError, MissingInputError
from hmt_bids.core.notes import Code, Note, warn

_HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577478e6}
_ECHO_SPACING_RANGE_S = (1e-4, 0.05)
_OPPOSITE = -0.9  # the cosine between two directions


def with_fieldmap(run: Run, candidates: SubjectFieldmaps) -> tuple[Run, list[HmtError]]:
    """The run with its best usable field map, and what is broken in those before it."""
    warnings = list(run.warnings)
    chosen, problems = choose_fieldmap(run.sidecar(0), run.bolds, run.storage, candidates, warnings)
    notes = tuple(dict.fromkeys([*warnings, *map(without_fieldmap, problems)]))
    source, encoding = chosen or (None, run.acquisition.phase_encoding)
    acquisition = replace(run.acquisition, phase_encoding=encoding)
    return replace(run, fieldmap=source, acquisition=acquisition, warnings=notes), problems


def with_readout_time(run: Run) -> Run:
    """For the estimate from the T1w, which can do without it."""
    try:
        encoding = in_plane_encoding(run.sidecar(0), run.storage, [])
    except UnknownEncodingError:
        return run
    return replace(run, acquisition=replace(run.acquisition, phase_encoding=encoding))


def choose_fieldmap(
    sidecar: Sidecar,
    echoes: Sequence[Path],
    storage: headers.Storage,
    candidates: SubjectFieldmaps,
    warnings: list[Note],
) -> tuple[tuple[FieldmapSource, PhaseEncoding] | None, list[HmtError]]:
    """The best usable one that a run is linked to, with the run's whole encoding; and what is broken in others."""
    groups = candidates.linked(sidecar, echoes, warnings)
    # A field map whose sidecar cannot be read may have been meant for a run that has no other.
    nearby = [error for path, error in candidates.unreadable.items() if path.parents[1] in echoes[0].parents]
    problems = [] if groups else nearby
    for group in groups:
        try:
            encoding = in_plane_encoding(sidecar, storage, warnings)
            source = source_of(group, storage, encoding, candidates, warnings)
        except UnknownEncodingError as error:
            warn(
                warnings,
                Code.FIELDMAP_UNUSABLE,
                f"A field map cannot be used for distortion correction: {error}.",
            )
        except HmtError as error:
            problems.append(error)
        else:
            return (
                replace(
                    source,
                    alternatives=len(groups) - 1,
                    other_shim=0 < shim_distance(sidecar, group) < np.inf,
                ),
                encoding,
            ), problems
    return None, problems


def source_of(
    group: Group,
    run: headers.Storage,
    encoding: PhaseEncoding,
    candidates: SubjectFieldmaps,
    warnings: list[Note],
) -> FieldmapSource:
    if kind_of(group) == "pepolar":
        return _pair(group, _direction(run, encoding.axis, encoding.sign), warnings)
    return _gradient_echo(group, candidates)


def without_fieldmap(error: HmtError) -> Note:
    return Note(Code.FIELDMAP_BROKEN, f"A field map is broken, and the run was corrected without it. {error}")


def _storage(path: Path, single: bool = True) -> headers.Storage:
    header = nifti.read_header(path)
    if single or len(header.get_data_shape()) != 4:
        headers.check_volume_shape(path, header)
    nifti.check_complete(path, header)
    return headers.storage_of(path, header, None, [])


def _pair(group: Group, along_run: np.ndarray, warnings: list[Note]) -> FieldmapSource:
    """Two opposite images, if possible along the run's axis and of one sequence. Else one, opposite to the run."""
    images = []
    for each in sorted(group, key=lambda each: EPI_SUFFIXES.index(suffix_of(each.image))):
        storage = _storage(each.image, single=False)
        encoding = with_readout(each, storage, warnings)
        images.append((each, encoding, _direction(storage, encoding.axis, encoding.sign)))

    def sequence(image: Sidecar) -> tuple[bool, object]:
        return suffix_of(image.image) in ("sbref", "bold"), image.fields.get("EchoTime")

    pairs = [(a, b) for a in images for b in images if a[2] @ b[2] < _OPPOSITE]
    if pairs:
        a, b = min(
            pairs,
            key=lambda pair: (-round(pair[0][2] @ along_run), sequence(pair[0][0]) != sequence(pair[1][0])),
        )
        return FieldmapSource(
            "pepolar", (a[0].image, b[0].image), (a[1], b[1]), sequence(a[0]) == sequence(b[0])
        )
    labels = {each.image.name.partition("_dir-")[2].partition("_")[0] for each in group}
    if len(labels) == 1 and images[0][2] @ along_run < _OPPOSITE:
        return FieldmapSource("pepolar", (images[0][0].image,), (images[0][1],), same_contrast=False)
    names = " and ".join(each.image.name for each in group)
    raise UnknownEncodingError(f"no image is opposite to {names} in PhaseEncodingDirection")


def _direction(storage: headers.Storage, axis: int, sign: int) -> np.ndarray:
    return sign * storage.affine[:3, axis] / np.linalg.norm(storage.affine[:3, axis])


def _gradient_echo(group: Group, candidates: SubjectFieldmaps) -> FieldmapSource:
    by_suffix, kind, first = {suffix_of(each.image): each for each in group}, kind_of(group), group[0].image
    for path, error in candidates.unreadable.items():
        if path.name.rpartition("_")[0] == first.name.rpartition("_")[0]:
            raise error
    needed = ["phase1", "phase2"] if kind == "phases" else [kind or "phasediff"]
    needed.append(
        next(
            (name for name in ("magnitude1", "magnitude", "magnitude2") if name in by_suffix),
            "magnitude" if kind == "fieldmap" else "magnitude1",
        )
    )
    if missing := [name for name in needed if name not in by_suffix]:
        raise MissingInputError(f"{first}: has no _{missing[0]} image beside it. Add that to the data set.")
    images = [by_suffix[name] for name in needed]
    # Converters also put both magnitudes into one file.
    grids = [_storage(each.image, single=each is not images[-1]) for each in images]
    for each, grid in zip(images, grids, strict=True):
        if grid.shape != grids[0].shape or not np.allclose(grid.affine, grids[0].affine, atol=0.05):
            raise each.refuse(f"is not on the grid of {images[0].image.name}. Convert them again.")
    assert kind
    scale = (
        hz_per_unit(images[0])
        if kind == "fieldmap"
        else 1 / (2 * np.pi * _echo_spacing_s(images[0], by_suffix))
    )
    return FieldmapSource(kind, tuple(each.image for each in images), hz_per_unit=scale)


def hz_per_unit(fieldmap: Sidecar) -> float:
    units = fieldmap.fields.get("Units")
    if (scale := _HZ_PER_UNIT.get(str(units).strip().lower())) is None:
        raise fieldmap.refuse(f"has the Units {units!r}. Expected Hz, rad/s or T. Correct the sidecar.")
    return scale


def _echo_spacing_s(phase: Sidecar, by_suffix: dict[str, Sidecar]) -> float:
    times = []
    for echo in (1, 2):
        own = [
            by_suffix[name].hint("EchoTime")
            for name in (f"phase{echo}", f"magnitude{echo}")
            if name in by_suffix
        ]
        times.append(next(filter(None, [phase.hint(f"EchoTime{echo}"), *own]), np.nan))
    if not _ECHO_SPACING_RANGE_S[0] <= abs(times[1] - times[0]) <= _ECHO_SPACING_RANGE_S[1]:
        keys = (
            "EchoTime1 and EchoTime2"
            if suffix_of(phase.image) == "phasediff"
            else "the EchoTime of both phases"
        )
        raise BadDataError(
            f"{phase.image}: has the echo times {times[0]:g} and {times[1]:g}. Expected {keys}, in seconds and some "
            "milliseconds apart. Correct the sidecar."
        )
    return times[1] - times[0]
