"""Which finished runs the group level takes, and what it must say of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hmt_bids.bids.derivatives.dataset import has_own_runs
from hmt_bids.bids.derivatives.finished import FinishedRun, finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.discovery import files_of, list_subjects
from hmt_bids.core.errors import BadDataError, MissingInputError, NothingSelectedError
from hmt_bids.group.currency import current_runs
from hmt_bids.group.exclusion import check_exclusions, is_excluded
from hmt_bids.group.model import subject_list


@dataclass(frozen=True)
class GroupSelection:
    runs: list[FinishedRun]
    missing: list[str]  # the subjects who should have results, and have none
    excluded: list[str]  # the stems of runs
    notes: list[str]


def select_runs(
    bids_dir: Path,
    output: OutputFolder,
    digests: Digests,
    labels: Sequence[str] = (),
    exclusions: Sequence[str] = (),
) -> GroupSelection:
    """Of some subjects (labels without ``sub-``) or of all.

    An analysis without runs of its own takes the unnamed one's.
    """
    if not has_own_runs(output):
        output = output.unnamed
    output_dir = output.path
    finished = finished_runs(output, dict.fromkeys(labels) or None)
    if not finished and labels:
        raise NothingSelectedError(
            f"{output_dir} holds nothing for {subject_list(labels)}. Run the participant level first."
        )
    if not finished:
        raise MissingInputError(
            f"{output_dir} holds no finished run. Run the participant level into it first."
        )
    # A subject whose runs all failed still leaves a folder or a page.
    traces = [*output_dir.glob("sub-*/"), *output_dir.glob(Output.REPORT.file_name("sub-*"))]
    known = {*list_subjects(bids_dir), *(path.stem.removeprefix("sub-") for path in traces)}
    if exclusions:
        raw = [path.name for subject in known for path in files_of(bids_dir / f"sub-{subject}", "func")]
        stems = [run.stem for run in (finished_runs(output) if labels else finished)]
        check_exclusions(exclusions, [*stems, *raw, *(f"sub-{subject}" for subject in known)])
    excluded = [run.stem for run in finished if is_excluded(run.stem, exclusions)]
    runs = [run for run in finished if run.stem not in excluded]
    if not runs:
        raise NothingSelectedError("--exclude leaves no run.")
    runs, stale = current_runs(runs, bids_dir, digests)
    if not runs:
        raise BadDataError(" ".join(["No run is whole and up to date.", *stale[:3]]))
    absent = set(labels or known) - {run.subject for run in finished}
    missing = sorted(subject for subject in absent if not is_excluded(f"sub-{subject}", exclusions))
    notes = [f"No results for {subject_list(missing)}. Run the participant level for them."] * bool(missing)
    notes += [f"Left out by --exclude: {', '.join(excluded)}."] * bool(excluded)
    return GroupSelection(runs, missing, excluded, notes + stale)
