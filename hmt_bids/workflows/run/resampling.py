"""The second stage: the corrected series in each space, and the tables and figures that describe the correction.

``--motion-only`` stops before the libraries that are slow to import.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmt_bids.bids.derivatives.names import FIGURES_FOLDER, Output
from hmt_bids.bids.derivatives.publication import Draft
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.derivatives.writers import write_bytes
from hmt_bids.confounds.quality import SignalQuality, signal_quality
from hmt_bids.confounds.table import add_recommended, add_signals, motion_confounds
from hmt_bids.core.notes import Note
from hmt_bids.pipeline.apply import apply, notes_on_echo
from hmt_bids.workflows.run import files
from hmt_bids.workflows.run.data import RunData
from hmt_bids.workflows.run.findings import Findings
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.measures import measure
from hmt_bids.workflows.run.parts import RunParts
from hmt_bids.workflows.run.placement import Placement

if TYPE_CHECKING:
    from hmt_bids.workflows.run.figures import RawViews


@dataclass(frozen=True, eq=False)
class _RawSummary:
    """What is needed of the raw series after the corrected one has overwritten it."""

    quality: SignalQuality
    views: "RawViews | None" = None  # for the report


def resample(data: RunData, parts: RunParts, grids: Mapping[str, OutputGrid], placement: Placement) -> None:
    run = data.result.run

    def draft_of(part: Part) -> Draft:
        return data.publication.draft(part, run.folder, run.stem)

    for space, part in parts.references.items():
        draft = draft_of(part)
        files.write_reference_and_mask(draft, data.result, grids[space])
        draft.facts = Findings(grids[space].notes)

    raw = _look_at_raw(data, placement) if parts.correction else None
    # Native space comes last, since it takes the raw series' place.
    series = {space: draft_of(parts.series[space]) for space in sorted(parts.series, key="native".__eq__)}
    for space, draft in series.items():
        _write_tracked_echo(draft, data, grids[space])
    if parts.correction and raw:
        _write_correction(draft_of(parts.correction), data, raw, grids["native"], placement)
    if series:
        others = run.echoes_by_contrast[1:]
        notes = tuple(note for echo in others for note in _write_other_echo(series, data, echo, grids))
        for space, draft in series.items():
            draft.facts = Findings(notes, spaces=(space,))
    data.written |= series.keys()


def _write_tracked_echo(draft: Draft, data: RunData, grid: OutputGrid) -> None:
    result = data.result
    if grid.space:
        volumes = apply(result.fitted, data.raw(), grid.points).volumes()
    else:
        volumes = (volume.T for volume in data.corrected().data.T)
    files.write_series(draft, result, grid, volumes, result.fitted.boldref)


def _write_other_echo(
    drafts: Mapping[str, Draft], data: RunData, echo: int, grids: Mapping[str, OutputGrid]
) -> list[Note]:
    """Returns the notes that the tracked echo does not have."""
    tracked = data.result
    series, damage = data.other_echo(echo)
    own = notes_on_echo(tracked.fitted, series)
    result = replace(tracked, echo=echo, damage=damage, notes=(*tracked.notes, *own))
    for space, draft in drafts.items():
        reconstructor = apply(tracked.fitted, series, grids[space].points)
        files.write_series(draft, result, grids[space], reconstructor.volumes(), reconstructor.boldref)
    new = [note for note in (*damage.notes, *own) if note not in tracked.warnings]
    return [replace(note, text=f"{tracked.run.stems[echo]}: {note}") for note in new]


def _look_at_raw(data: RunData, placement: Placement) -> _RawSummary:
    fitted, series = data.result.fitted, data.raw()
    quality = signal_quality(series.data, fitted.mask.data, fitted.dummy_scans)
    if fitted.settings.motion_only:
        return _RawSummary(quality)
    from hmt_bids.workflows.run.figures import raw_views

    return _RawSummary(quality, raw_views(fitted, series, placement.tissues))


def _write_correction(
    draft: Draft, data: RunData, raw: _RawSummary, grid: OutputGrid, placement: Placement
) -> None:
    result, series = data.result, data.corrected()
    fitted, mask = result.fitted, result.fitted.mask
    quality = raw.quality, signal_quality(series.data, mask.data, series.dummy_scans)
    confounds = motion_confounds(fitted.motion, mask, series.dummy_scans, fitted.stand_in_fraction)
    add_recommended(confounds, data.artifact, series)
    further: dict[str, Any] = {"calm_fraction": data.artifact.calm_fraction, **placement.measures}
    if raw.views:
        from hmt_bids.workflows.run.figures import draw_figures

        add_signals(confounds, series, quality[1], mask, fitted.spin_history_load, placement.tissues)
        if raw.views.by_volume:
            _, further["tsnr_volume_level"], further["dvars_volume_level"] = raw.views.by_volume
        figures = draw_figures(result, raw.views, series, quality, confounds) | placement.figures
        folder = Path(f"sub-{result.run.subject}", FIGURES_FOLDER)
        for name, image in figures.items():
            write_bytes(draft.path(Output.FIGURE, folder=folder, desc=name), image)
    files.write_correction(draft, result, grid, confounds)
    notes = (*result.damage.notes, *result.notes, *placement.notes)
    draft.facts = Findings(notes, measures=replace(measure(result, confounds, *quality), **further))
