"""The one selection of runs, for fixed effects, group maps and connectivity alike.

What is known to be wrong is left out by name. What is merely noisy stays in, with its weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from hmt_bids.bids.derivatives.connectivity_files import stored_matrices
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.stored_contrasts import stored_contrasts
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.withdrawal import RawStudy
from hmt_bids.core.progress import progress
from hmt_bids.group.copies import copies
from hmt_bids.group.currency import notes_on_alterations, standing
from hmt_bids.group.left_out import LeftOut
from hmt_bids.group.overrides import Overrides
from hmt_bids.group.soundness import aborted, misplaced


@dataclass(frozen=True)
class Choice:
    runs: list[FinishedRun]
    left_out: list[LeftOut]
    notes: list[str]  # on runs that count


def choose_runs(
    runs: Sequence[FinishedRun], study: RawStudy, digests: Digests, overrides: Overrides
) -> Choice:
    standings = [
        standing(run, study, digests, overrides) for run in progress(runs, "Comparing with the raw data")
    ]
    left_out = {each.run: each for each in standings if each}

    by_task: dict[str, list[FinishedRun]] = {}
    for run in runs:
        if run not in left_out and (stored_contrasts(run) or stored_matrices(run)):
            by_task.setdefault(run.entities["task"], []).append(run)
    for of_task in by_task.values():
        for rule in (misplaced, aborted, copies):
            remaining = [run for run in of_task if run not in left_out]
            found = rule(remaining) if remaining else ()
            left_out |= {each.run: each for each in found if not overrides.includes(each.run.stem)}

    chosen = [run for run in runs if run not in left_out]
    notes = [note for run in chosen for note in notes_on_alterations(run)]
    return Choice(chosen, [left_out[run] for run in runs if run in left_out], notes)
