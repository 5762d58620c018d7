"""One contrast of one task in one space, from the subjects' runs to the group's maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.covariates import Covariate, Term, make_terms
from hmt_bids.activation.second_level import CLUSTER_FORMING_P, GroupMaps, group_test
from hmt_bids.activation.thresholds import CORRECTED_ALPHA
from hmt_bids.anatomy.template import standard_brain
from hmt_bids.bids.derivatives.dataset import FinishedRun
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.statmaps import MapWriter, Metadata, StoredContrast, conflict
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.workflows.pooling import coverage, doubtful_runs, notes_on_subjects, pool_runs

MIN_SUBJECTS = 3
#: Covariates that come from the runs themselves, and their keys in the quality file.
MOTION_COVARIATES = {"mean_fd": "mean_fd_mm", "mean_fd_filtered": "mean_fd_filtered_mm"}


@dataclass(frozen=True)
class GroupModel:
    everyone: Sequence[str]
    covariates: Sequence[Covariate]
    settings: Settings

    def covariates_of(self, runs: Sequence[FinishedRun]) -> list[Covariate]:
        """With each subject's motion, as the mean over these runs."""
        return [
            _motion(each.name, runs) if each.name in MOTION_COVARIATES else each for each in self.covariates
        ]


def complete_subjects(
    subjects: Sequence[str], covariates: Sequence[Covariate]
) -> tuple[list[str], list[str]]:
    """Those who have every covariate, and notes that name the others."""
    lacking = {
        each.name: [subject for subject in subjects if subject not in each.values] for each in covariates
    }
    notes = [
        f"Left out, for want of a value of {name}: {subject_list(some)}."
        for name, some in lacking.items()
        if some
    ]
    return [subject for subject in subjects if not any(subject in some for some in lacking.values())], notes


def subject_list(subjects: Sequence[str]) -> str:
    return ", ".join(f"sub-{subject}" for subject in subjects)


def map_contrast(
    stage: Stage, task: str, contrast: Contrast, stored: Sequence[StoredContrast], model: GroupModel
) -> Metadata:
    """Write the maps if the contrast can be tested, and return its entry in the summary."""
    subjects, space = sorted({item.run.subject for item in stored}), stored[0].space
    missing = sorted(set(model.everyone) - set(subjects))
    notes = [f"Left out, for want of this map in {space}: {subject_list(missing)}."] if missing else []
    subjects, incomplete = complete_subjects(subjects, model.covariates_of([item.run for item in stored]))
    notes += incomplete
    entry: Metadata = {
        "Task": task,
        "Contrast": contrast.name,
        "Label": contrast.label,
        "Space": space,
        "Subjects": subjects,
        "MissingSubjects": sorted(set(model.everyone) - set(subjects)),
        "Tested": False,
        "Clusters": None,
        "Terms": [],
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

    effects, mask, runs = _pool(stored, subjects, entry)
    if not mask.any():
        return entry
    covariates = model.covariates_of([item.run for item in runs])
    try:
        terms, on_terms = make_terms(covariates, subjects)
    except BadDataError as error:  # of these subjects alone: the whole study's design was checked before
        notes.append(f"Not tested. {error}")
        return entry
    notes += on_terms + notes_on_subjects(effects, runs)
    metadata = {
        "Subjects": subjects,
        "Covariates": {each.name: [each.values[s] for s in subjects] for each in covariates},
    }
    values = np.array(list(effects.values()))
    for term in (None, *terms):
        rng = np.random.default_rng(model.settings.random_seed)
        result = group_test(contrast, values, mask, model.settings.permutations, rng, terms, term)
        writer = MapWriter(stage, f"task-{task}", result.maps, metadata, space, stored[0].grid[1])
        clusters = _write_maps(writer, result, term)
        if term:
            entry["Terms"].append({"Label": term.label, "Term": term.description, "Clusters": clusters})
            continue
        entry |= {"Tested": True, "Clusters": clusters}
        if 1 / result.n_permutations >= CORRECTED_ALPHA:
            notes.append(
                f"Too few subjects or permutations for a corrected result: with {result.n_permutations} "
                f"patterns of signs, no p value can fall below {CORRECTED_ALPHA}. That takes 6 subjects."
            )
    return entry


def _motion(name: str, runs: Sequence[FinishedRun]) -> Covariate:
    by_subject: dict[str, list[float | None]] = {}
    for run in runs:
        measured = run.quality.get("correction_level") != "none"
        by_subject.setdefault(run.subject, []).append(
            run.quality.get(MOTION_COVARIATES[name]) if measured else None
        )
    means = {subject: float(np.array(values, dtype=float).mean()) for subject, values in by_subject.items()}
    return Covariate(name, {subject: mean for subject, mean in means.items() if np.isfinite(mean)})


def _pool(
    stored: Sequence[StoredContrast], subjects: Sequence[str], entry: Metadata
) -> tuple[Mapping[str, np.ndarray], np.ndarray, list[StoredContrast]]:
    """Each subject's effects within the mask that all cover, that mask, and the runs that count. Adds to the entry."""
    effects, covered, runs = {}, {}, []
    for subject in subjects:
        pooled = pool_runs([item for item in stored if item.run.subject == subject])
        effects[subject], covered[subject] = pooled.maps.effect.astype(np.float32), pooled.maps.tested
        runs += pooled.runs
        entry["Notes"] += pooled.notes
    mask = np.all(list(covered.values()), axis=0)
    brain = (
        standard_brain().data if stored[0].space == STANDARD_SPACE else np.any(list(covered.values()), axis=0)
    )
    entry["Coverage"], shortfalls = coverage(covered, brain)
    entry["Notes"] += shortfalls + doubtful_runs(runs)
    return {subject: effect[mask] for subject, effect in effects.items()}, mask, runs


def _write_maps(writer: MapWriter, result: GroupMaps, term: Term | None) -> int:
    """Returns the number of clusters that pass the correction."""
    metadata = writer.metadata | {"Permutations": result.n_permutations, "Exhaustive": result.exhaustive}
    if term:
        metadata |= {
            "Term": term.description,
            "Covariate": term.covariate,
            "Level": term.level,
            "Reference": term.reference,
        }
    writer = replace(writer, metadata=metadata, term=term.label if term else "")
    shuffles = "permutations" if term else "flipped signs"
    writer.write_estimates()
    p_value = "Two-sided p value, corrected for the family-wise error by the largest"
    writer.write("p", "fwe", result.voxel_p, {"Description": f"{p_value} |t| over {shuffles}"})
    writer.write(
        "p", "clusterFwe", result.cluster_p, {"Description": f"{p_value} cluster mass over {shuffles}"}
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
