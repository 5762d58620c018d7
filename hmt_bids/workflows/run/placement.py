"""Where a run lies in its subject's anatomy: its output grids, its tissues, and the figures that need the T1w."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.anatomy.spaces import output_space, tissues_on
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.bids.images import read_grid
from hmt_bids.bids.raw.runs import Run
from hmt_bids.confounds.signals import Tissues
from hmt_bids.core.errors import HmtError
from hmt_bids.core.geometry import transform
from hmt_bids.core.notes import Note
from hmt_bids.registration.volumes import in_view
from hmt_bids.workflows.anatomy_names import source_of
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.result import RunResult


@dataclass(frozen=True, eq=False)
class Placement:
    tissues: Tissues | None = None
    figures: dict[str, bytes] = field(default_factory=dict)
    measures: dict[str, Any] = field(default_factory=dict)  # fields of ``Quality``
    notes: tuple[Note, ...] = ()


def anatomy_of(run: Run, output_dir: Path) -> Anatomy | None:
    if not (run.anatomy and run.t1w):
        return None
    from hmt_bids.bids.derivatives.anatomy_files import load_anatomy

    anatomy = load_anatomy(output_dir, run.anatomy)
    if source_of(output_dir, run.anatomy) != run.t1w.name:
        raise HmtError(
            f"Another job has replaced the anatomy {run.anatomy} with another T1w's. Run the command again."
        )
    return anatomy


def grids_of(
    result: RunResult, anatomy: Anatomy | None, output_dir: Path, spaces: Sequence[str]
) -> dict[str, OutputGrid]:
    """By the names of their spaces."""
    run, fitted = result.run, result.fitted
    grids = {"native": OutputGrid(fitted.mask, run.storage)}
    if not (anatomy and run.anatomy and fitted.coregistration):
        return grids
    from hmt_bids.bids.derivatives.anatomy_files import with_warp_to

    matrix, templates = (
        fitted.coregistration.t1w_from_boldref,
        {files.space: files for files in run.templates},
    )
    for name in spaces:
        if name in templates:
            warped = with_warp_to(anatomy, output_dir, run.anatomy, name)
            space = output_space(name, fitted.boldref, warped, matrix, read_grid(templates[name].image))
            notes = tuple(
                Note(note.code, f"{name}: {note}") for note in warped.notes if note not in anatomy.notes
            )
            grids[name] = OutputGrid(fitted.mask, run.storage, space, notes)
        elif name != "native":
            grids[name] = OutputGrid(
                fitted.mask, run.storage, output_space(name, fitted.boldref, anatomy, matrix)
            )
    return grids


def place_in_anatomy(result: RunResult, anatomy: Anatomy | None) -> Placement:
    run, fitted = result.run, result.fitted
    if not (anatomy and (found := fitted.coregistration)):
        return Placement()
    from hmt_bids.report.field_figures import draw_distortion
    from hmt_bids.report.overlays import draw_coregistration

    boldref, matrix = fitted.boldref, found.t1w_from_boldref
    figures = {"coreg": draw_coregistration(boldref, fitted.mask.data, anatomy, matrix)}
    measures: dict[str, Any] = {"coregistration_fit": found.fit, "coregistration_doubtful": found.doubtful}
    if anatomy.lesion:
        measures["lesion_ml"] = float(
            anatomy.lesion.data.sum() * abs(np.linalg.det(anatomy.lesion.affine)) / 1e3
        )
    if not (fitted.distortion or fitted.settings.fieldmap_less or run.fieldmap or found.doubtful):
        from hmt_bids.fieldmaps.from_t1w.decision import LEAST_COVERAGE

        brain = transform(
            anatomy.t1w.affine @ np.diag([4, 4, 4, 1]), np.argwhere(anatomy.brain[::4, ::4, ::4])
        )
        measures["suits_fieldmap_less"] = bool(
            in_view(boldref, transform(np.linalg.inv(matrix), brain)).mean() >= LEAST_COVERAGE
        )
    if before := fitted.distorted_coregistration:
        measures |= {"t1w_information_before": before.information, "t1w_information_after": found.information}
        figures["distortion"] = draw_distortion(fitted, anatomy)
    tissues = Tissues(*tissues_on(boldref, anatomy, matrix))
    return Placement(tissues, figures, measures, anatomy.notes)
