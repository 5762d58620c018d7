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
from hmt_bids.bids.derivatives.run_files import write_series
from hmt_bids.bids.derivatives.run_results import Analysis, CorrectedRun
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_bytes
from hmt_bids.bids.images import read_grid
from hmt_bids.confounds.quality import streamed_quality
from hmt_bids.confounds.signals import Tissues
from hmt_bids.confounds.table import Confounds, all_confounds, motion_confounds
from hmt_bids.errors import HmtError
from hmt_bids.registration.coregistration import Coregistration, assess, best_information, coregister
from hmt_bids.registration.volumes import box_around, cropped
from hmt_bids.report import motion_figure, overlays, series_figures
from hmt_bids.report.breathing_figure import draw_spectrum
from hmt_bids.report.design_figure import draw_design
from hmt_bids.report.field_figures import draw_distortion, draw_field_change
from hmt_bids.report.series_figures import CarpetRows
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


@dataclass(frozen=True, eq=False)
class _Before:
    """What the report needs of the raw series, which the corrected one overwrites."""

    displacements_mm: dict[str, np.ndarray]
    worst: int  # the volume that moved most
    worst_volume: np.ndarray
    rows: CarpetRows
    carpet: np.ndarray
    #: The tSNR map, tSNR and DVARS with one pose per volume. Interpolation raises tSNR by itself, so the raw series
    #: is no fair yardstick.
    by_volume: tuple[np.ndarray, float, float] | None


def analyse(corrected: CorrectedRun, stage: Stage) -> Analysis:
    """Writes the series, the statistical maps and the figures, and returns the rest."""
    placement = _place_in_anatomy(corrected, stage.output_dir) if corrected.run.anatomy else None
    grids = [OutputGrid(corrected.mask, corrected.run.storage), *(placement.grids if placement else ())]
    tissues = placement.tissues if placement else None
    before = _look_at_raw(corrected, tissues)
    write_series(stage, corrected, grids)
    confounds = all_confounds(
        corrected.series,
        corrected.quality[1],
        corrected.mask,
        corrected.motion,
        corrected.correction.spin_history_load,
        tissues,
    )
    activation = _map_activation(corrected, confounds)
    metrics = write_run_statistics(stage, grids, activation) if corrected.run.events else {}
    notes = activation.notes
    figures = _draw_figures(corrected, before, confounds, placement)
    if activation.design:
        figures["design"] = draw_design(
            activation.design, corrected.damage.kept.numbers[corrected.series.dummy_scans :]
        )
    if before.by_volume:
        _, metrics["tsnr_volume_level"], metrics["dvars_volume_level"] = before.by_volume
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
        corrected.series.data,
        corrected.mask,
        corrected.series.acquisition,
        corrected.series.dummy_scans,
        corrected.run.events,
        confounds,
        corrected.settings,
    )


def _look_at_raw(corrected: CorrectedRun, tissues: Tissues | None) -> _Before:
    raw, motion, mask = corrected.correction.raw, corrected.motion, corrected.mask
    columns = motion_confounds(motion, mask, raw.dummy_scans).columns
    displacements = {"framewise": columns["framewise_displacement"]}
    by_volume = None
    if motion.slice_level:
        displacements["within the volume"] = columns["within_volume_displacement"]
        volumes = corrected.correction.by_volume(motion).native_volumes()
        by_volume = streamed_quality(islice(volumes, raw.dummy_scans, None), mask.data)
    worst = _volume_that_moved_most(list(displacements.values())[-1], raw.dummy_scans)
    rows = CarpetRows.within(_carpet_regions(mask.data, tissues))
    return _Before(displacements, worst, raw.data[..., worst].copy(), rows, rows.of(raw), by_volume)


def _draw_figures(
    corrected: CorrectedRun, before: _Before, confounds: Confounds, placement: _Placement | None
) -> dict[str, bytes]:
    """The report's figures that need the series or the anatomy, drawn while those are in memory."""
    series, boldref, mask = corrected.series, corrected.correction.boldref, corrected.mask
    kept, worst, quality = corrected.damage.kept, before.worst, corrected.quality
    outliers = sum(confounds.named("motion_outlier"), np.zeros(series.acquisition.n_volumes)) > 0
    tsnr = {"As acquired": quality[0].tsnr_map}
    if before.by_volume:
        tsnr["One pose per volume"] = before.by_volume[0]
    figures = {
        "motion": motion_figure.draw_motion(corrected.motion, series.acquisition, worst, kept.numbers[worst]),
        "volume": series_figures.draw_volume(
            before.worst_volume, series.data[..., worst], boldref, mask.data
        ),
        "carpet": series_figures.draw_carpets(
            before.rows, before.carpet, series, before.displacements_mm, quality, kept, outliers
        ),
        "tsnr": series_figures.draw_tsnr(tsnr | {"Corrected": quality[1].tsnr_map}, mask),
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
