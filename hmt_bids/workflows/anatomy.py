"""A subject's anatomy in the output folder: made once, and read by each of its runs."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.anatomy.template import Template
from hmt_bids.bids.derivatives.anatomy_files import (
    load_anatomy,
    with_warp_to,
    write_anatomy,
    write_in_template,
    write_warp,
)
from hmt_bids.bids.derivatives.names import FIGURES_FOLDER, Output, anatomy_folder, warp_name
from hmt_bids.bids.derivatives.sidecars import raw_uri
from hmt_bids.bids.derivatives.staging import fingerprint_of, is_current, staging
from hmt_bids.bids.derivatives.writers import Metadata, write_bytes
from hmt_bids.bids.images import load_volume, read_grid
from hmt_bids.bids.raw.runs import Run, T1wMasks
from hmt_bids.bids.raw.t1w_masks import BRAIN, LESION, load_mask
from hmt_bids.bids.templateflow import TemplateFiles
from hmt_bids.core.errors import BadDataError, MaskError
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.registration.volumes import coarsened
from hmt_bids.workflows.anatomy_names import choose_stem, other_users

_LOG = logging.getLogger("hmt_bids")

_FINEST_MM = 1.0


def ensure_anatomy(runs: Sequence[Run], output_dir: Path, force: bool = False) -> str:
    """Make the anatomy of runs that share a T1w, unless it is up to date, and return its stem.

    A second job on the same subject waits for the first.
    """
    first = runs[0]
    assert first.t1w
    sources: dict[str, object] = {
        "Sources": [raw_uri(first, path) for path in (first.t1w, first.masks.lesion) if path]
    }
    if first.masks.brain:
        sources["GivenBrainMask"] = first.masks.brain.name
    fingerprint = fingerprint_of(first.anatomy_sources)
    with staging(output_dir, "", f"{first.anatomy or 'sub-' + first.subject}_naming"):
        stem = choose_stem(runs, output_dir)
        with staging(output_dir, anatomy_folder(stem), stem, f"{stem}_anat") as stage:
            if force or not is_current(output_dir, stage.key, fingerprint):
                anatomy = _estimate(first.t1w, first.masks)
                for note in anatomy.notes:
                    _LOG.warning("%s: %s", first.t1w, note)
                write_anatomy(stage, anatomy, sources)
                stage.publish(fingerprint)
                if others := other_users(runs, output_dir, stem):
                    _LOG.warning(
                        "The anatomy %s was made again, and replaces the one that %s used. Run the "
                        "command for them too.",
                        stem,
                        ", ".join(others),
                    )
        for files in first.templates:
            _ensure_template(files, first.anatomy_sources, output_dir, stem, sources, force)
    return stem


def _ensure_template(
    files: TemplateFiles, images: list[Path], output_dir: Path, stem: str, sources: Metadata, force: bool
) -> None:
    """The warp, which a template's resolutions share, and then the images at this one."""
    folder, name = anatomy_folder(stem), warp_name(files.space)
    anatomy = cache(lambda: load_anatomy(output_dir, stem))
    template = cache(lambda: Template.of(*map(load_volume, files.target)))
    with staging(output_dir, folder, stem, f"{stem}_to-{name}") as stage:
        fingerprint = fingerprint_of([*images, *files.target])
        if name != STANDARD_SPACE and (force or not is_current(output_dir, stage.key, fingerprint)):
            from hmt_bids.anatomy.estimation import normalise

            warped = normalise(anatomy(), template())
            for note in warped.notes:
                _LOG.warning("%s, in %s: %s", images[0], name, note)
            write_warp(stage, warped, files.space, sources)
            stage.publish(fingerprint)
    with staging(output_dir, folder, stem, f"{stem}_space-{files.space}") as stage:
        fingerprint = fingerprint_of([*images, *files.target, *files.images])
        if force or not is_current(output_dir, stage.key, fingerprint):
            from hmt_bids.report.overlays import draw_normalisation

            warped = with_warp_to(anatomy(), output_dir, stem, files.space)
            image, lesion = write_in_template(stage, warped, files.space, read_grid(files.images[0]), sources)
            path = stage.path(
                Output.FIGURE, folder=Path(folder.parts[0], FIGURES_FOLDER), space=files.space, desc="norm"
            )
            write_bytes(path, draw_normalisation(image, template().image, template().brain, lesion))
            stage.publish(fingerprint)


def _estimate(t1w_path: Path, masks: T1wMasks) -> Anatomy:
    from hmt_bids.anatomy.estimation import estimate_anatomy  # runs only read, and need no SimpleITK

    t1w = coarsened(load_volume(t1w_path), _FINEST_MM)
    lesion = load_mask(LESION, masks.lesion, t1w) if masks.lesion else None
    brain = load_mask(BRAIN, masks.brain, t1w) if masks.brain else None
    try:
        return estimate_anatomy(t1w, lesion, brain)
    except MaskError as error:
        raise MaskError(f"{masks.lesion}: {error}. Expected a mask in the T1w's own space.") from error
    except BadDataError as error:
        raise BadDataError(
            f"{t1w_path}: {error}. Expected a T1-weighted image of the whole brain. Check the file, or "
            "choose another with --bids-filter-file."
        ) from error
