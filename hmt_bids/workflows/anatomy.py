"""A subject's anatomy in the output folder: made once, and read by each of its runs."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.anatomy.template import Template
from hmt_bids.bids.derivatives.anatomy_files import (
    load_anatomy,
    with_warp_to,
    write_anatomy,
    write_in_template,
    write_warp,
)
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import (
    FIGURES_FOLDER,
    FIT,
    RECORDS_FOLDER,
    RESAMPLE,
    Output,
    anatomy_folder,
    warp_name,
)
from hmt_bids.bids.derivatives.publication import publishing, set_aside_outdated
from hmt_bids.bids.derivatives.records import Inputs, Part, digest_of
from hmt_bids.bids.derivatives.sidecars import raw_uri
from hmt_bids.bids.derivatives.units import Unit
from hmt_bids.bids.derivatives.writers import Metadata, write_bytes
from hmt_bids.bids.images import load_volume, read_grid
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import Run, T1wMasks
from hmt_bids.bids.raw.t1w_masks import BRAIN, LESION, load_mask
from hmt_bids.bids.templateflow import TemplateFiles
from hmt_bids.core.errors import BadDataError, MaskError
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.registration.volumes import coarsened
from hmt_bids.workflows.anatomy_names import choose_stem, other_users
from hmt_bids.workflows.run import inputs

_LOG = logging.getLogger("hmt_bids")

_FINEST_MM = 1.0
#: Two tools' masks of one brain overlap by 0.93 or more.
_LEAST_OVERLAP = 0.92


def ensure_anatomy(runs: Sequence[Run], output: OutputFolder, digests: Digests, force: bool = False) -> str:
    """Make the anatomy of runs that share a T1w, unless it is up to date, and return its stem.

    A second job on the same subject waits for the first.
    """
    first = runs[0]
    assert first.t1w
    lesion = first.masks.lesion
    in_raw = [path for path in (first.t1w, lesion) if path and path.is_relative_to(first.bids_dir)]
    sources: dict[str, object] = {"Sources": [raw_uri(first, path) for path in in_raw]}
    if lesion and lesion not in in_raw:
        sources["GivenLesionMask"] = lesion.name
    if first.masks.brain:
        sources["GivenBrainMask"] = first.masks.brain.name
    part = Part(FIT, "anatomy", inputs.of_anatomy(first, digests), {"a file's name": digest_of(sources)})
    with publishing(output, Unit(f"{first.anatomy or 'sub-' + first.subject}_naming")):
        stem = choose_stem(runs, output.root)
        with publishing(output, Unit(f"{stem}_anat")) as publication:
            if is_new := force or publication.record().why(part):
                anatomy = _estimate(first.t1w, first.masks)
                for note in anatomy.notes:
                    _LOG.warning("%s: %s", first.t1w, note)
                write_anatomy(publication.draft(part, anatomy_folder(stem), stem), anatomy, sources)
                publication.publish()
        for files in first.templates:
            _ensure_template(files, part, output, digests, stem, sources, force)
        if is_new:
            _set_aside_dependents(runs, output, stem, part.inputs)
    return stem


def _ensure_template(
    files: TemplateFiles,
    own: Part,
    output: OutputFolder,
    digests: Digests,
    stem: str,
    sources: Metadata,
    force: bool,
) -> None:
    """The warp, which a template's resolutions share, and then the images at this one. ``own`` is the anatomy's."""
    folder, name, root = anatomy_folder(stem), warp_name(files.space), output.root
    anatomy = cache(lambda: load_anatomy(root, stem))
    template = cache(lambda: Template.of(*map(load_volume, files.target)))
    target = {"the template": digest_of([digests.of(path) for path in files.target])}
    with publishing(output, Unit(f"{stem}_to-{name}")) as publication:
        part = Part(FIT, f"warp to {name}", own.inputs | target, own.options)
        if name != STANDARD_SPACE and (force or publication.record().why(part)):
            from hmt_bids.anatomy.estimation import normalise

            warped = normalise(anatomy(), template())
            for note in warped.notes:
                _LOG.warning("%s, in %s: %s", stem, name, note)
            write_warp(publication.draft(part, folder, stem), warped, files.space, sources)
            publication.publish()
    with publishing(output, Unit(f"{stem}_space-{files.space}")) as publication:
        part = Part(
            RESAMPLE,
            f"anatomy in {files.space}",
            own.inputs | inputs.of_template(files, digests),
            own.options,
        )
        if force or publication.record().why(part):
            from hmt_bids.report.overlays import draw_normalisation

            draft, warped = (
                publication.draft(part, folder, stem),
                with_warp_to(anatomy(), root, stem, files.space),
            )
            image, lesion = write_in_template(draft, warped, files.space, read_grid(files.image), sources)
            path = draft.path(
                Output.FIGURE, folder=Path(folder.parts[0], FIGURES_FOLDER), space=files.space, desc="norm"
            )
            write_bytes(path, draw_normalisation(image, template().image, template().brain, lesion))
            publication.publish()


def _set_aside_dependents(runs: Sequence[Run], output: OutputFolder, stem: str, now: Inputs) -> None:
    """What was made from the anatomy that has been replaced, and is not made again: other templates, other runs."""
    for kind in ("to", "space"):
        for record in (output.root / RECORDS_FOLDER).glob(f"{stem}_{kind}-*.json"):
            set_aside_outdated(output, Unit(record.stem), now)
    for other in other_users(runs, output.root, stem):
        set_aside_outdated(output, Unit(other), {inputs.ANATOMY: now[inputs.ANATOMY]})


def _estimate(t1w_path: Path, masks: T1wMasks) -> Anatomy:
    t1w = coarsened(load_volume(t1w_path), _FINEST_MM)
    lesion = load_mask(LESION, masks.lesion, t1w) if masks.lesion else None

    def estimate(brain: Volume | None) -> Anatomy:
        from hmt_bids.anatomy.estimation import estimate_anatomy  # runs only read, and need no SimpleITK

        try:
            return estimate_anatomy(t1w, lesion, brain)
        except MaskError as error:
            raise MaskError(f"{masks.lesion}: {error}. Expected a mask in the T1w's own space.") from error
        except BadDataError as error:
            raise BadDataError(
                f"{t1w_path}: {error}. Expected a T1-weighted image of the whole brain. Check the file, or "
                "choose another with --bids-filter-file."
            ) from error

    if not masks.brain:
        return estimate(None)
    given = load_mask(BRAIN, masks.brain, t1w, masks.to_merged)
    try:
        anatomy = estimate(given)
    except BadDataError:
        _check_given_mask(masks.brain, given, estimate(None))
        raise
    if _is_doubtful(anatomy):
        try:
            without = estimate(None)
        except BadDataError:  # which is why the user gave a mask
            return anatomy
        _check_given_mask(masks.brain, given, without)
    return anatomy


def _is_doubtful(anatomy: Anatomy) -> bool:
    codes = {note.code for note in anatomy.notes}
    return bool(codes & {Code.BRAIN_MASK_DOUBTFUL, Code.TEMPLATE_MISMATCH, Code.WARP_DOUBTFUL})


def _check_given_mask(path: Path, given: Volume, without: Anatomy) -> None:
    """Something went wrong with the user's brain mask. It is the cause if all is well without it, and differs."""
    overlap = 2 * np.count_nonzero(given.data & without.brain) / (given.data.sum() + without.brain.sum())
    if not _is_doubtful(without) and overlap < _LEAST_OVERLAP:
        raise MaskError(
            f"{path}: does not fit the T1w's brain (Dice overlap {overlap:.2f}), so it may be another subject's or "
            "another scan's. Expected a mask in the T1w's own space. Mend or remove it: the T1w is sound."
        )
