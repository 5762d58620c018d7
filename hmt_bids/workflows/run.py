"""One run, from its raw file to its published results."""

import logging
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.bids.derivatives import run_files
from hmt_bids.bids.derivatives.grids import OutputGrid, series_spaces
from hmt_bids.bids.derivatives.quality_file import write_quality
from hmt_bids.bids.derivatives.run_results import RunResult
from hmt_bids.bids.derivatives.staging import Stage, staging
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.fieldmap_checks import without_fieldmap
from hmt_bids.bids.raw.fieldmap_scans import load_fieldmap
from hmt_bids.bids.raw.order_notes import notes_on_order
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.raw.series import load_series
from hmt_bids.bids.raw.sources import digests_of
from hmt_bids.core.errors import FieldmapError, HmtError
from hmt_bids.core.images import Series
from hmt_bids.core.notes import Note
from hmt_bids.core.settings import METHODS_THAT_NEED_T1W, Settings
from hmt_bids.numerics.compiled import warm_up
from hmt_bids.numerics.threads import together
from hmt_bids.pipeline.apply import apply, notes_on_echo
from hmt_bids.pipeline.fit import Fitted, fit
from hmt_bids.workflows.plan import KEPT
from hmt_bids.workflows.run_analysis import analyse, look_at_raw
from hmt_bids.workflows.run_anatomy import anatomy_of, place_in_anatomy
from hmt_bids.workflows.run_connectivity import RegionsBySpace, regions_on, write_cleaned

_LOG = logging.getLogger("hmt_bids")


def process_run(
    run: Run,
    output_dir: Path,
    settings: Settings,
    fingerprint: str = "",
    command: str | None = None,
    needs_fieldmap: bool = False,
) -> HmtError | None:
    """Correct and analyse a run. Its files appear together at the end, or not at all.

    Returns what is wrong with its field map, if it had to do without. It then never counts as up to date.
    Where the run ``needs_fieldmap``, that is raised instead.
    """
    (echo, *other_echoes), sources = run.echoes_by_contrast, digests_of(run)
    with staging(output_dir, run.folder, run.stem) as stage:
        (series, damage), _ = together(partial(load_series, run, echo, settings.dummy_scans), warm_up)
        _log(run.stems[echo], damage.notes)
        anatomy = anatomy_of(run, output_dir)
        fitted, broken = _fit(run, series, settings, anatomy)
        if broken and needs_fieldmap:
            raise type(broken)(f"{broken} {KEPT}")
        on_order = notes_on_order(fitted.order, fitted.acquisition, run.storage, run.sidecar(echo))
        notes = (*([without_fieldmap(broken)] if broken else []), *on_order, *fitted.notes)
        _log(run.stem, notes)
        result = RunResult(run, echo, damage, fitted, notes)
        placement = place_in_anatomy(result, anatomy, output_dir)
        del anatomy  # it is too large to keep beside the analysis

        raw = look_at_raw(fitted, series, placement)
        regions = regions_on(placement.grids, result)
        series = _write_echo(stage, result, series, placement.grids, regions)
        analysis = analyse(stage, result, raw, series, placement)
        _log(run.stem, analysis.notes)
        run_files.write_tables_and_masks(stage, result, analysis)
        del series  # there is memory for one echo at a time

        of_echoes = [_other_echo(stage, result, each, placement.grids) for each in other_echoes]
        of_cleaning = write_cleaned(stage, result, analysis.confounds, regions)
        _log(run.stem, of_cleaning)
        write_quality(stage, result, analysis, list(chain(*of_echoes, of_cleaning)), sources)
        stage.publish("" if broken else fingerprint, command)
    return broken


def _fit(
    run: Run, series: Series, settings: Settings, anatomy: Anatomy | None
) -> tuple[Fitted, HmtError | None]:
    """Without the field map if that is broken, and then with the reason."""
    wanted = settings.method in METHODS_THAT_NEED_T1W or (run.fieldmap and not anatomy)
    t1w = load_volume(run.t1w) if run.t1w and wanted else None
    try:
        fieldmap = load_fieldmap(run.fieldmap) if run.fieldmap else None
        return fit(series, settings, fieldmap=fieldmap, anatomy=anatomy, t1w=t1w), None
    except FieldmapError as error:
        broken = FieldmapError(*error.args)  # without the traceback, whose frames hold the series
    return fit(series, settings, anatomy=anatomy, t1w=t1w), broken


def _write_echo(
    stage: Stage, result: RunResult, series: Series, grids: list[OutputGrid], regions: RegionsBySpace
) -> Series:
    """Write it in its spaces, and show it to the regions. Returns it corrected, and uses up ``series``."""
    fitted, (native, *others) = result.fitted, grids
    wanted = series_spaces(fitted.settings, (grid.name for grid in grids))
    for grid in (grid for grid in others if grid.name in wanted or regions.get(grid.name)):
        reconstructor = apply(fitted, series, grid.points)
        volumes = reconstructor.volumes()
        for each in regions.get(grid.name, ()):
            volumes = each.watch(volumes)
        if grid.name in wanted:
            run_files.write_series(stage, result, grid, volumes, reconstructor.boldref)
        else:
            deque(volumes, maxlen=0)
    reconstructor = apply(fitted, series)
    data = reconstructor.to_array(out=series.data)  # so that a run needs memory for one series, not two
    if native.name in wanted:
        run_files.write_series(stage, result, native, (each.T for each in data.T), reconstructor.boldref)
    return replace(series, data=data, acquisition=fitted.acquisition)


def _other_echo(stage: Stage, tracked: RunResult, echo: int, grids: list[OutputGrid]) -> list[Note]:
    """Write its series, and return the notes that the tracked echo does not have."""
    run = tracked.run
    series, damage = load_series(run, echo, tracked.dummy_scans, tracked.damage.kept)
    own = notes_on_echo(tracked.fitted, series)
    _log(run.stems[echo], (*damage.notes, *own))
    _write_echo(
        stage, RunResult(run, echo, damage, tracked.fitted, (*tracked.notes, *own)), series, grids, {}
    )
    new = [note for note in (*damage.notes, *own) if note not in tracked.warnings]
    return [Note(f"{run.stems[echo]}: {note}", note.severity) for note in new]


def _log(stem: str, notes: Iterable[Note]) -> None:
    for note in notes:
        _LOG.warning("%s: %s", stem, note)
