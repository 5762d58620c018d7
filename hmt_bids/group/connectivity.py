"""For each task and atlas: the subjects' mean connectivity, and how it depends on their motion."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from hmt_bids import __version__
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.bids.derivatives.connectivity_files import (
    PEARSON,
    StoredMatrix,
    sources_of,
    write_matrix,
)
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.names import GROUP_FOLDER, VERSION, Output
from hmt_bids.bids.derivatives.publication import Publication
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.derivatives.writers import Metadata
from hmt_bids.connectivity.qcfc import LEAST_SUBJECTS, QcFc
from hmt_bids.group.connection_tests import analyse_connections
from hmt_bids.group.model import subject_list
from hmt_bids.group.pooling import pool_matrices, pooled_sessions
from hmt_bids.group.study import GroupStudy


def combine_connectivity(
    publication: Publication,
    stored: list[StoredMatrix],
    runs: Sequence[FinishedRun],
    session_contrasts: Sequence[Contrast],
    study: GroupStudy,
) -> Metadata:
    """Write the group's matrices of one task and atlas, and return their entry in the summary."""
    task = stored[0].run.entities["task"]
    expected = {run.subject for run in runs if run.entities["task"] == task}
    entry: dict[str, Any] = {"Task": task, "Space": stored[0].space, "Atlas": stored[0].atlas, "Tests": []}
    entry |= _combine(publication, task, stored, expected)
    for within in (None, *session_contrasts):
        tests, notes = analyse_connections(publication, within, stored, study)
        entry["Tests"] += tests
        entry["Notes"] += [note for note in notes if note not in entry["Notes"]]
    return entry


def _combine(
    publication: Publication, task: str, stored: list[StoredMatrix], expected: set[str]
) -> dict[str, Any]:
    first, subjects = stored[0], sorted({each.run.subject for each in stored})
    centres, notes = first.centres_mm, []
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
    found, names = QcFc.of(_by_subject(stored)), first.names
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
    name = f"connectivity of {first.atlas} for task-{task} in {first.space}"
    part = Part("group", name, {VERSION: __version__}, sources=sources_of(stored))
    draft = publication.draft(part, publication.output.prefix / GROUP_FOLDER, f"task-{task}")
    for stat, (matrix, description) in matrices.items():
        path = draft.path(Output.RELATIONS, space=first.space, atlas=first.atlas, stat=stat)
        write_matrix(path, names, matrix, {"Description": description, **first.denoising})
    return entry


def _by_subject(stored: list[StoredMatrix]) -> Iterator[tuple[float, np.ndarray]]:
    """Mean displacement and Fisher's z, over a subject's runs weighted by their degrees of freedom."""
    for _, group in groupby(stored, lambda each: each.run.subject):
        own = list(group)
        weights = [each.details["DegreesOfFreedom"] for each in own]
        motion = np.array([each.run.quality.mean_fd_filtered_mm for each in own], float)
        yield float(np.average(motion, weights=weights)), pool_matrices(own)
