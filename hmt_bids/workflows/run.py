"""One run, from its raw file to its published results."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hmt_bids.bids.derivatives import quality_file, run_files
from hmt_bids.bids.derivatives.grids import OutputGrid
from hmt_bids.bids.derivatives.run_results import Analysis, CorrectedRun
from hmt_bids.bids.derivatives.staging import Stage, staging
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.fieldmap_checks import without_fieldmap
from hmt_bids.bids.raw.order_notes import notes_on_order
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.raw.series import ReadAhead, load_series
from hmt_bids.confounds.table import motion_confounds
from hmt_bids.errors import HmtError
from hmt_bids.images import Series, Volume
from hmt_bids.kept import KeptVolumes
from hmt_bids.model.distortion import Distortion
from hmt_bids.model.signal import SignalModel
from hmt_bids.motion import SliceMotion
from hmt_bids.numerics.threads import in_background
from hmt_bids.reconstruction.correction import correct
from hmt_bids.settings import METHODS_THAT_NEED_T1W, Settings
from hmt_bids.tracking.methods import track

if TYPE_CHECKING:
    from hmt_bids.workflows.distortion import PlacedFieldmap

_LOG = logging.getLogger("hmt_bids")


class _FieldmapOutcome(NamedTuple):
    placed: "PlacedFieldmap | None"
    notes: tuple[str, ...]
    broken: HmtError | None = None

    @property
    def distortion(self) -> Distortion | None:
        return self.placed.alignment.distortion if self.placed else None


def process_run(
    run: Run,
    output_dir: Path,
    settings: Settings,
    fingerprint: str = "",
    command: str | None = None,
    ahead: ReadAhead | None = None,
) -> HmtError | None:
    """Correct and analyse a run. Its files appear together at the end, or not at all.

    Returns what is wrong with its field map, if it had to do without. It then never counts as up to date.
    """
    main_echo, *other_echoes = run.echoes_by_contrast
    with staging(output_dir, run.folder, run.stem) as stage:
        corrected, broken = _correct(run, main_echo, settings, ahead)
        analysis = _write_and_analyse(corrected, stage)
        run_files.write_tables_and_masks(stage, corrected, analysis)
        quality = quality_file.describe_run(corrected, analysis)

        settings = replace(settings, dummy_scans=corrected.dummy_scans)
        correction = corrected.correction
        shared = (
            corrected.run,
            settings,
            corrected.damage.kept,
            corrected.motion,
            correction.model,
            correction.distortion,
        )
        del corrected, correction  # there is memory for one echo at a time
        for echo in other_echoes:
            corrected = _correct_other_echo(echo, main_echo, *shared)
            run_files.write_series(stage, corrected, analysis.grids)
            found = [note for note in corrected.damage.notes if note not in quality["warnings"]]
            quality["warnings"] += tuple(f"{run.stems[echo]}: {note}" for note in found)
            del corrected
        quality_file.write_quality(stage, quality)
        stage.publish("" if broken else fingerprint, command)
    return broken


def _correct(
    run: Run, echo: int, settings: Settings, ahead: ReadAhead | None = None
) -> tuple[CorrectedRun, HmtError | None]:
    series, damage = load_series(run, echo, settings.dummy_scans, None, ahead)
    _log(run.stems[echo], damage.notes)
    fieldmap = _start_placing_fieldmap(run, series)
    motion, model = track(series, settings, _t1w_for_tracking(run, settings), lambda: fieldmap().distortion)
    placed, notes, broken = fieldmap()
    run = replace(run, fieldmap=run.fieldmap if placed else None, warnings=(*run.warnings, *notes))
    _log(run.stems[echo], notes)

    series = replace(series, acquisition=series.acquisition.with_finding(motion.order))
    run = replace(run, acquisition=run.acquisition.with_finding(motion.order))
    on_order = notes_on_order(motion.order, run.acquisition, run.storage, run.sidecar(echo))
    motion = replace(motion, notes=(*on_order, *motion.notes))
    _log(run.stem, motion.notes)
    correction = correct(series, motion, settings, model)
    if placed:
        correction = replace(correction, distortion=placed.on(correction.distorted_boldref))
    return CorrectedRun(run, echo, settings, damage, motion, correction), broken


def _start_placing_fieldmap(run: Run, series: Series) -> Callable[[], _FieldmapOutcome]:
    if not run.fieldmap:
        return lambda: _FieldmapOutcome(None, ())
    from hmt_bids.workflows.distortion import (
        place_fieldmap,  # here, since two threads must not both import scipy
    )

    def place() -> _FieldmapOutcome:
        notes: list[str] = []
        try:
            return _FieldmapOutcome(place_fieldmap(run, series, notes), tuple(notes))
        except HmtError as error:
            # Without the traceback, whose frames hold the series.
            return _FieldmapOutcome(None, (*notes, without_fieldmap(error)), type(error)(*error.args))

    return in_background(place)


def _correct_other_echo(
    echo: int,
    tracked_echo: int,
    run: Run,
    settings: Settings,
    kept: KeptVolumes,
    motion: SliceMotion,
    model: SignalModel,
    distortion: Distortion | None,
) -> CorrectedRun:
    series, damage = load_series(run, echo, settings.dummy_scans, kept)
    _log(run.stems[echo], damage.notes)
    own, tracked = (run.sidecar(each).hint("EchoTime") for each in (echo, tracked_echo))
    if own and tracked:
        model = replace(model, field_change=model.field_change.at_echo_time(own / tracked))
    correction = replace(correct(series, motion, settings, model), distortion=distortion)
    return CorrectedRun(run, echo, settings, damage, motion, correction)


def _t1w_for_tracking(run: Run, settings: Settings) -> Volume | None:
    return load_volume(run.t1w) if run.t1w and settings.method in METHODS_THAT_NEED_T1W else None


def _write_and_analyse(corrected: CorrectedRun, stage: Stage) -> Analysis:
    if corrected.settings.motion_only:
        motion, mask = corrected.motion, corrected.mask
        grids = [OutputGrid(mask, corrected.run.storage)]
        run_files.write_series(stage, corrected, grids)
        confounds = motion_confounds(motion, mask, corrected.series.dummy_scans)
        return Analysis(grids, confounds, motion.t1w_from_boldref)
    from hmt_bids.workflows.run_analysis import analyse  # slow to import, with nilearn and matplotlib

    analysis = analyse(corrected, stage)
    _log(corrected.run.stem, analysis.notes)
    return analysis


def _log(stem: str, notes: tuple[str, ...]) -> None:
    for note in notes:
        _LOG.warning("%s: %s", stem, note)
