"""Which finished runs the group level takes, and what it must say of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hmt_bids.bids.derivatives.dataset import has_own_runs
from hmt_bids.bids.derivatives.failures import read_failures
from hmt_bids.bids.derivatives.finished import FinishedRun, finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import Output, entities_of
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.discovery import files_of, list_subjects
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.withdrawal import RawStudy
from hmt_bids.core.errors import BadDataError, MissingInputError, NothingSelectedError
from hmt_bids.group.choice import choose_runs
from hmt_bids.group.left_out import LeftOut, Reason
from hmt_bids.group.model import subject_list
from hmt_bids.group.overrides import Overrides

_CAUSES_NAMED = 3


@dataclass(frozen=True)
class GroupSelection:
    bids_dir: Path
    runs: list[FinishedRun]
    left_out: list[LeftOut]
    missing: list[str]  # the subjects who should have results, and have none
    failures: dict[str, str]  # the message of each run that failed when it was last tried
    notes: list[str]

    @property
    def excluded(self) -> list[str]:
        return [each.run.stem for each in self.left_out if each.reason == Reason.EXCLUDED]

    @property
    def unsound(self) -> list[LeftOut]:
        """Those that were left out for their quality, which the group's table therefore shows."""
        return [
            each for each in self.left_out if not each.reason.has_lapsed and each.reason != Reason.EXCLUDED
        ]


def select_runs(
    bids_dir: Path, output: OutputFolder, digests: Digests, selection: Selection, overrides: Overrides
) -> GroupSelection:
    """An analysis without runs of its own takes the unnamed one's."""
    if not has_own_runs(output):
        output = output.unnamed
    finished, study = _selected(output, selection), RawStudy(bids_dir)
    choice = choose_runs(finished, study, digests, overrides)
    excluded = [each.run.stem for each in choice.left_out if each.reason == Reason.EXCLUDED]
    causes = [str(each) for each in choice.left_out if each.reason != Reason.EXCLUDED]
    if not choice.runs and not causes:
        raise NothingSelectedError("--exclude leaves no run.")
    if not choice.runs:
        raise BadDataError(
            " ".join(["No run is whole and up to date, and fit to be pooled.", *causes[:_CAUSES_NAMED]])
            + " --include takes a run all the same."
        )

    notes = []
    if missing := _missing(bids_dir, output, selection, overrides, finished):
        notes.append(f"No results for {subject_list(missing)}. Run the participant level for them.")
    if excluded:
        notes.append(f"Left out by --exclude: {', '.join(excluded)}.")
    notes += [*causes, *choice.notes]
    if absent := sorted(filter(study.lacks_folder, {run.subject for run in choice.runs})):
        notes.append(
            f"The raw data of {subject_list(absent)} are not here, but the results count. To withdraw a subject, "
            "remove its row from participants.tsv as well."
        )
    failures = {
        stem: message
        for stem, message in read_failures(output.root, bids_dir).items()
        if _is_selected(stem, selection) and not overrides.excludes(stem)
    }
    return GroupSelection(bids_dir, choice.runs, choice.left_out, missing, failures, notes)


def _is_selected(stem: str, selection: Selection) -> bool:
    is_of_subject = not selection.subjects or entities_of(stem)["sub"] in selection.subjects
    return is_of_subject and selection.takes_name(f"{stem}_bold.nii.gz")


def _selected(output: OutputFolder, selection: Selection) -> list[FinishedRun]:
    finished = finished_runs(output, selection.subjects or None)
    if not finished and selection.subjects:
        raise NothingSelectedError(
            f"{output.path} holds nothing for {subject_list(selection.subjects)}. Run the participant level first."
        )
    if not finished:
        raise MissingInputError(
            f"{output.path} holds no finished run. Run the participant level into it first."
        )
    for flag, key, labels in (
        ("--task-id", "task", selection.tasks),
        ("--session-label", "ses", selection.sessions),
    ):
        present = sorted({run.entities[key] for run in finished if key in run.entities})
        if unknown := [label for label in labels if label not in present]:
            raise NothingSelectedError(
                f"{flag} {unknown[0]}: no finished run has it. They have {', '.join(present) or 'none'}."
            )
    if not (selected := [run for run in finished if selection.takes_name(_raw_name(run))]):
        raise NothingSelectedError(
            "No finished run matches --task-id, --session-label and --bids-filter-file."
        )
    return selected


def _raw_name(run: FinishedRun) -> str:
    """With the tracked echo, which the stem of several echoes lacks."""
    source = run.quality.acquisition.source
    echo = f"_echo-{entities_of(source)['echo']}" if run.quality.acquisition.echoes > 1 else ""
    return f"{run.stem}{echo}_{source.rpartition('_')[2]}"


def _missing(
    bids_dir: Path,
    output: OutputFolder,
    selection: Selection,
    overrides: Overrides,
    finished: Sequence[FinishedRun],
) -> list[str]:
    # A subject whose runs all failed still leaves a folder or a page.
    traces = [*output.path.glob("sub-*/"), *output.path.glob(Output.REPORT.file_name("sub-*"))]
    known = {*list_subjects(bids_dir), *(path.stem.removeprefix("sub-") for path in traces)}
    absent = set(selection.subjects or known) - {run.subject for run in finished}

    def is_expected(subject: str) -> bool:
        if not (selection.tasks or selection.sessions or selection.filters):
            return True
        names = (path.name for path in files_of(bids_dir / f"sub-{subject}", "func"))
        return any(map(selection.takes_name, names))

    return sorted(
        subject for subject in absent if not overrides.excludes(f"sub-{subject}") and is_expected(subject)
    )
