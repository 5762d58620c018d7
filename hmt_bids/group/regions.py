"""The table of effects by subject, region and contrast, its tests, and the regions' mean time courses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.covariates import Hypothesis, hypotheses
from hmt_bids.activation.group_test import permuted_model
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.names import FIR, GROUP_FOLDER, Output
from hmt_bids.bids.derivatives.publication import Publication
from hmt_bids.bids.derivatives.readers import read_table
from hmt_bids.bids.derivatives.records import as_sources
from hmt_bids.bids.derivatives.statmaps import Metadata, signal_change_factor
from hmt_bids.bids.derivatives.stored_contrasts import StoredContrast, describe_pooled, sources_of
from hmt_bids.bids.derivatives.writers import write_table
from hmt_bids.connectivity.regions import LEAST_COVERAGE, Atlas, Regions
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.images import Volume
from hmt_bids.group.model import MIN_SUBJECTS
from hmt_bids.group.pooling import pool_runs, session_sets
from hmt_bids.group.study import GroupStudy, describe_hypothesis, entities_of_test

_COLUMNS = {
    "effect": {
        "Description": "The mean of the effect map over the region's tested voxels, if those are half of it"
    },
    "percent_signal_change": {
        "Description": "For one of the study's own events. A seed has none",
        "Units": "%",
    },
    "t": {"Description": "The group's effect over its standard error"},
    "F": {"Description": "Of all the covariate's terms together"},
    "p_fwe": {"Description": "Corrected for the family of the contrast's regions, by permutation"},
    "time": {"Description": "From the events' onsets to the middle of the step", "Units": "s"},
    "standard_error": {"Description": "Of the mean, between subjects", "Units": "%"},
    "subjects": {"Description": "How many have the region"},
}


def tabulate_regions(
    publication: Publication,
    atlas: Atlas,
    contrasts: Sequence[Sequence[StoredContrast]],
    within: Contrast | None,
    study: GroupStudy,
) -> Metadata:
    """For the contrasts of one task in one space. Returns the entry in the summary."""
    stored = [item for items in contrasts for item in items]
    task, space, (shape, affine) = stored[0].run.entities["task"], stored[0].space, stored[0].grid
    regions = Regions.of(atlas, Volume(np.ones(shape, bool), affine))
    runs = list(dict.fromkeys(item.run for item in stored))
    paths = {
        run: run.path(Output.REGIONS, space=space, atlas=atlas.name, stat=FIR) for run in runs if not within
    }
    paths = {run: path for run, path in paths.items() if path.exists()}
    sources = sources_of(stored) | as_sources(publication.output.root, paths.values())
    part = study.part(f"regions of {atlas.name}", task, space, within, sources)
    draft = publication.draft(part, publication.output.prefix / GROUP_FOLDER, f"task-{task}")

    def write(table: pd.DataFrame, stat: str, hypothesis: Hypothesis) -> None:
        path = draft.path(
            Output.REGIONS, space=space, atlas=atlas.name + entities_of_test(within, hypothesis), stat=stat
        )
        sidecar = study.describe(sorted({run.subject for run in runs}), within) | describe_hypothesis(
            hypothesis
        )
        columns = {name: table[name].to_numpy() for name in table}
        write_table(path, columns, sidecar | {name: _COLUMNS[name] for name in columns if name in _COLUMNS})

    tables, tests = [], dict[str, tuple[Hypothesis, list[pd.DataFrame]]]()
    for items in contrasts:
        contrast, effects = items[0].contrast, _by_subject(items, within, regions)
        factor = signal_change_factor(contrast, describe_pooled(items)) or np.nan
        rows = [
            (f"sub-{subject}", name, value)
            for subject, own in effects.items()
            for name, value in zip(regions.names, own, strict=True)
        ]
        table = pd.DataFrame(rows, columns=["participant_id", "region", "effect"])
        tables.append(_with_contrast(table, contrast, factor))
        for hypothesis, tested in _test(effects, regions.names, [item.run for item in items], within, study):
            tests.setdefault(hypothesis.label, (hypothesis, []))[1].append(
                _with_contrast(tested, contrast, factor)
            )
    write(pd.concat(tables), "effect", Hypothesis())
    for hypothesis, some in tests.values():
        write(pd.concat(some), "F" if len(hypothesis.terms) > 1 else "t", hypothesis)
    if paths:
        courses = {
            run: pd.DataFrame(read_table(path, text={"region", "trial_type"}.__contains__))
            for run, path in paths.items()
        }
        write(_mean_time_courses(courses), FIR, Hypothesis())
    label = atlas.name + entities_of_test(within, Hypothesis())
    return {
        "Task": task,
        "Space": space,
        "Atlas": atlas.name,
        "SessionContrast": within and within.name,
        "Label": label,
    }


def _by_subject(
    stored: Sequence[StoredContrast], within: Contrast | None, regions: Regions
) -> dict[str, np.ndarray]:
    """Each region's effect, for the subjects who have all the sessions."""
    effects = {}
    for subject in dict.fromkeys(item.run.subject for item in stored):
        sets = session_sets([item for item in stored if item.run.subject == subject], within)
        if all(items for _, items in sets):
            pooled = [(weight, pool_runs(items)) for weight, items in sets]
            covered = np.all([maps.tested for _, maps in pooled], axis=0)
            effect = np.sum([weight * maps.effect for weight, maps in pooled], axis=0)
            share, total = regions.means([covered, effect * covered])
            is_covered = share * regions.coverage >= LEAST_COVERAGE
            effects[subject] = np.divide(total, share, out=np.full(len(share), np.nan), where=is_covered)
    return effects


