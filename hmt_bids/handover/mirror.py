"""Lay corrected runs out as raw data, with all else that fMRIPrep reads of their subjects."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hmt_bids import __version__
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import VERSION, Output, entities_of, sidecar_of
from hmt_bids.bids.derivatives.publication import Draft, publishing
from hmt_bids.bids.derivatives.readers import read_json
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.derivatives.units import Unit
from hmt_bids.bids.derivatives.writers import write_json, write_text
from hmt_bids.bids.raw.discovery import HANDED_OVER, files_of, without_echo
from hmt_bids.bids.raw.fieldmap_links import SubjectFieldmaps, intended_target, kind_of, listed
from hmt_bids.bids.raw.inheritance import applicable_files, find_events, read_metadata, suffix_of
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.raw.t1w_masks import is_lesion_mask
from hmt_bids.core.errors import HmtError
from hmt_bids.handover.folder import MIRROR, PRECOMPUTED, RESULTS, SCRIPT, UNFINISHED, describe, link_or_copy
from hmt_bids.workflows.plan import Failure

_LOG = logging.getLogger("hmt_bids")
_IMAGE = re.compile(r"sub-.*\.nii(\.gz)?")
_ANATOMY = ("T1w", "T2w", "FLAIR", "UNIT1", "roi")
#: fMRIPrep corrects slice times exactly when it finds the first. BIDS forbids the second beside RepetitionTime.
_DROPPED = ("SliceTiming", "AcquisitionDuration")
_IDENTITY = (
    "Transform: AffineTransform_float_3_3\nParameters: 1 0 0 0 1 0 0 0 1 0 0 0\nFixedParameters: 0 0 0\n"
)


def hand_over(handover: Path, runs: list[Run]) -> list[Failure]:
    """Mirror runs whose results are in the hand-over folder, and return what failed."""
    if not runs:
        return []
    describe(handover)
    failures = []
    for run in runs:
        try:
            _mirror_run(run, handover)
        except HmtError as error:
            failures.append(Failure(run.subject, run.stem, (error,)))
    for subject in dict.fromkeys(run.subject for run in runs):
        mark = handover / UNFINISHED / f"sub-{subject}_anatomy"
        try:
            write_text(mark, "")
            _mirror_subject(runs[0].bids_dir, subject, handover)
            mark.unlink(missing_ok=True)
        except HmtError as error:
            failures.append(Failure(subject, f"sub-{subject} anatomy and field maps", (error,)))
    _LOG.info("Next, run %s FMRIPREP_DIR with fMRIPrep's options.", handover / SCRIPT)
    return failures


@contextmanager
def _mirroring(handover: Path, name: str) -> Iterator[Draft]:
    """All files of a run or of a subject, which replace the earlier ones when the block ends."""
    with publishing(OutputFolder(handover), Unit(name)) as publication:
        yield publication.draft(Part("hand over", "files for fMRIPrep", {VERSION: __version__}), Path(), name)
        publication.publish()


def _mirror_run(run: Run, handover: Path) -> None:
    """Its series under their raw names, and the two files that make fMRIPrep skip motion correction."""
    results = handover / RESULTS / run.folder
    with _mirroring(handover, run.stem) as draft:
        folder = Path(MIRROR, run.folder)
        for stem, raw in zip(run.stems, run.sidecars, strict=True):
            corrected = results / Output.BOLD.file_name(stem)
            link_or_copy(corrected, draft.file(folder / f"{stem}_bold.nii.gz"))
            ours = read_json(sidecar_of(corrected))
            sidecar = {key: value for key, value in raw.items() if key not in _DROPPED}
            sidecar |= {key: ours[key] for key in ("TaskName", "FrameAcquisitionDuration") if key in ours}
            sidecar |= _as_half_of_a_pair(run)
            if "VolumeTiming" in sidecar:
                sidecar.pop("RepetitionTime", None)
            write_json(draft.file(folder / f"{stem}_bold.json"), sidecar | {HANDED_OVER: True})
        if events := find_events(run.bids_dir, run.bolds[0]):
            link_or_copy(
                events, draft.file(folder / f"{re.sub(r'_(echo|part)-[^_]+', '', run.stem)}_events.tsv")
            )

        # Of several echoes, fMRIPrep finds these only under the name of one.
        first = Path(PRECOMPUTED, run.folder, min(run.stems))
        link_or_copy(
            results / Output.BOLDREF.file_name(run.stem), draft.file(Path(f"{first}_desc-hmc_boldref.nii.gz"))
        )
        transforms = "".join(f"#Transform {volume}\n{_IDENTITY}" for volume in range(run.storage.n_volumes))
        write_text(
            draft.file(Path(f"{first}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt")),
            f"#Insight Transform File V1.0\n{transforms}",
        )


def _as_half_of_a_pair(run: Run) -> dict[str, Any]:
    """We pair a run with a lone EPI image that its ``B0FieldSource`` names. fMRIPrep does if both have the name."""
    sources, own = listed(run.metadata.get("B0FieldSource")), listed(run.metadata.get("B0FieldIdentifier"))
    groups = (
        SubjectFieldmaps(run.bids_dir, run.subject).linked(run.sidecar(0), run.bolds, []) if sources else []
    )
    lone = [group[0] for group in groups if len(group) == 1 and kind_of(group) == "pepolar"]
    names = [
        name for each in lone for name in listed(each.fields.get("B0FieldIdentifier")) if name in sources
    ]
    return {"B0FieldIdentifier": sorted({*own, *names})} if set(names) - set(own) else {}


def _mirror_subject(bids_dir: Path, subject: str, handover: Path) -> None:
    """Anatomy and field maps, for all of the subject's runs that any job has mirrored so far."""
    name = f"sub-{subject}"
    with _mirroring(handover, name) as draft:
        present = {path.relative_to(handover / MIRROR) for path in _images(handover / MIRROR / name, "func")}
        for image in _images(bids_dir / name, "anat"):
            relative = image.relative_to(bids_dir)
            if is_lesion_mask(image):  # which fMRIPrep knows by this suffix alone
                relative = relative.with_name(image.name.replace("_mask.", "_roi."))
            is_shadowed = relative.name != image.name and (bids_dir / relative).exists()
            if (
                suffix_of(relative) in _ANATOMY
                and entities_of(image.name).get("part", "mag") == "mag"
                and not is_shadowed
            ):
                _add(draft, image, relative, read_metadata(bids_dir, image, []))
        for image in _images(bids_dir / name, "fmap"):
            sidecar = _with_present_targets(read_metadata(bids_dir, image, []), Path(name), present)
            _add(draft, image, image.relative_to(bids_dir), sidecar)
        _add_halves_of_pairs(draft, bids_dir, name, present)
        for image in (*_images(bids_dir / name, "dwi"), *_images(bids_dir / name, "perf")):
            if "B0FieldIdentifier" in (sidecar := read_metadata(bids_dir, image, [])):
                _add(draft, image, image.relative_to(bids_dir), sidecar)
                _add_companions(draft, bids_dir, image)
    _warn_of_nested_names(sorted(path.name for path in present))


