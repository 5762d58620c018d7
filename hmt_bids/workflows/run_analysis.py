"""The steps of a run that ``--motion-only`` leaves out: anatomy, full confounds, statistics and figures."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.activation.analysis import analyse_run
from hmt_bids.anatomy.spaces import output_space, tissues_on
from hmt_bids.bids.derivatives.anatomy_files import load_anatomy
from hmt_bids.bids.derivatives.grids import OutputGrid
from hmt_bids.bids.derivatives.names import FIGURES_FOLDER, Output
from hmt_bids.bids.derivatives.run_results import Analysis, CorrectedRun
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_bytes
from hmt_bids.confounds.signals import Tissues
from hmt_bids.confounds.table import Confounds, all_confounds
from hmt_bids.registration.coregistration import Coregistration, assess, best_information, coregister
from hmt_bids.registration.volumes import box_around, cropped
from hmt_bids.report import motion_figure, overlays, series_figures
from hmt_bids.report.field_figures import draw_distortion, draw_field_change
from hmt_bids.settings import STANDARD_SPACE
from hmt_bids.workflows.statistics import write_run_statistics

_DOUBTFUL = (
    "The registration to the T1w is doubtful. Look at its picture in the report before you use the tissue "
    "confounds or any result in T1w or standard space."
)


@dataclass(frozen=True, eq=False)
class _Placement:
    """Where the run lies in its subject's anatomy, which is too large to keep beside the corrected series."""

    coregistration: Coregistration
    tissues: Tissues
    grids: list[OutputGrid]
    figures: dict[str, bytes]
    metrics: dict[str, Any]


def analyse(corrected: CorrectedRun, stage: Stage) -> Analysis:
    """Writes the statistical maps and the figures, and returns the rest."""
    placement = _place_in_anatomy(corrected, stage.output_dir) if corrected.run.use_anatomy else None
    grids = [OutputGrid(corrected.mask, corrected.run.storage), *(placement.grids if placement else ())]
    confounds = all_confounds(
        corrected.data,
        corrected.mask,
        corrected.motion,
        corrected.series.acquisition,
        corrected.series.dummy_scans,
        corrected.correction.spin_history_load,
        placement.tissues if placement else None,
    )
    metrics, notes = _map_activation(corrected, confounds, grids, stage)
    for name, image in _draw_figures(corrected, confounds, placement).items():
        folder = Path(f"sub-{corrected.run.subject}", FIGURES_FOLDER)
        write_bytes(stage.path(Output.FIGURE, folder=folder, desc=name), image)
    if placement is None:
        return Analysis(grids, confounds, corrected.motion.t1w_from_boldref, metrics, notes)
    found = placement.coregistration
    metrics |= placement.metrics
    return Analysis(grids, confounds, found.t1w_from_boldref, metrics, notes + (_DOUBTFUL,) * found.doubtful)


def _place_in_anatomy(corrected: CorrectedRun, output_dir: Path) -> _Placement:
    anatomy, boldref = load_anatomy(output_dir, corrected.run.subject), corrected.correction.boldref
    # A method that matched slices to the T1w did so with their distortion.
    if corrected.motion.t1w_from_boldref is None or corrected.correction.distortion:
        coregistration = coregister(boldref, anatomy.t1w, anatomy.brain)
    else:
        coregistration = assess(boldref, anatomy.t1w, corrected.motion.t1w_from_boldref)
    matrix = coregistration.t1w_from_boldref
    names = [STANDARD_SPACE, "T1w"] if "T1w" in corrected.settings.output_spaces else [STANDARD_SPACE]
    spaces = [output_space(name, boldref, anatomy, matrix) for name in names]
    grids = [OutputGrid(corrected.mask, corrected.run.storage, space) for space in spaces]
    figures = {"coreg": overlays.draw_coregistration(boldref, corrected.mask.data, anatomy, matrix)}
    metrics = {"coregistration_fit": coregistration.fit, "coregistration_doubtful": coregistration.doubtful}
    if corrected.correction.distortion:
        before = corrected.correction.distorted_boldref
        t1w = cropped(anatomy.t1w, box_around(anatomy.brain, anatomy.t1w.affine, 20.0))
        for name, image in (("before", before), ("after", boldref)):
            metrics[f"t1w_information_{name}"] = best_information(image, t1w, matrix)
        figures["distortion"] = draw_distortion(corrected.correction, corrected.mask, anatomy, matrix)
    return _Placement(coregistration, Tissues(*tissues_on(boldref, anatomy, matrix)), grids, figures, metrics)


def _map_activation(
    corrected: CorrectedRun, confounds: Confounds, grids: list[OutputGrid], stage: Stage
) -> tuple[dict[str, Any], tuple[str, ...]]:
    if corrected.run.events is None:
        return {}, ()
    activation = analyse_run(
        corrected.data,
        corrected.mask,
        corrected.series.acquisition,
        corrected.series.dummy_scans,
        corrected.run.events,
        confounds,
        corrected.settings,
    )
    return write_run_statistics(stage, grids, activation), activation.notes


def _draw_figures(
    corrected: CorrectedRun, confounds: Confounds, placement: _Placement | None
) -> dict[str, bytes]:
    """The report's figures that need the raw series or the anatomy, drawn while those are in memory."""
    series, boldref, mask = corrected.series, corrected.correction.boldref, corrected.mask
    displacements = {"framewise": confounds.columns["framewise_displacement"]}
    if corrected.motion.slice_level:
        displacements["within the volume"] = confounds.columns["within_volume_displacement"]
    worst = _volume_that_moved_most(list(displacements.values())[-1], series.dummy_scans)
    regions = _carpet_regions(mask.data, placement.tissues if placement else None)
    figures = {
        "motion": motion_figure.draw_motion(corrected.motion, series.acquisition, worst),
        "volume": series_figures.draw_volume(
            series.data[..., worst], corrected.data[..., worst], boldref, mask.data
        ),
        "carpet": series_figures.draw_carpets(
            series, corrected.data, regions, displacements, corrected.quality
        ),
        **(placement.figures if placement else {"mask": overlays.draw_mask(boldref, mask)}),
    }
    if corrected.correction.distortion and not placement:
        figures["distortion"] = draw_distortion(corrected.correction, mask)
    if corrected.motion.field_gains:
        figures["fieldchange"] = draw_field_change(corrected.correction, mask)
    return figures


def _volume_that_moved_most(displacement: np.ndarray, dummy_scans: int) -> int:
    return dummy_scans + int(np.nanargmax(displacement[dummy_scans:]))


def _carpet_regions(mask: np.ndarray, tissues: Tissues | None) -> dict[str, np.ndarray]:
    if tissues is None:
        return {"brain": mask}
    gray = tissues.gray > 0.5
    regions = {"gray matter": mask & gray, "the rest": mask & ~gray}
    return {name: region for name, region in regions.items() if region.any()}
