"""The group level, from the derivatives alone: a table of quality, the maps, and the page."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.activation.group_test import VALUES_AT_ONCE
from hmt_bids.bids.atlases import find_atlas
from hmt_bids.bids.derivatives.dataset import FinishedRun
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, Output
from hmt_bids.bids.derivatives.staging import staging
from hmt_bids.bids.derivatives.statmaps import Metadata
from hmt_bids.bids.derivatives.stored_contrasts import StoredContrast, by_task_and_contrast, stored_contrasts
from hmt_bids.bids.derivatives.writers import write_json, write_table
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.confounds.outliers import outlying_runs
from hmt_bids.confounds.summary import filtered
from hmt_bids.core.errors import HmtError, MissingInputError
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.report.group import write_group_report
from hmt_bids.workflows.group_connectivity import combine_connectivity
from hmt_bids.workflows.group_maps import GroupStudy, map_contrast
from hmt_bids.workflows.group_model import GroupModel, session_contrasts
from hmt_bids.workflows.group_selection import GroupSelection
from hmt_bids.workflows.region_names import RegionNames

_LOG = logging.getLogger("hmt_bids")


_QUALITY_COLUMNS = {
    "name": {
        "Description": "The run's file name up to _bold. Its quality file holds the columns after these"
    },
    "outlier": {"Description": "1 for a run that is much worse than the others of its task"},
    "outlier_reasons": {"Description": "What marks the run"},
}


def run_group(
    output_dir: Path,
    settings: Settings,
    selection: GroupSelection,
    model: GroupModel,
    within: Sequence[tuple[str, str]] = (),
    memory_bytes: float = math.inf,
    command: str | None = None,
) -> Path:
    """Run the group level, and return its page. ``within`` are the names and expressions of session contrasts."""
    runs, notes = selection.runs, [*selection.notes, *model.notes]
    stored = _in_chosen_spaces([item for run in runs for item in stored_contrasts(run)], settings)
    tests = session_contrasts(within, runs)
    for each in (*tests, None):
        model.check(runs, each)
    if not stored and not all(run.quality.get("resting_state") for run in runs):
        notes.append("No group maps: no run has maps in standard space, which need events and a T1w image.")
    subjects = sorted({run.subject for run in runs})
    regions = RegionNames.of(_atlases(runs, settings, notes) if stored else (), output_dir)
    study = GroupStudy(
        [*subjects, *selection.missing],
        model,
        settings,
        regions,
        int(min(VALUES_AT_ONCE, memory_bytes / 128)),
    )

    with staging(output_dir, GROUP_FOLDER, GROUP_FOLDER) as stage:
        write_table(stage.path(Output.GROUP_QUALITY), _quality_table(runs), _QUALITY_COLUMNS)
        contrasts = [
            map_contrast(stage, task, contrast, each, items, study)
            for task, contrast, items in by_task_and_contrast(stored)
            for each in (None, *tests)
        ]
        summary: dict[str, Any] = {
            "Subjects": subjects,
            "MissingSubjects": selection.missing,
            "ExcludedRuns": selection.excluded,
            "Notes": notes,
            "Contrasts": contrasts,
        }
        summary["Connectivity"] = combine_connectivity(stage, runs)
        write_json(stage.path(Output.GROUP_SUMMARY), summary)
        stage.publish(command=command)
    _log(summary)
    return write_group_report(output_dir)


def _atlases(runs: Sequence[FinishedRun], settings: Settings, notes: list[str]) -> list[AtlasFiles]:
    """Those of this command, or else those that the runs were made with."""
    if settings.atlases:
        return [find_atlas(*each, settings.output_spaces) for each in settings.atlases]
    used, found = (run.quality.get("processing", {}).get("settings", {}) for run in runs), []
    for name, file in {name: file for each in used for name, file in each.get("atlases", ())}.items():
        try:
            found.append(find_atlas(name, file, settings.output_spaces))
        except HmtError:
            notes.append(f"The atlas {name} was not found, so it names no peaks. Give it again with --atlas.")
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


def _quality_table(runs: Sequence[FinishedRun]) -> dict[str, list[Any]]:
    """One row for each run, with every single value of its quality file."""
    names = dict.fromkeys(name for run in runs for name in run.quality)
    columns = {name: [run.quality.get(name) for run in runs] for name in names}
    single = {
        name: values
        for name, values in columns.items()
        if not any(isinstance(v, list | dict) for v in values)
    }
    numbers = {
        name: np.array(values, dtype=float)
        for name, values in single.items()
        if not any(isinstance(value, str) for value in values)
    }
    for name in ("mean_fd_mm", "mean_within_volume_mm"):
        numbers[name] = np.array([filtered(run.quality, name) for run in runs], dtype=float)
    tasks = [run.entities["task"] for run in runs]
    reasons = outlying_runs(numbers, np.array(tasks))
    return {
        "name": [run.stem for run in runs],
        "participant_id": [f"sub-{run.subject}" for run in runs],
        "session": [run.entities.get("ses") for run in runs],
        "task": tasks,
        "outlier": [bool(found) for found in reasons],
        "outlier_reasons": ["; ".join(found) for found in reasons],
        **single,
    }


def _log(summary: Metadata) -> None:
    for note in summary["Notes"]:
        _LOG.warning("%s", note)
    for entry in summary["Connectivity"]:
        for note in entry["Notes"]:
            _LOG.warning("task-%s: %s", entry["Task"], note)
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
