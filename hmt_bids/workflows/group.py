"""The group level, from the derivatives alone: a table of quality, one-sample maps, and the page."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.second_level import CLUSTER_FORMING_P, GroupMaps, one_sample_test
from hmt_bids.activation.thresholds import CORRECTED_ALPHA
from hmt_bids.bids.derivatives.dataset import FinishedRun, finished_runs
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, Output
from hmt_bids.bids.derivatives.staging import Stage, staging
from hmt_bids.bids.derivatives.statmaps import (
    MapWriter,
    Metadata,
    StoredContrast,
    by_task_and_contrast,
    conflict,
    stored_contrasts,
)
from hmt_bids.bids.derivatives.writers import write_json, write_table
from hmt_bids.confounds.outliers import outlying_runs
from hmt_bids.confounds.summary import filtered
from hmt_bids.errors import MissingInputError, NothingSelectedError
from hmt_bids.report.group import write_group_report
from hmt_bids.settings import Settings
from hmt_bids.workflows.pooling import coverage, doubtful_runs, notes_on_subjects, pool_runs

logger = logging.getLogger("hmt_bids")

MIN_SUBJECTS = 3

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
) -> Path:
    """Run the group level over some subjects or all, and return its page. Labels have no ``sub-``.

    ``expected`` are further subjects to name if they have no results, where no labels are given.
    """
    runs = finished_runs(output_dir, dict.fromkeys(participant_labels) or None)
    if not runs:
        raise _nothing_to_read(output_dir, participant_labels)
    subjects = sorted({run.subject for run in runs})
    missing = sorted(set(participant_labels or [*expected, *_traces_of_subjects(output_dir)]) - set(subjects))
    stored = [item for run in runs for item in stored_contrasts(run)]
    notes = [f"No results for {_listed(missing)}. Run the participant level for them."] if missing else []
    if not stored:
        notes.append("No group maps: no run has maps in standard space, which need events and a T1w image.")

    with staging(output_dir, GROUP_FOLDER, GROUP_FOLDER) as stage:
        write_table(stage.path(Output.GROUP_QUALITY), _quality_table(runs), _QUALITY_COLUMNS)
        contrasts = [
            _test_contrast(stage, task, contrast, items, [*subjects, *missing], settings)
            for task, contrast, items in by_task_and_contrast(stored)
        ]
        summary = {"Subjects": subjects, "MissingSubjects": missing, "Notes": notes, "Contrasts": contrasts}
        write_json(stage.path(Output.GROUP_SUMMARY), summary)
        stage.publish(command=command)
    _log(summary)
    return write_group_report(output_dir)


def _nothing_to_read(output_dir: Path, participant_labels: Sequence[str]) -> Exception:
    if participant_labels:
        return NothingSelectedError(
            f"{output_dir} holds nothing for {_listed(participant_labels)}. Run the participant level first."
        )
    return MissingInputError(f"{output_dir} holds no finished run. Run the participant level into it first.")


def _traces_of_subjects(output_dir: Path) -> list[str]:
    """A subject whose runs all failed still leaves a folder or a page."""
    paths = [*output_dir.glob("sub-*/"), *output_dir.glob(Output.REPORT.file_name("sub-*"))]
    return [path.stem.removeprefix("sub-") for path in paths]


def _listed(subjects: Sequence[str]) -> str:
    return ", ".join(f"sub-{subject}" for subject in subjects)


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


def _test_contrast(
    stage: Stage,
    task: str,
    contrast: Contrast,
    stored: Sequence[StoredContrast],
    everyone: Sequence[str],
    settings: Settings,
) -> Metadata:
    """Write one contrast's maps if it can be tested, and return its entry in the summary."""
    subjects = sorted({item.run.subject for item in stored})
    missing = sorted(set(everyone) - set(subjects))
    notes = [f"Left out, for want of this map in standard space: {_listed(missing)}."] if missing else []
    entry: Metadata = {
        "Task": task,
        "Contrast": contrast.name,
        "Label": contrast.label,
        "Subjects": subjects,
        "MissingSubjects": missing,
        "Tested": False,
        "Clusters": None,
        "Notes": notes,
    }
    if len(subjects) < MIN_SUBJECTS:
        notes.append(
            f"Too few subjects for group statistics: {len(subjects)}, where {MIN_SUBJECTS} are needed."
        )
        return entry
    if reason := conflict(stored):
        notes.append(reason)
        return entry
    effects, covered, runs = {}, {}, []
    for subject in subjects:
        pooled = pool_runs([item for item in stored if item.run.subject == subject])
        effects[subject], covered[subject] = pooled.maps.effect.astype(np.float32), pooled.maps.tested
        runs += pooled.runs
        notes += pooled.notes
    mask = np.all(list(covered.values()), axis=0)
    entry["Coverage"], shortfalls = coverage(covered)
    notes += shortfalls + doubtful_runs(runs)
    if not mask.any():
        return entry
    effects = {subject: effect[mask] for subject, effect in effects.items()}
    notes += notes_on_subjects(effects, runs)

    rng = np.random.default_rng(settings.random_seed)
    result = one_sample_test(contrast, np.array(list(effects.values())), mask, settings.permutations, rng)
    if 1 / result.n_permutations >= CORRECTED_ALPHA:
        notes.append(
            f"Too few subjects or permutations for a corrected result: with {result.n_permutations} "
            f"patterns of signs, no p value can fall below {CORRECTED_ALPHA}. That takes 6 subjects."
        )
    return entry | {"Tested": True, "Clusters": _write_maps(stage, task, result, subjects)}


def _write_maps(stage: Stage, task: str, result: GroupMaps, subjects: Sequence[str]) -> int:
    """Returns the number of clusters that pass the correction."""
    metadata = {"Subjects": subjects, "Permutations": result.n_permutations, "Exhaustive": result.exhaustive}
    writer = MapWriter(stage, f"task-{task}", result.maps, metadata)
    writer.write_estimates()
    p_value = "Two-sided p value, corrected for the family-wise error by the largest"
    writer.write("p", "fwe", result.voxel_p, {"Description": f"{p_value} |t| over flipped signs"})
    writer.write(
        "p", "clusterFwe", result.cluster_p, {"Description": f"{p_value} cluster mass over flipped signs"}
    )
    details = {
        "Description": f"Clusters formed at p < {CLUSTER_FORMING_P}, two-sided, whose mass passes a "
        f"family-wise error rate of {CORRECTED_ALPHA}",
        "Correction": "FWE",
        "Alpha": CORRECTED_ALPHA,
        "ClusterFormingT": result.cluster_forming_t,
        "Threshold": float(-special.ndtri(CLUSTER_FORMING_P / 2)),
    }
    p_values = {"peak_p_fwe": result.voxel_p, "cluster_p_fwe": result.cluster_p}
    return writer.write_clusters(result.cluster_p < CORRECTED_ALPHA, details, p_values)


def _log(summary: Metadata) -> None:
    for note in summary["Notes"]:
        logger.warning("%s", note)
    for entry in summary["Contrasts"]:
        name = f"task-{entry['Task']}, contrast {entry['Contrast']!r}"
        for note in entry["Notes"]:
            logger.warning("%s: %s", name, note)
        if entry["Tested"]:
            logger.info("%s: %d clusters from %d subjects", name, entry["Clusters"], len(entry["Subjects"]))
