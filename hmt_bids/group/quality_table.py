"""The group's table of its runs' quality, and each subject's usable minutes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.quality_file import entries_of
from hmt_bids.confounds.outliers import OUTLIER_MEASURES, outlying_runs
from hmt_bids.confounds.verdict import REST_MINUTES

QUALITY_COLUMNS = {
    "name": {
        "Description": "The run's file name up to _bold. Its quality file holds the columns after these"
    },
    "outlier": {"Description": "1 for a run that is much worse than the others of its task"},
    "outlier_reasons": {"Description": "What marks the run"},
    "left_out": {"Description": "Why the run enters no statistic, if it does not"},
    "subject_usable_minutes": {"Description": "Of all the subject's runs of the task that are not left out"},
}


def outlier_reasons(runs: Sequence[FinishedRun]) -> dict[str, str]:
    """Of those that stand out among the runs of their task."""
    metrics = {
        name: np.array([getattr(run.quality, name) for run in runs], float) for name in OUTLIER_MEASURES
    }
    reasons = outlying_runs(metrics, np.array([run.entities["task"] for run in runs]))
    return {run.stem: "; ".join(found) for run, found in zip(runs, reasons, strict=True) if found}


def quality_table(
    runs: Sequence[FinishedRun], left_out: Mapping[str, str], outlying: Mapping[str, str]
) -> dict[str, list[Any]]:
    """One row for each run, with every single value of its quality file."""
    rows = [entries_of(run.quality) for run in runs]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    single = {
        name: values
        for name, values in columns.items()
        if not any(isinstance(v, list | dict) for v in values)
    }
    tasks = [run.entities["task"] for run in runs]
    minutes = _usable_minutes([run for run in runs if run.stem not in left_out])
    return {
        "name": [run.stem for run in runs],
        "participant_id": [f"sub-{run.subject}" for run in runs],
        "session": [run.entities.get("ses") for run in runs],
        "task": tasks,
        "outlier": [run.stem in outlying for run in runs],
        "outlier_reasons": [outlying.get(run.stem) for run in runs],
        "left_out": [left_out.get(run.stem) for run in runs],
        "subject_usable_minutes": [minutes.get((run.subject, run.entities["task"])) for run in runs],
        **single,
    }


def notes_on_rest(runs: Sequence[FinishedRun]) -> list[str]:
    minutes = _usable_minutes([run for run in runs if run.quality.resting_state])
    short = [f"sub-{subject} {each:.1f}" for (subject, _), each in minutes.items() if each < REST_MINUTES[0]]
    note = f"Over all their runs, these subjects have under {REST_MINUTES[0]:g} usable minutes of rest"
    return [f"{note}: {', '.join(short)}."] * bool(short)


def _usable_minutes(runs: Sequence[FinishedRun]) -> dict[tuple[str, str], float]:
    """By subject and task, where they were measured."""
    minutes: dict[tuple[str, str], float] = {}
    for run in runs:
        if run.quality.usable_minutes is not None:
            key = run.subject, run.entities["task"]
            minutes[key] = minutes.get(key, 0.0) + run.quality.usable_minutes
    return minutes
