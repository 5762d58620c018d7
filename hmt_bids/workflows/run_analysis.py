"""The steps of a run that ``--motion-only`` leaves out: anatomy, full confounds, statistics and figures."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.activation.analysis import RunActivation, analyse_run
from hmt_bids.anatomy.spaces import output_space, tissues_on
from hmt_bids.bids.derivatives.anatomy_files import load_anatomy, with_warp_to
from hmt_bids.bids.derivatives.grids import OutputGrid
from hmt_bids.bids.derivatives.names import FIGURES_FOLDER, Output
from hmt_bids.bids.derivatives.run_results import Analysis, CorrectedRun
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_bytes
from hmt_bids.bids.images import read_grid
from hmt_bids.confounds.quality import streamed_quality
from hmt_bids.confounds.signals import Tissues
from hmt_bids.confounds.table import Confounds, all_confounds
from hmt_bids.errors import HmtError
from hmt_bids.registration.coregistration import Coregistration, assess, best_information, coregister
from hmt_bids.registration.volumes import box_around, cropped
from hmt_bids.report import motion_figure, overlays, series_figures
from hmt_bids.report.breathing_figure import draw_spectrum
from hmt_bids.report.design_figure import draw_design
from hmt_bids.report.field_figures import draw_distortion, draw_field_change
from hmt_bids.settings import STANDARD_SPACE
from hmt_bids.workflows.anatomy_names import source_of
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
    notes: tuple[str, ...]


def analyse(corrected: CorrectedRun, stage: Stage) -> Analysis:
    """Writes the statistical maps and the figures, and returns the rest."""
    placement = _place_in_anatomy(corrected, stage.output_dir) if corrected.run.anatomy else None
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
    activation = _map_activation(corrected, confounds)
    metrics = write_run_statistics(stage, grids, activation) if corrected.run.events else {}
    notes = activation.notes
    figures = _draw_figures(corrected, confounds, placement)
    if activation.design:
        figures["design"] = draw_design(
            activation.design, corrected.damage.kept.numbers[corrected.series.dummy_scans :]
        )
    yardstick, figures["tsnr"] = _compare_with_volume_level(corrected)
    metrics |= yardstick
    for name, image in figures.items():
        folder = Path(f"sub-{corrected.run.subject}", FIGURES_FOLDER)
        write_bytes(stage.path(Output.FIGURE, folder=folder, desc=name), image)
    if placement is None:
        return Analysis(grids, confounds, corrected.motion.t1w_from_boldref, metrics, notes)
    matrix = placement.coregistration.t1w_from_boldref
    return Analysis(grids, confounds, matrix, metrics | placement.metrics, notes + placement.notes)


def _place_in_anatomy(corrected: CorrectedRun, output_dir: Path) -> _Placement:
    run = corrected.run
    assert run.anatomy and run.t1w
    anatomy, boldref = load_anatomy(output_dir, run.anatomy), corrected.correction.boldref
    if source_of(output_dir, run.anatomy) != run.t1w.name:
        raise HmtError(
            f"Another job has replaced the anatomy {run.anatomy} with another T1w's. Run the command again."
        )
    # A method that matched slices to the T1w did so with their distortion.
    if corrected.motion.t1w_from_boldref is None or corrected.correction.distortion:
        coregistration = coregister(boldref, anatomy.t1w, anatomy.brain)
    else:
        coregistration = assess(boldref, anatomy.t1w, corrected.motion.t1w_from_boldref)
    matrix = coregistration.t1w_from_boldref
    names = [STANDARD_SPACE, "T1w"] if "T1w" in corrected.settings.output_spaces else [STANDARD_SPACE]
    spaces = [output_space(name, boldref, anatomy, matrix) for name in names]
    notes = (_DOUBTFUL,) * coregistration.doubtful + anatomy.notes
    for files in run.templates:
        warped = with_warp_to(anatomy, output_dir, run.anatomy, files.space)
        spaces.append(output_space(files.space, boldref, warped, matrix, read_grid(files.images[0])))
        notes += tuple(f"{files.space}: {note}" for note in warped.notes if note not in notes)
    grids = [OutputGrid(corrected.mask, corrected.run.storage, space) for space in spaces]
    figures = {"coreg": overlays.draw_coregistration(boldref, corrected.mask.data, anatomy, matrix)}
    metrics = {"coregistration_fit": coregistration.fit, "coregistration_doubtful": coregistration.doubtful}
    if corrected.correction.distortion:
        before = corrected.correction.distorted_boldref
        t1w = cropped(anatomy.t1w, box_around(anatomy.brain, anatomy.t1w.affine, 20.0))
        for name, image in (("before", before), ("after", boldref)):
            metrics[f"t1w_information_{name}"] = best_information(image, t1w, matrix)
        figures["distortion"] = draw_distortion(corrected.correction, corrected.mask, anatomy, matrix)
    return _Placement(
        coregistration, Tissues(*tissues_on(boldref, anatomy, matrix)), grids, figures, metrics, notes
    )


def _map_activation(corrected: CorrectedRun, confounds: Confounds) -> RunActivation:
    if corrected.run.events is None:
        return RunActivation()
    return analyse_run(
        corrected.data,
        corrected.mask,
        corrected.series.acquisition,
        corrected.series.dummy_scans,
        corrected.run.events,
        confounds,
        corrected.settings,
    )


def _compare_with_volume_level(corrected: CorrectedRun) -> tuple[dict[str, float | None], bytes]:
    """Interpolation raises tSNR by itself, so the raw series is no fair yardstick. Returns figures and a picture."""
    before, after = corrected.quality
    maps, tsnr, dvars = {"As acquired": before.tsnr_map}, None, None
    if corrected.level == "slice":
        volumes = corrected.correction.by_volume(corrected.motion).native_volumes()
        steady = islice(volumes, corrected.series.dummy_scans, None)
        maps["One pose per volume"], tsnr, dvars = streamed_quality(steady, corrected.mask.data)
    picture = series_figures.draw_tsnr(maps | {"Corrected": after.tsnr_map}, corrected.mask)
    return {"tsnr_volume_level": tsnr, "dvars_volume_level": dvars}, picture


def _draw_figures(
    corrected: CorrectedRun, confounds: Confounds, placement: _Placement | None
) -> dict[str, bytes]:
    """The report's figures that need the raw series or the anatomy, drawn while those are in memory."""
    series, boldref, mask = corrected.series, corrected.correction.boldref, corrected.mask
    kept = corrected.damage.kept
    displacements = {"framewise": confounds.columns["framewise_displacement"]}
    if corrected.motion.slice_level:
        displacements["within the volume"] = confounds.columns["within_volume_displacement"]
    worst = _volume_that_moved_most(list(displacements.values())[-1], series.dummy_scans)
    regions = _carpet_regions(mask.data, placement.tissues if placement else None)
    figures = {
        "motion": motion_figure.draw_motion(corrected.motion, series.acquisition, worst, kept.numbers[worst]),
        "volume": series_figures.draw_volume(
            series.data[..., worst], corrected.data[..., worst], boldref, mask.data
        ),
        "carpet": series_figures.draw_carpets(
            series,
            corrected.data,
            regions,
            displacements,
            corrected.quality,
            kept,
            sum(confounds.named("motion_outlier"), np.zeros(series.acquisition.n_volumes)) > 0,
        ),
        **(placement.figures if placement else {"mask": overlays.draw_mask(boldref, mask)}),
    }
    if corrected.correction.distortion and not placement:
        figures["distortion"] = draw_distortion(corrected.correction, mask)
    if corrected.motion.breathing:
        figures["breathing"] = draw_spectrum(corrected.motion.breathing)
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
