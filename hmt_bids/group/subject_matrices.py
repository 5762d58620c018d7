"""A subject's connectivity, over all its runs of a task."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hmt_bids import __version__
from hmt_bids.bids.derivatives.connectivity_files import PEARSON, StoredMatrix, sources_of, write_matrix
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.names import COMBINED, VERSION, Output, stage_of_analysis
from hmt_bids.bids.derivatives.publication import Publication
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.group.likeness import unlike_matrices
from hmt_bids.group.pooling import by_task_and_atlas, pool_matrices, pooled_sessions


def draft_matrices(
    publication: Publication, runs: Sequence[FinishedRun], bids_dir: Path
) -> tuple[list[Part], list[str]]:
    """Those that are not up to date. Returns the parts of all, and why any cannot be made."""
    output, record, parts, refusals = publication.output, publication.record(), [], []
    for stored in by_task_and_atlas(runs):
        first = stored[0]
        subject = f"sub-{first.run.subject}"
        stem = f"{subject}_task-{first.run.entities['task']}"
        if difference := unlike_matrices(stored, bids_dir):
            refusals.append(f"{stem} has no combined matrix. {difference}")
            continue
        name = f"combined matrix of {first.atlas} for {stem} in {first.space}"
        part = Part(
            stage_of_analysis(output.analysis), name, {VERSION: __version__}, sources=sources_of(stored)
        )
        parts.append(part)
        if record.why(part):
            draft = publication.draft(part, output.prefix / subject / "func", stem)
            _write(
                draft.path(
                    Output.RELATIONS, space=first.space, atlas=first.atlas, stat=PEARSON, desc=COMBINED
                ),
                stored,
            )
    return parts, refusals


def _write(path: Path, stored: Sequence[StoredMatrix]) -> None:
    runs = [item.run for item in stored]
    sidecar = {
        "Description": "The runs' correlations, averaged as Fisher's z by their degrees of freedom",
        **stored[0].denoising,
        "Runs": [run.stem for run in runs],
        "DegreesOfFreedom": sum(item.details["DegreesOfFreedom"] for item in stored),
        "UsableMinutes": sum(run.quality.usable_minutes or 0.0 for run in runs),
    }
    if sessions := pooled_sessions(runs):
        sidecar["PooledSessions"] = sessions
    write_matrix(path, stored[0].names, np.tanh(pool_matrices(stored)), sidecar)
