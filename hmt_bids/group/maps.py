"""One contrast of one task in one space, from the subjects' runs to the group's maps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.covariates import Hypothesis, hypotheses
from hmt_bids.activation.group_test import CLUSTER_FORMING_P, GroupMaps, group_test
from hmt_bids.activation.thresholds import CORRECTED_ALPHA
from hmt_bids.anatomy.template import standard_brain
from hmt_bids.bids.derivatives.names import GROUP_FOLDER
from hmt_bids.bids.derivatives.publication import Publication
from hmt_bids.bids.derivatives.statmaps import MapWriter, Metadata
from hmt_bids.bids.derivatives.stored_contrasts import StoredContrast, describe_pooled, sources_of
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.group.effect_store import EffectStore, scratch_store
from hmt_bids.group.model import MIN_SUBJECTS, subject_list
from hmt_bids.group.pooling import (
    Coverage,
    doubtful_runs,
    notes_on_subjects,
    pool_runs,
    pooled_sessions,
    session_sets,
)
from hmt_bids.group.study import GroupStudy, describe_hypothesis, entities_of_test, note_on_few_patterns


def map_contrast(
    publication: Publication,
    task: str,
    contrast: Contrast,
    within: Contrast | None,
    stored: Sequence[StoredContrast],
    study: GroupStudy,
) -> Metadata:
    """Write the maps if the contrast can be tested, and return its entry in the summary.

    ``within`` weighs each subject's sessions. Without it they are pooled.
    """
    space, notes = stored[0].space, []
    if missing := sorted(set(study.everyone) - {item.run.subject for item in stored}):
        notes.append(f"Left out, for want of this map in {space}: {subject_list(missing)}.")
    subjects, incomplete = study.model.complete_subjects([item.run for item in stored], within)
    notes += incomplete
    entry: Metadata = {
        "Task": task,
        "Contrast": contrast.name,
        "Label": contrast.label,
        "SessionContrast": within and within.name,
        "Space": space,
        "Subjects": subjects,
        "MissingSubjects": sorted(set(study.everyone) - set(subjects)),
        "Tested": False,
        "Clusters": None,
        "Terms": [],
        "Notes": notes,
    }
    if len(subjects) < MIN_SUBJECTS:
        notes.append(
            f"Too few subjects for group statistics: {len(subjects)}, where {MIN_SUBJECTS} are needed."
        )
    else:
        with scratch_store(publication, len(subjects)) as effects:
            runs = _pool(stored, within, effects, entry)
            if effects.mask.any():
                _test(publication, contrast, within, effects, runs, study, entry)
    return entry


def _pool(
    stored: Sequence[StoredContrast], within: Contrast | None, effects: EffectStore, entry: Metadata
) -> list[StoredContrast]:
    """Fill the store with each subject's effect, and return the runs that count. Adds to the entry."""
    by_subject: dict[str, list[StoredContrast]] = {}
    for item in stored:
        by_subject.setdefault(item.run.subject, []).append(item)
    coverage, runs = Coverage(standard_brain().data if stored[0].space == STANDARD_SPACE else None), []
    for subject in entry["Subjects"]:
        parts = session_sets(by_subject[subject], within)
        pooled = [(weight, pool_runs(items)) for weight, items in parts]
        covered = np.all([maps.tested for _, maps in pooled], axis=0)
        effects.add(np.sum([weight * maps.effect for weight, maps in pooled], axis=0), covered)
        coverage.add(subject, covered)
        runs += [item for _, items in parts for item in items]
    entry["Coverage"], shortfalls = coverage.judged()
    entry["Notes"] += shortfalls + doubtful_runs(runs)
    if not within and (sessions := pooled_sessions([item.run for item in runs])):
        entry["PooledSessions"] = sessions
        entry["Notes"].append(
            f"The sessions {', '.join(sessions)} are pooled within subjects, so a change between them cancels. "
            "Only the maps of a --session-contrast keep them apart."
        )
    return runs


def _test(
    publication: Publication,
    contrast: Contrast,
    within: Contrast | None,
    effects: EffectStore,
    stored: Sequence[StoredContrast],
    study: GroupStudy,
    entry: Metadata,
) -> None:
    subjects, space, notes, runs = (
        entry["Subjects"],
        entry["Space"],
        entry["Notes"],
        [each.run for each in stored],
    )
    try:
        terms, on_terms = study.model.terms(runs, subjects)
    except BadDataError as error:  # of these subjects alone: the whole study's design was checked before
        notes.append(f"Not tested. {error}")
        return
    notes += on_terms + notes_on_subjects(subjects, effects.sample())
    metadata = study.describe(subjects, within) | describe_pooled(stored)
    if "PooledSessions" in entry:
        metadata["PooledSessions"] = entry["PooledSessions"]
    part = study.part(f"maps of {entry['Label']}", entry["Task"], space, within, sources_of(stored))
    draft = publication.draft(part, publication.output.prefix / GROUP_FOLDER, f"task-{entry['Task']}")
    for hypothesis in hypotheses(terms):
        result = group_test(
            contrast,
            effects,
            effects.mask,
            study.settings.permutations,
            np.random.default_rng(study.settings.random_seed),
            terms,
            hypothesis.terms,
            study.values_at_once,
        )
        writer = MapWriter(
            draft,
            draft.stem,
            result.maps,
            metadata,
            space,
            stored[0].grid[1],
            entities=entities_of_test(within, hypothesis),
            least_cluster_mm3=study.settings.min_cluster_mm3 or 0.0,
            regions=study.regions.in_template(space),
        )
        clusters = _write_maps(writer, result, hypothesis)
        if hypothesis.terms:
            entry["Terms"].append(
                {"Label": hypothesis.label, "Term": hypothesis.description, "Clusters": clusters}
            )
            continue
        entry |= {"Tested": True, "Clusters": clusters}
        notes += note_on_few_patterns(result.n_permutations)


def _write_maps(writer: MapWriter, result: GroupMaps, hypothesis: Hypothesis) -> int:
    """Returns the number of clusters that pass the correction."""
    metadata = writer.metadata | {"Permutations": result.n_permutations, "Exhaustive": result.exhaustive}
    terms, writer = hypothesis.terms, replace(writer, metadata=metadata | describe_hypothesis(hypothesis))
    writer.write_estimates()
    statistic, sides = ("F", "") if len(terms) > 1 else ("|t|", ", two-sided")
    shuffles = "permutations" if terms else "flipped signs"
    p_value = f"The p value{sides}, corrected for the family-wise error by the largest"
    writer.write("p", "fwe", result.voxel_p, {"Description": f"{p_value} {statistic} over {shuffles}"})
    writer.write(
        "p", "clusterFwe", result.cluster_p, {"Description": f"{p_value} cluster mass over {shuffles}"}
    )
    forming = result.cluster_forming_t
    details = {
        "Description": f"Clusters formed at p < {CLUSTER_FORMING_P}{sides}, whose mass passes a family-wise error "
        f"rate of {CORRECTED_ALPHA}",
        "Correction": "FWE",
        "Alpha": CORRECTED_ALPHA,
        **({"ClusterFormingF": forming**2} if len(terms) > 1 else {"ClusterFormingT": forming}),
        "Threshold": float(-special.ndtri(CLUSTER_FORMING_P / 2)),
    }
    p_values = {"peak_p_fwe": result.voxel_p, "cluster_p_fwe": result.cluster_p}
    return writer.write_clusters(result.cluster_p < CORRECTED_ALPHA, details, p_values)
