"""Runs whose maps and matrices are known to be wrong: in the wrong place, or from a false start."""

from collections.abc import Iterator, Sequence
from statistics import median_high

from hmt_bids.activation.fixed_effects import LEAST_DOF_TO_COMBINE
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.stored_contrasts import stored_contrasts
from hmt_bids.core.notes import Code
from hmt_bids.group.left_out import LeftOut, Reason

#: A run is a false start if it is shorter than both: this share of its task's usual length, and this time. A minute and
#: a half holds a few blocks, or a few cycles of the slow fluctuations that connectivity rests on. A longer run is only
#: noisy.
_ABORTED_SHARE, _ABORTED_S = 1 / 3, 90.0


def misplaced(runs: Sequence[FinishedRun]) -> Iterator[LeftOut]:
    """Where most heads match the template poorly, it is of another population, and all are still in one place."""
    off_template = {run.subject for run in runs if _has(run, Code.TEMPLATE_MISMATCH)}
    are_exceptions = 2 * len(off_template) < len({run.subject for run in runs})
    for run in runs:
        if _has(run, Code.MIRRORED):
            yield LeftOut(run, Reason.MIRRORED, "it fits its T1w better when mirrored")
        elif run.quality.coregistration_doubtful:
            yield LeftOut(run, Reason.MISREGISTERED, "it is misregistered, and does not line up with its T1w")
        elif are_exceptions and _has(run, Code.TEMPLATE_MISMATCH):
            yield LeftOut(
                run, Reason.MISREGISTERED, "it is misregistered, as its T1w does not match the template"
            )


def aborted(runs: Sequence[FinishedRun]) -> Iterator[LeftOut]:
    """Among the runs of one task. What counts as aborted beside a subject's own runs does so in any group."""
    dofs = {run: each.dof for run in runs for each in stored_contrasts(run) if "Seed" not in each.model}
    with_a_long_run = {run.subject for run, dof in dofs.items() if dof >= LEAST_DOF_TO_COMBINE}
    longest_s = {run.subject: _length_s(run) for run in sorted(runs, key=_length_s)}
    in_the_study_s = median_high(longest_s.values())
    for run in runs:
        length_s, usual_s = _length_s(run), max(longest_s[run.subject], in_the_study_s)
        if length_s < min(_ABORTED_SHARE * usual_s, _ABORTED_S):
            cause = f"it was aborted after {length_s:.0f} s, where the task usually takes {usual_s:.0f} s"
            yield LeftOut(run, Reason.ABORTED, cause)
        elif run.subject in with_a_long_run and dofs.get(run, LEAST_DOF_TO_COMBINE) < LEAST_DOF_TO_COMBINE:
            cause = f"it has only {dofs[run]} degrees of freedom, as an aborted run does"
            yield LeftOut(run, Reason.ABORTED, cause)


def _has(run: FinishedRun, code: Code) -> bool:
    return any(note.code == code for note in run.quality.notes)


def _length_s(run: FinishedRun) -> float:
    quality = run.quality
    return (quality.volumes - quality.damage.get("empty_volumes", 0)) * quality.acquisition.repetition_time_s