def _images(subject_folder: Path, datatype: str) -> list[Path]:
    return [path for path in files_of(subject_folder, datatype) if _IMAGE.fullmatch(path.name)]


def _add(draft: Draft, image: Path, relative: Path, sidecar: dict[str, Any]) -> None:
    """With its whole sidecar, since nothing is inherited in the mirror."""
    path = draft.file(MIRROR / relative)
    link_or_copy(image, path)
    if sidecar:
        write_json(sidecar_of(path), sidecar)


def _add_companions(draft: Draft, bids_dir: Path, image: Path) -> None:
    """What BIDS wants beside a diffusion or perfusion series."""
    start = MIRROR / image.relative_to(bids_dir).with_name(image.name.rpartition("_")[0])
    for ending in {"dwi": ("dwi.bval", "dwi.bvec"), "asl": ("aslcontext.tsv",)}.get(suffix_of(image), ()):
        for path in applicable_files(bids_dir, image, ending)[-1:]:
            link_or_copy(path, draft.file(Path(f"{start}_{ending}")))


def _with_present_targets(sidecar: dict[str, Any], subject: Path, present: set[Path]) -> dict[str, Any]:
    """``IntendedFor`` with only what is in the mirror, as paths from the subject's folder, which fMRIPrep reads."""
    targets = [
        Path(f"{intended_target(Path(), subject, entry)}.nii.gz")
        for entry in listed(sidecar.pop("IntendedFor", None))
    ]
    # A field map that names one echo is meant for them all.
    wanted = {without_echo(str(target)) for target in targets}
    kept = sorted(
        path.relative_to(subject).as_posix() for path in present if without_echo(str(path)) in wanted
    )
    return sidecar | ({"IntendedFor": kept} if kept else {})


def _add_halves_of_pairs(draft: Draft, bids_dir: Path, name: str, present: set[Path]) -> None:
    """An sbref is not in the corrected run's frame, and stays behind. Where it is part of a field map, it goes as one.

    So does a run that is part of one, and is not mirrored.
    """
    for number, image in enumerate(_images(bids_dir / name, "func")):
        relative, entities = image.relative_to(bids_dir), entities_of(image.name)
        mirrored = Path(f"{str(relative).removesuffix('.gz')}.gz") in present
        if mirrored or suffix_of(image) not in ("sbref", "bold") or entities.get("part", "mag") != "mag":
            continue
        sidecar = read_metadata(bids_dir, image, [])
        if "B0FieldIdentifier" in sidecar:
            prefix = "_".join(relative.parts[:-2])
            epi = f"{prefix}_acq-{suffix_of(image)}{number}_dir-{entities.get('dir', 'none')}_epi"
            epi += "".join(image.suffixes)
            kept = {key: value for key, value in sidecar.items() if key not in ("B0FieldSource", *_DROPPED)}
            _add(draft, image, relative.parent.with_name("fmap") / epi, kept)


def _warn_of_nested_names(names: Sequence[str]) -> None:
    """fMRIPrep asks for precomputed files by a run's entities, and also gets those of a run that has more."""
    entities = {name: {pair for pair in entities_of(name).items() if pair[0] != "echo"} for name in names}
    for name in names:
        if longer := [other for other in names if entities[name] < entities[other]]:
            _LOG.warning(
                "fMRIPrep will take the transforms of %s for those of %s too, and fail. Give the second the entity "
                "that it lacks, or hand the two over in separate folders.",
                longer[0],
                name,
            )
