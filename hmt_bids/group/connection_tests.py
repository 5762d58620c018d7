"""The group's tests of each connection of one atlas, from the subjects' runs to the tables."""

from collections.abc import Sequence

import numpy as np

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.covariates import Hypothesis, hypotheses
from hmt_bids.activation.group_test import CLUSTER_FORMING_P
from hmt_bids.activation.network_test import NetworkTest, network_test
from hmt_bids.activation.thresholds import CORRECTED_ALPHA
from hmt_bids.bids.derivatives.connectivity_files import NETWORKS, StoredMatrix, sources_of, write_matrix
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, Output
from hmt_bids.bids.derivatives.publication import Draft, Publication
from hmt_bids.bids.derivatives.statmaps import Metadata
from hmt_bids.bids.derivatives.writers import write_table
from hmt_bids.core.errors import BadDataError
from hmt_bids.group.effect_store import EffectStore, scratch_store
from hmt_bids.group.model import MIN_SUBJECTS
from hmt_bids.group.pooling import pool_matrices, session_sets
from hmt_bids.group.study import GroupStudy, describe_hypothesis, entities_of_test, note_on_few_patterns

_NAMES_SHOWN = 5
_COLUMNS = {
    "region_1": {"Description": "One end of the connection"},
    "region_2": {"Description": "Its other end"},
    "effect": {"Description": "In Fisher's z"},
    "t": {"Description": "The effect over its standard error"},
    "F": {"Description": "Of all the covariate's terms together"},
    "p_fwe": {"Description": "The connection's own p value, corrected for the family of all connections"},
    "network": {
        "Description": "Connections of one sign that share regions, numbered by their mass; 0 is none"
    },
    "network_p_fwe": {
        "Description": "The p value of the network as a whole, which says nothing of one connection"
    },
}


def analyse_connections(
    publication: Publication, within: Contrast | None, stored: Sequence[StoredMatrix], study: GroupStudy
) -> tuple[list[Metadata], list[str]]:
    """Write the tables of each hypothesis. Returns their entries in the summary, and notes."""
    first = stored[0]
    subjects, notes = study.model.complete_subjects([item.run for item in stored], within)
    if len(subjects) < MIN_SUBJECTS:
        return [], [
            *notes,
            f"No tests of {first.atlas}: they need {MIN_SUBJECTS} subjects, and have {len(subjects)}.",
        ]
    sets = {
        subject: session_sets([item for item in stored if item.run.subject == subject], within)
        for subject in subjects
    }
    used = [item for own in sets.values() for _, items in own for item in items]
    try:
        terms, on_terms = study.model.terms([item.run for item in used], subjects)
    except BadDataError as error:  # of these subjects alone: the whole study's design was checked before
        return [], [*notes, f"No tests of {first.atlas}. {error}"]

    names, entries = first.names, []
    pairs = np.array(np.triu_indices(len(names), 1))
    with scratch_store(publication, len(subjects)) as effects:
        for own in sets.values():
            z = np.sum([weight * pool_matrices(items)[*pairs] for weight, items in own], axis=0)
            effects.add(z, np.isfinite(z))
        notes += [*on_terms, *_notes_on_regions(first, pairs, effects)]
        if not effects.mask.any():
            return [], notes
        task = first.run.entities["task"]
        part = study.part(f"tests of {first.atlas}", task, first.space, within, sources_of(used))
        draft = publication.draft(part, publication.output.prefix / GROUP_FOLDER, f"task-{task}")
        metadata = study.describe(subjects, within) | first.denoising
        for hypothesis in hypotheses(terms):
            settings, rng = study.settings, np.random.default_rng(study.settings.random_seed)
            result = network_test(
                effects,
                pairs[:, effects.mask],
                settings.permutations,
                rng,
                terms,
                hypothesis.terms,
                study.values_at_once,
            )
            entries.append(_write(draft, first, names, result, hypothesis, within, metadata))
            notes += [] if hypothesis.terms else note_on_few_patterns(result.tested.n_permutations)
    return entries, notes


def _notes_on_regions(first: StoredMatrix, pairs: np.ndarray, effects: EffectStore) -> list[str]:
    tested = set(pairs[:, effects.mask].ravel().tolist())
    if not (lost := [name for number, name in enumerate(first.names) if number not in tested]):
        return []
    listed = ", ".join(lost[:_NAMES_SHOWN]) + ", ..." * (len(lost) > _NAMES_SHOWN)
    return [
        f"Only regions that every subject covers are tested, which leaves out {len(lost)} of {first.atlas}: {listed}."
    ]


def _write(
    draft: Draft,
    first: StoredMatrix,
    names: list[str],
    result: NetworkTest,
    hypothesis: Hypothesis,
    within: Contrast | None,
    metadata: Metadata,
) -> Metadata:
    tested, atlas = result.tested, first.atlas + entities_of_test(within, hypothesis)
    metadata = metadata | describe_hypothesis(hypothesis)
    metadata |= {
        "Permutations": tested.n_permutations,
        "Exhaustive": tested.exhaustive,
        "DegreesOfFreedom": tested.dof,
        "NetworkFormingP": CLUSTER_FORMING_P,
        "Alpha": CORRECTED_ALPHA,
    }
    estimates = (
        {"F": tested.statistic**2} if tested.rank > 1 else {"effect": tested.effect, "t": tested.statistic}
    )
    p_values = {"p_fwe": tested.p, "network_p_fwe": tested.cluster_p}
    names_in_files = {"p_fwe": ("p", None), "network_p_fwe": ("p", NETWORKS)}
    for column, values in (estimates | p_values).items():
        stat, desc = names_in_files.get(column, (column, None))
        path = draft.path(Output.RELATIONS, space=first.space, atlas=atlas, stat=stat, desc=desc)
        write_matrix(path, names, result.as_matrix(values, len(names)), _COLUMNS[column] | metadata)

    alone, in_network = tested.p < CORRECTED_ALPHA, tested.cluster_p < CORRECTED_ALPHA
    # Nearly every connection's mean differs from 0, and a list of them would say nothing.
    if within or hypothesis.terms:
        rows = np.flatnonzero(alone | in_network)
        rows = rows[np.argsort(-np.abs(tested.statistic[rows]), kind="stable")]
        ends = dict(zip(("region_1", "region_2"), np.array(names)[result.pairs[:, rows]], strict=True))
        values_of = estimates | {
            "p_fwe": tested.p,
            "network": result.networks,
            "network_p_fwe": tested.cluster_p,
        }
        table = ends | {column: values[rows] for column, values in values_of.items()}
        described = {column: _COLUMNS[column] for column in table}
        write_table(
            draft.path(Output.CONNECTIONS, space=first.space, atlas=atlas), table, metadata | described
        )
    return {
        "SessionContrast": within and within.name,
        "Term": hypothesis.description or None,
        "Label": atlas,
        "Subjects": metadata["Subjects"],
        "Connections": int(alone.sum()),
        "Networks": len(np.unique(result.networks[in_network])),
    }
