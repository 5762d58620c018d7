"""The group level, from the derivatives alone: the tests of maps, regions and connections, and the page."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from hmt_bids import __version__
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.group_test import VALUES_AT_ONCE
from hmt_bids.bids.atlases import find_atlas
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, VERSION, Output, warp_name
from hmt_bids.bids.derivatives.publication import Publication, publishing
from hmt_bids.bids.derivatives.records import Part, as_sources, digest_of, flags
from hmt_bids.bids.derivatives.statmaps import Metadata
from hmt_bids.bids.derivatives.stored_contrasts import StoredContrast, by_task_and_contrast, stored_contrasts
from hmt_bids.bids.derivatives.units import group_unit
from hmt_bids.bids.derivatives.writers import write_json, write_table, write_text
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.bids.region_names import RegionNames
from hmt_bids.connectivity.regions import Atlas
from hmt_bids.core.errors import BadDataError, HmtError, MissingInputError
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.group.connectivity import combine_connectivity
from hmt_bids.group.currency import by_runs
from hmt_bids.group.likeness import unlike_maps, unlike_matrices
from hmt_bids.group.maps import map_contrast
from hmt_bids.group.model import GroupModel, session_contrasts
from hmt_bids.group.overrides import name_for
from hmt_bids.group.pooling import by_task_and_atlas
from hmt_bids.group.quality_table import QUALITY_COLUMNS, notes_on_rest, outlier_reasons, quality_table
from hmt_bids.group.regions import tabulate_regions
from hmt_bids.group.selection import GroupSelection
from hmt_bids.group.study import GroupStudy
from hmt_bids.report.group import group_page

_LOG = logging.getLogger("hmt_bids")

_REPORT = "page and tables"
_COVARIATES_SIDECAR = {
    "Description": "The subjects' values of --covariates. It is private: leave it out of what you share"
}


def run_group(
    output: OutputFolder,
    settings: Settings,
    selection: GroupSelection,
    model: GroupModel,
    within: Sequence[tuple[str, str]] = (),
    memory_bytes: float = math.inf,
) -> Path:
    """Run the group level, and return its page. ``within`` are the names and expressions of session contrasts."""
    runs, notes = selection.runs, [*selection.notes, *model.notes]
    stored = _in_chosen_spaces([item for run in runs for item in stored_contrasts(run)], settings)
    contrasts, matrices = by_task_and_contrast(stored), by_task_and_atlas(runs)
    for difference in (
        *(unlike_maps(items, selection.bids_dir) for _, _, items in contrasts),
        *(unlike_matrices(items, selection.bids_dir) for items in matrices),
    ):
        if difference:
            raise BadDataError(difference)
    tests = session_contrasts(within, runs)
    for each in (*tests, None):
        model.check(runs, each)
    if not stored and not all(run.quality.resting_state for run in runs):
        notes.append("No group maps: no run has maps in standard space, which need events and a T1w image.")
    notes += notes_on_rest(runs)
    subjects = sorted({run.subject for run in runs})
    regions = RegionNames.of(_atlases(runs, settings, notes) if stored else [], output.root)
    study = GroupStudy(
        [*subjects, *selection.missing],
        [run.stem for run in runs],
        model,
        settings,
        regions,
        flags(
            {
                "min_cluster_size": settings.min_cluster_mm3,
                "atlas": [atlas.digest for _, atlas in regions.atlases],
            }
        ),
        int(min(VALUES_AT_ONCE, memory_bytes / 128)),
    )

    with publishing(output, group_unit(output)) as publication:
        summary: Metadata = {
            "Subjects": subjects,
            "MissingSubjects": selection.missing,
            "ExcludedRuns": selection.excluded,
            "LeftOutRuns": {each.run.stem: each.reason for each in selection.left_out},
            "FailedRuns": selection.failures,
            **_outliers(selection),
            "Notes": notes,
            "Contrasts": [
                map_contrast(publication, task, contrast, each, items, study)
                for task, contrast, items in contrasts
                for each in (None, *tests)
            ],
            "Regions": [
                tabulate_regions(publication, atlas, some, each, study)
                for atlas, some in _by_atlas(contrasts, study.regions)
                for each in (None, *tests)
            ],
            "Connectivity": [
                combine_connectivity(publication, items, runs, tests, study) for items in matrices
            ],
        }
        _write_report(publication, summary, selection, model)
        publication.publish(by_runs(output.root, selection.left_out), keep_replaced=True)
    _log(summary)
    return output.path / Output.REPORT.file_name(GROUP_FOLDER)


def _outliers(selection: GroupSelection) -> Metadata:
    """Runs that are left out still count as peers, so that excluding one makes no outlier of another."""
    peers = [*selection.runs, *(each.run for each in selection.left_out if not each.reason.has_lapsed)]
    reasons = outlier_reasons(peers)
    doubtful = [run.stem for run in selection.runs if run.stem in reasons and run.quality.verdict != "good"]
    stems = [run.stem for run in peers]
    names = [name_for(stem, stems) for stem in (*selection.excluded, *doubtful)]
    return {"OutlyingRuns": reasons, "SuggestedExclusions": names if doubtful else []}


def _write_report(
    publication: Publication, summary: Metadata, selection: GroupSelection, model: GroupModel
) -> None:
    """The tables, the summary and the page. They go when any result that they show does."""
    output = publication.output
    reasons = {each.run.stem: each.reason for each in selection.unsound}
    runs = sorted([*selection.runs, *(each.run for each in selection.unsound)], key=lambda run: run.stem)
    kept, new = publication.outcome(by_runs(output.root, selection.left_out), {VERSION: __version__})
    kept = [part for part in kept if part.name != _REPORT]
    summary["Kept"] = [
        {"Name": part.name, "Command": part.command, "Files": list(part.files)} for part in kept
    ]
    summary["Notes"] += [
        f"The {part.name} are kept from an earlier command, and are not shown here: {part.command}"
        for part in kept
    ]
    sources = as_sources(output.root, [run.path(Output.CONFOUNDS) for run in runs])
    for part in (*kept, *new):
        sources |= part.sources
    tests = {"the tests": digest_of([(part.name, part.inputs, part.options) for part in new])}
    part = Part("group", _REPORT, {VERSION: __version__}, tests, sources)
    draft = publication.draft(part, output.prefix / GROUP_FOLDER, GROUP_FOLDER)
    write_table(
        draft.path(Output.GROUP_QUALITY),
        quality_table(runs, reasons, summary["OutlyingRuns"]),
        QUALITY_COLUMNS,
    )
    if covariates := model.table(summary["Subjects"]):
        write_table(draft.path(Output.GROUP_COVARIATES), covariates, _COVARIATES_SIDECAR)
    write_json(draft.path(Output.GROUP_SUMMARY), summary)
    page = group_page(output, draft.hidden / draft.folder, summary, runs)
    write_text(draft.path(Output.REPORT, folder=output.prefix), page)


def _by_atlas(
    contrasts: Sequence[tuple[str, Contrast, list[StoredContrast]]], regions: RegionNames
) -> list[tuple[Atlas, list[list[StoredContrast]]]]:
    """Each atlas with the contrasts of one task, in each space of its own template."""
    sets: dict[tuple[str, str], list[list[StoredContrast]]] = {}
    for task, _, items in contrasts:
        sets.setdefault((task, items[0].space), []).append(items)
    return [
        (atlas, some)
        for (_, space), some in sets.items()
        for template, atlas in regions.atlases
        if template == warp_name(space)
    ]


def _atlases(runs: Sequence[FinishedRun], settings: Settings, notes: list[str]) -> list[AtlasFiles]:
    """Those of this command, or else those that the runs were made with."""
    if settings.atlases:
        return [find_atlas(*each, settings.output_spaces) for each in settings.atlases]
    found = []
    for name, file in dict(pair for run in runs for pair in run.quality.processing.settings.atlases).items():
        try:
            found.append(find_atlas(name, file, settings.output_spaces))
        except HmtError as error:
            notes.append(f"The atlas {name} names no peaks and has no table of regions. {error}")
    return found


def _in_chosen_spaces(stored: list[StoredContrast], settings: Settings) -> list[StoredContrast]:
    """Without a template among --output-spaces, all that the runs have."""
    chosen, present = set(settings.output_spaces) - {"native", "T1w"}, {item.space for item in stored}
    if stored and (absent := sorted(chosen - present)):
        raise MissingInputError(
            f"No run has maps in {absent[0]}, only in {', '.join(sorted(present))}. Run the participant level with "
            "the same --output-spaces."
        )
    return [item for item in stored if item.space in (chosen or present)]


def _log(summary: Metadata) -> None:
    for note in summary["Notes"]:
        _LOG.warning("%s", note)
    if failed := summary["FailedRuns"]:
        _LOG.warning("These runs failed when they were last tried: %s.", ", ".join(failed))
    for entry in summary["Connectivity"]:
        for note in entry["Notes"]:
            _LOG.warning("task-%s: %s", entry["Task"], note)
        for test in entry["Tests"]:
            counts = test["Networks"], test["Connections"]
            _LOG.info(
                "task-%s, atlas-%s: %d networks, %d single connections", entry["Task"], test["Label"], *counts
            )
    for entry in summary["Contrasts"]:
        name = f"task-{entry['Task']}, contrast {entry['Contrast']!r}"
        name += f", {entry['SessionContrast']}" * bool(entry["SessionContrast"])
        name += f" in {entry['Space']}" * (entry["Space"] != STANDARD_SPACE)
        for note in entry["Notes"]:
            _LOG.warning("%s: %s", name, note)
        if entry["Tested"]:
            _LOG.info("%s: %d clusters from %d subjects", name, entry["Clusters"], len(entry["Subjects"]))
        for term in entry["Terms"]:
            _LOG.info("%s, %s: %d clusters", name, term["Term"], term["Clusters"])
