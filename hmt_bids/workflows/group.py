"""The group level, from the derivatives alone: a table of quality, the maps, and the page."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.activation.covariates import Covariate, make_terms
from hmt_bids.bids.derivatives.dataset import FinishedRun, finished_runs
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, Output
from hmt_bids.bids.derivatives.staging import staging
from hmt_bids.bids.derivatives.statmaps import (
    Metadata,
    StoredContrast,
    by_task_and_contrast,
    stored_contrasts,
)
from hmt_bids.bids.derivatives.writers import write_json, write_table
from hmt_bids.bids.raw.participants import read_covariates
from hmt_bids.confounds.outliers import outlying_runs
from hmt_bids.confounds.summary import filtered
from hmt_bids.core.errors import BadDataError, MissingInputError, NothingSelectedError
from hmt_bids.core.notes import Note
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.report.group import write_group_report
from hmt_bids.workflows.group_connectivity import combine_connectivity
from hmt_bids.workflows.group_maps import (
    MOTION_COVARIATES,
    GroupModel,
    complete_subjects,
    map_contrast,
    subject_list,
)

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
    participant_labels: Sequence[str] = (),
    expected: Sequence[str] = (),
    command: str | None = None,
    covariates: Sequence[Covariate] = (),
) -> Path:
    """Run the group level over some subjects or all, and return its page. Labels have no ``sub-``.

    ``expected`` are further subjects to name if they have no results, where no labels are given.
    """
    runs = finished_runs(output_dir, dict.fromkeys(participant_labels) or None)
    if not runs:
        raise _nothing_to_read(output_dir, participant_labels)
    subjects = sorted({run.subject for run in runs})
    missing = sorted(set(participant_labels or [*expected, *_traces_of_subjects(output_dir)]) - set(subjects))
    stored = _in_chosen_spaces([item for run in runs for item in stored_contrasts(run)], settings)
    model = GroupModel([*subjects, *missing], covariates, settings)
    if covariates:
        _check_design(model.covariates_of(runs), subjects)
    notes = (
        [f"No results for {subject_list(missing)}. Run the participant level for them."] if missing else []
    )
    if not stored and not all(run.quality.get("resting_state") for run in runs):
        notes.append("No group maps: no run has maps in standard space, which need events and a T1w image.")

    with staging(output_dir, GROUP_FOLDER, GROUP_FOLDER) as stage:
        write_table(stage.path(Output.GROUP_QUALITY), _quality_table(runs), _QUALITY_COLUMNS)
        contrasts = [
            map_contrast(stage, task, contrast, items, model)
            for task, contrast, items in by_task_and_contrast(stored)
        ]
        summary: dict[str, Any] = {
            "Subjects": subjects,
            "MissingSubjects": missing,
            "Notes": notes,
            "Contrasts": contrasts,
        }
        summary["Connectivity"] = combine_connectivity(stage, runs)
        write_json(stage.path(Output.GROUP_SUMMARY), summary)
        stage.publish(command=command)
    _log(summary)
    return write_group_report(output_dir)


def covariates_named(bids_dir: Path, names: Sequence[str]) -> list[Covariate]:
    """Those of motion get their values from the runs that each contrast pools."""
    warnings: list[Note] = []
    columns = [name for name in names if name not in MOTION_COVARIATES]
    found = {each.name: each for each in read_covariates(bids_dir, columns, warnings)} if columns else {}
    for warning in warnings:
        _LOG.warning("%s", warning)
    return [found.get(name, Covariate(name, {})) for name in names]


def _check_design(covariates: Sequence[Covariate], subjects: Sequence[str]) -> None:
    complete, notes = complete_subjects(subjects, covariates)
    if not complete:
        raise BadDataError(
            f"No subject has every covariate. {' '.join(notes)} Check the participant_id of each row."
        )
    try:
        make_terms(covariates, complete)
    except BadDataError as error:
        raise BadDataError(" ".join([str(error), *notes])) from None


def _in_chosen_spaces(stored: list[StoredContrast], settings: Settings) -> list[StoredContrast]:
    """Without a template among --output-spaces, all that the runs have."""
    chosen, present = set(settings.output_spaces) - {"native", "T1w"}, {item.space for item in stored}
    if stored and (absent := sorted(chosen - present)):
        raise MissingInputError(
            f"No run has maps in {absent[0]}, only in {', '.join(sorted(present))}. Run the participant level with "
            "the same --output-spaces."
        )
    return [item for item in stored if item.space in (chosen or present)]


def _nothing_to_read(output_dir: Path, participant_labels: Sequence[str]) -> Exception:
    if participant_labels:
        return NothingSelectedError(
            f"{output_dir} holds nothing for {subject_list(participant_labels)}. Run the participant level first."
        )
    return MissingInputError(f"{output_dir} holds no finished run. Run the participant level into it first.")


def _traces_of_subjects(output_dir: Path) -> list[str]:
    """A subject whose runs all failed still leaves a folder or a page."""
    paths = [*output_dir.glob("sub-*/"), *output_dir.glob(Output.REPORT.file_name("sub-*"))]
    return [path.stem.removeprefix("sub-") for path in paths]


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
        name += f" in {entry['Space']}" * (entry["Space"] != STANDARD_SPACE)
        for note in entry["Notes"]:
            _LOG.warning("%s: %s", name, note)
        if entry["Tested"]:
            _LOG.info("%s: %d clusters from %d subjects", name, entry["Clusters"], len(entry["Subjects"]))
        for term in entry["Terms"]:
            _LOG.info("%s, %s: %d clusters", name, term["Term"], term["Clusters"])
