"""The second stage: the corrected series in each space, and the tables and figures that describe the correction.

``--motion-only`` stops before the libraries that are slow to import.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hmt_bids.bids.derivatives.names import FIGURES_FOLDER, Output
from hmt_bids.bids.derivatives.publication import Draft
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.derivatives.writers import write_bytes
from hmt_bids.confounds.gains import last_part
from hmt_bids.confounds.quality import SignalQuality, signal_quality
from hmt_bids.confounds.table import Confounds, add_recommended, add_signals, motion_confounds
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note
from hmt_bids.pipeline.apply import apply, notes_on_echo
from hmt_bids.reconstruction.echoes import shows_decay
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
    if series:
        others = run.echoes_by_contrast[1:]
        notes = tuple(note for echo in others for note in _write_other_echo(series, data, echo, grids))
        for space, draft in series.items():
            draft.facts = Findings(notes, spaces=(space,))
    data.written |= series.keys()
    if run.echo_times_s is not None:
        for space, draft in series.items():
            _write_combined(draft, data, grids[space])
    if parts.correction and raw:
        _write_correction(draft_of(parts.correction), data, raw, grids["native"], placement)


def _write_tracked_echo(draft: Draft, data: RunData, grid: OutputGrid) -> None:
    result = data.result
    if grid.space:
        volumes = apply(result.fitted, data.raw(), grid.points).volumes()
    else:
        volumes = (volume.T for volume in data.tracked().data.T)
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


def _write_combined(draft: Draft, data: RunData, grid: OutputGrid) -> None:
    boldrefs = [grid.whole(Volume(image, data.t2star_s.affine)) for image in data.boldrefs]
    boldref = np.sum(data.weights_on(grid) * boldrefs, axis=0)
    files.write_combined_series(draft, data.result, grid, data.combined_on(grid), boldref)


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
    """Before and after are both of the tracked echo, lest motion correction be credited with the echoes' gain."""
    result, fitted = data.result, data.result.fitted
    confounds, after = _confounds(data, placement)
    further: dict[str, Any] = {"calm_fraction": data.artifact.calm_fraction, **placement.measures}
    notes = (*result.damage.notes, *result.notes, *placement.notes, *_write_t2star(draft, data, grid))
    if result.run.echo_times_s is not None:
        further["tsnr_combined"] = after.tsnr
        after = signal_quality(data.tracked().data, fitted.mask.data, fitted.dummy_scans)
    quality = raw.quality, after
    if raw.views:
        from hmt_bids.workflows.run.figures import draw_figures

        if raw.views.by_volume:
            _, further["tsnr_volume_level"], further["dvars_volume_level"] = raw.views.by_volume
            further["tsnr_by_part"] = {
                "acquired": raw.quality.tsnr,
                "volume_poses": further["tsnr_volume_level"],
                **raw.views.tsnr_by_part,
                last_part(fitted): after.tsnr,
            }
        figures = draw_figures(result, raw.views, data.tracked(), quality, confounds) | placement.figures
        folder = Path(f"sub-{result.run.subject}", FIGURES_FOLDER)
        for name, image in figures.items():
            write_bytes(draft.path(Output.FIGURE, folder=folder, desc=name), image)
    files.write_correction(draft, result, grid, confounds)
    draft.facts = Findings(notes, measures=replace(measure(result, confounds, *quality), **further))


def _confounds(data: RunData, placement: Placement) -> tuple[Confounds, SignalQuality]:
    """Of the series that is analysed."""
    series, fitted = data.corrected(), data.result.fitted
    quality = signal_quality(series.data, fitted.mask.data, series.dummy_scans)
    confounds = motion_confounds(fitted.motion, fitted.mask, series.dummy_scans, fitted.stand_in_fraction)
    add_recommended(confounds, data.artifact, series)
    if not fitted.settings.motion_only:
        add_signals(confounds, series, quality, fitted.mask, fitted.spin_history_load, placement.tissues)
    return confounds, quality


def _write_t2star(draft: Draft, data: RunData, grid: OutputGrid) -> list[Note]:
    """Or else says why a run of several echoes has none."""
    run = data.result.run
    if len(run.bolds) == 1:
        return []
    if run.echo_times_s is None:
        text = (
            "The echoes were not combined, since each needs an EchoTime of its own. Confounds, maps and "
            f"connectivity come from {run.analysed_stem} alone."
        )
        return [Note(Code.ECHOES_NOT_COMBINED, text)]
    if not shows_decay(data.t2star_s.data[grid.mask]):
        text = (
            "The signal does not fall with the echo time, so there is no map of T2*, and the echoes are weighted by "
            "their times alone. Check each EchoTime, and that the echoes were converted with one scale."
        )
        return [Note(Code.NO_DECAY, text)]
    files.write_t2star(draft, data.result, grid, data.t2star_s)
    return []
