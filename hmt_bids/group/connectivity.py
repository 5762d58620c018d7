"""For each task and atlas: the subjects' mean connectivity, and how it depends on their motion."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from hmt_bids import __version__
from hmt_bids.bids.derivatives.connectivity_files import (
    PEARSON,
    StoredMatrix,
    read_matrix,
    stored_matrices,
    write_matrix,
)
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, VERSION, Output, sidecar_of
from hmt_bids.bids.derivatives.publication import Publication
from hmt_bids.bids.derivatives.records import Part, as_sources
from hmt_bids.bids.derivatives.writers import Metadata
from hmt_bids.connectivity.qcfc import LEAST_SUBJECTS, QcFc, fisher_z
from hmt_bids.group.model import subject_list
from hmt_bids.group.pooling import pooled_sessions


def by_task_and_atlas(runs: Sequence[FinishedRun]) -> list[list[StoredMatrix]]:
    groups: dict[tuple[str, str, str], list[StoredMatrix]] = defaultdict(list)
    for run in runs:
        for stored in stored_matrices(run):
            groups[run.entities["task"], stored.space, stored.atlas].append(stored)
    return [groups[key] for key in sorted(groups)]


def combine_connectivity(
    publication: Publication, stored: list[StoredMatrix], runs: Sequence[FinishedRun]
) -> Metadata:
    """Write the group's matrices of one task and atlas, and return their entry in the summary."""
    task = stored[0].run.entities["task"]
    expected = {run.subject for run in runs if run.entities["task"] == task}
    entry = {"Task": task, "Space": stored[0].space, "Atlas": stored[0].atlas}
    return entry | _combine(publication, task, stored, expected)


def _combine(
    publication: Publication, task: str, stored: list[StoredMatrix], expected: set[str]
) -> dict[str, Any]:
    first, subjects = stored[0], sorted({each.run.subject for each in stored})
    strategy, centres, notes = first.details["DenoisingStrategy"], first.centres_mm, []
    if missing := sorted(expected - set(subjects)):
        notes.append(f"No matrix of {first.atlas} for {subject_list(missing)}.")
    if sessions := pooled_sessions([each.run for each in stored]):
        notes.append(
            f"The sessions {', '.join(sessions)} are pooled within subjects in the matrix of {first.atlas}."
        )
    entry: dict[str, Any] = {
        "Subjects": subjects,
        "Runs": [each.run.stem for each in stored],
        "Notes": notes,
        "QcFc": None,
    }
    found, names = QcFc.of(_by_subject(stored)), read_matrix(first.path)[0]
    entry["QcFc"] = found.summary(centres)
    matrices = {PEARSON: (found.mean, "The subjects' correlations, averaged as Fisher's z")}
    if entry["QcFc"]:
        matrices["qcfc"] = (
            found.correlation,
            "Each connection's correlation with mean displacement, across subjects",
        )
    else:
        notes.append(
            f"No QC-FC for {first.atlas}: it needs {LEAST_SUBJECTS} subjects whose motion was measured."
        )
    output, paths = (
        publication.output,
        [path for each in stored for path in (each.path, sidecar_of(each.path))],
    )
    name = f"connectivity of {first.atlas} for task-{task} in {first.space}"
    part = Part("group", name, {VERSION: __version__}, sources=as_sources(output.root, paths))
    draft = publication.draft(part, output.prefix / GROUP_FOLDER, f"task-{task}")
    for stat, (matrix, description) in matrices.items():
        path = draft.path(Output.RELATIONS, space=first.space, atlas=first.atlas, stat=stat)
        write_matrix(path, names, matrix, {"Description": description, "DenoisingStrategy": strategy})
    return entry


def _by_subject(stored: list[StoredMatrix]) -> Iterator[tuple[float, np.ndarray]]:
    """Mean displacement and Fisher's z, over a subject's runs weighted by their degrees of freedom."""
    for _, group in groupby(stored, lambda each: each.run.subject):
        own = list(group)
        weights = [each.details["DegreesOfFreedom"] for each in own]
        motion = np.array([each.run.quality.mean_fd_filtered_mm for each in own], float)
        matrices = np.ma.masked_invalid([fisher_z(read_matrix(each.path)[1]) for each in own])
        yield (
            float(np.average(motion, weights=weights)),
            np.ma.filled(np.ma.average(matrices, 0, weights), np.nan),
        )