def _with_contrast(table: pd.DataFrame, contrast: Contrast, factor: float) -> pd.DataFrame:
    table.insert(list(table).index("region") + 1, "contrast", contrast.name)
    if "effect" in table:
        table.insert(list(table).index("effect") + 1, "percent_signal_change", factor * table.effect)
    return table


def _test(
    effects: dict[str, np.ndarray],
    names: Sequence[str],
    runs: Sequence[FinishedRun],
    within: Contrast | None,
    study: GroupStudy,
) -> list[tuple[Hypothesis, pd.DataFrame]]:
    """In the regions that every subject covers. The notes on the contrast's maps say why there can be no test."""
    subjects, _ = study.model.complete_subjects(runs, within)
    values = np.array([effects[subject] for subject in subjects])
    if len(subjects) < MIN_SUBJECTS or not (known := np.isfinite(values).all(axis=0)).any():
        return []
    try:
        terms, _ = study.model.terms(runs, subjects)
    except BadDataError:
        return []
    tables = []
    for hypothesis in hypotheses(terms):
        permutations, rng = study.settings.permutations, np.random.default_rng(study.settings.random_seed)
        # Regions form no clusters.
        found = permuted_model(
            [values[:, known]],
            lambda t, _: 0 * t,
            permutations,
            rng,
            terms,
            hypothesis.terms,
            study.values_at_once,
        )
        columns: dict[str, Any] = {"region": np.array(names)[known]}
        columns |= (
            {"F": found.statistic**2} if found.rank > 1 else {"effect": found.effect, "t": found.statistic}
        )
        tables.append((hypothesis, pd.DataFrame(columns | {"p_fwe": found.p})))
    return tables


def _mean_time_courses(courses: dict[FinishedRun, pd.DataFrame]) -> pd.DataFrame:
    """Over each subject's runs, and then over the subjects."""
    keys = ["region", "trial_type", "time"]
    rows = pd.concat(table.assign(subject=run.subject) for run, table in courses.items())
    by_subject = rows.groupby([*keys, "subject"], sort=False).percent_signal_change.mean()
    summary = by_subject.groupby(keys, sort=False).agg(
        percent_signal_change="mean", standard_error="sem", subjects="count"
    )
    return summary.reset_index()
