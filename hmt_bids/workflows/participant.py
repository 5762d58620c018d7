"""The participant level: each subject's anatomy, then the runs, then each subject's fixed effects and page.

The steps import the slowest libraries only when they are called, so that ``--motion-only`` and a rerun with
nothing to do need not wait for them.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hmt_bids.bids.derivatives.failures import read_failures, record_failures
from hmt_bids.bids.derivatives.finished import FinishedRun, finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import RESAMPLE, anatomy_folder
from hmt_bids.bids.derivatives.publication import remove_abandoned
from hmt_bids.bids.raw.checks import memory_needed
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.errors import HmtError
from hmt_bids.core.notes import Code, Note, remark
from hmt_bids.core.progress import progress
from hmt_bids.core.settings import Settings
from hmt_bids.runtime.attempts import Job
from hmt_bids.runtime.jobs import run_jobs
from hmt_bids.runtime.resources import Resources
from hmt_bids.workflows.plan import KEPT, Failure, Plan, fieldmap_failure
from hmt_bids.workflows.run.needs import stages_needed
from hmt_bids.workflows.run.process import RunJob
from hmt_bids.workflows.subject import SubjectJob, set_aside_dependents

_LOG = logging.getLogger("hmt_bids")
_ANATOMY_BYTES = _SUMMARY_BYTES = 2**30


@dataclass
class Tally:
    """What became of the selected runs."""

    corrected: list[str] = field(default_factory=list)
    analysed: list[str] = field(default_factory=list)  # with the correction that they had
    up_to_date: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


@dataclass(frozen=True)
class _Study:
    output: OutputFolder
    settings: Settings
    resources: Resources
    force: bool
    tally: Tally

    @property
    def digests(self) -> Digests:
        return Digests(self.output.digests)

    def do(self, jobs: list[tuple[str, Job]]) -> Iterable[tuple[str, Any]]:
        """Run (subject, job) pairs, tally the failures, and give the names and results of the others."""
        subject_of = {job.name: subject for subject, job in jobs}
        outcomes = run_jobs([job for _, job in jobs], self.resources, self.output.root)
        for number, outcome in enumerate(outcomes, 1):
            if outcome.error is None:
                _LOG.info("[%d/%d] %s: done in %.0f s", number, len(jobs), outcome.name, outcome.seconds)
                yield outcome.name, outcome.result
            else:
                self.tally.failures.append(Failure(subject_of[outcome.name], outcome.name, (outcome.error,)))
                _LOG.error("[%d/%d] %s failed. %s", number, len(jobs), outcome.name, outcome.error)

    def earlier(self, run: Run) -> FinishedRun | None:
        """Its earlier results, if they can be read."""
        try:
            runs = finished_runs(self.output.unnamed, [run.subject])
        except HmtError:
            return None
        return next((each for each in runs if each.stem == run.stem), None)


def run_participants(
    plan: Plan, output: OutputFolder, settings: Settings, resources: Resources, force: bool = False
) -> Tally:
    """Carry out a plan in an output folder that already has its description."""
    study = _Study(output, settings, resources, force, Tally(failures=list(plan.refused)))
    if not plan.runs:
        if (output.root / "logs").is_dir():
            _record_failures(study, plan)
        return study.tally
    subjects = list(dict.fromkeys(run.subject for run in plan.runs))
    try:
        _process_runs(study, plan.runs if settings.motion_only else _with_anatomy(study, plan.runs))
        _record_failures(study, plan)
        _summarise_subjects(study, subjects, plan)
    finally:
        remove_abandoned(output.root)  # workers that are ended cannot clean up after themselves
        corrected = [run.subject for run in plan.runs if run.stem in study.tally.corrected]
        set_aside_dependents(output, subjects, corrected)
    return study.tally


def run_memory_bytes(run: Run, settings: Settings) -> int:
    return memory_needed((*run.storage.shape, run.storage.n_volumes), settings)


def by_t1w(runs: list[Run]) -> dict[Path, list[Run]]:
    sharing: dict[Path, list[Run]] = {}
    for run in runs:
        if run.t1w:
            sharing.setdefault(run.t1w, []).append(run)
    return sharing


def with_anatomy_at(run: Run, stem: str) -> Run:
    if run.anatomy or stem == f"sub-{run.subject}":
        return replace(run, anatomy=stem)
    note = (
        f"sub-{run.subject}/anat holds another T1w, which other runs need. This run's is "
        f"{anatomy_folder(stem) / stem}_*."
    )
    return replace(run, anatomy=stem, warnings=(*run.warnings, remark(Code.ANATOMY_ELSEWHERE, note)))


def _with_anatomy(study: _Study, runs: list[Run]) -> list[Run]:
    """The runs, each knowing which anatomy it has. Without any, it is corrected natively, unless that loses results."""
    jobs = {
        t1w: (
            sharing[0].subject,
            Job(
                f"{sharing[0].anatomy or 'sub-' + sharing[0].subject} anatomy",
                partial(_make_anatomy, sharing, study.output.unnamed, study.digests, study.force),
                _ANATOMY_BYTES,
            ),
        )
        for t1w, sharing in by_t1w(runs).items()
    }
    stems = dict(study.do(list(jobs.values())))
    errors = {failure.name: failure.message for failure in study.tally.failures}

    def informed(run: Run) -> Run:
        if run.t1w is None:
            return run
        if (name := jobs[run.t1w][1].name) in stems:
            result = with_anatomy_at(run, stems[name])
        else:
            warning = f"The T1w could not be processed, so the run was corrected in native space only. {errors[name]}"
            result = replace(run, anatomy=None, warnings=(*run.warnings, Note(Code.T1W_FAILED, warning)))
        for note in result.warnings[len(run.warnings) :]:
            _LOG.warning("%s: %s", run.stem, note)
        return result

    failed = [run for run in runs if run.t1w and jobs[run.t1w][1].name not in stems]
    spared = [run for run in failed if (earlier := study.earlier(run)) and earlier.quality.anatomy]
    reason = HmtError(f"Its T1w could not be processed. {KEPT}")
    study.tally.failures += [Failure(run.subject, run.stem, (reason,)) for run in spared]
    return [informed(run) for run in runs if run not in spared]


def _process_runs(study: _Study, runs: list[Run]) -> None:
    """A broken field map is done without, unless that would replace results that have it."""
    tally, jobs = study.tally, []
    broken = {failure.name for failure in tally.failures}
    for run in progress(runs, "Comparing with earlier results"):
        if not stages_needed(run, study.output, study.settings, study.digests, study.force):
            _LOG.info("%s: up to date", run.stem)
            tally.up_to_date.append(run.stem)
            continue
        earlier = study.earlier(run)
        had_fieldmap = bool(earlier and earlier.quality.distortion_correction not in (None, "t1w"))
        if had_fieldmap and not run.fieldmap and fieldmap_failure(run).name in broken:
            tally.failures.append(
                Failure(run.subject, run.stem, (HmtError(f"Its field map is broken. {KEPT}"),))
            )
            continue
        work = RunJob(run, study.output, study.settings, study.digests, study.force, had_fieldmap)
        jobs.append((run.subject, Job(run.stem, work, run_memory_bytes(run, study.settings))))

    by_stem = {run.stem: run for run in runs}
    # The largest first, so that no long run is left to finish alone.
    for stem, done in study.do(sorted(jobs, key=lambda pair: -pair[1].memory_bytes)):
        if RESAMPLE in done.stages:
            tally.corrected.append(stem)
        else:
            (tally.analysed if done.stages else tally.up_to_date).append(stem)
        if done.broken:
            tally.failures.append(fieldmap_failure(by_stem[stem], done.broken))


def _record_failures(study: _Study, plan: Plan) -> None:
    """Of whole runs. A run that goes ahead without its T1w or field map has a warning of its own."""
    messages = {each.name: each.message for each in study.tally.failures if each.is_of_a_run}
    record_failures(study.output.root, [run.stem for run in plan.runs], messages)


def _summarise_subjects(study: _Study, subjects: Iterable[str], plan: Plan) -> None:
    """The unnamed analysis has the page of the correction."""
    first = plan.runs[0]  # which tells what all runs share
    output, settings, jobs = study.output, study.settings, []
    for subject in subjects:
        failures = read_failures(output.root, first.bids_dir, subject)
        failures |= {each.name: each.message for each in study.tally.failures if each.subject == subject}
        for analysis in dict.fromkeys([output.unnamed, output]):
            own = settings if analysis == output and not settings.motion_only else None
            work = SubjectJob(
                first.bids_dir, analysis, subject, failures, study.digests, plan.overrides, own, first.atlases
            )
            # --motion-only makes no page, but an earlier one would go on showing results that were just replaced.
            wanted = not settings.motion_only or (output.root / work.page).exists()
            if wanted and (study.force or not work.is_current()):
                name = f"sub-{subject} report" + (f" of {analysis.analysis}" if analysis.analysis else "")
                jobs.append((subject, Job(name, work, _SUMMARY_BYTES)))
    for _ in study.do(jobs):
        pass


def _make_anatomy(runs: list[Run], output: OutputFolder, digests: Digests, force: bool) -> str:
    from hmt_bids.workflows.anatomy import ensure_anatomy

    return ensure_anatomy(runs, output, digests, force)
