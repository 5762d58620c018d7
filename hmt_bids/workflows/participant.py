"""The participant level: each subject's anatomy, then the runs, then each subject's fixed effects and page.

The steps import their libraries only when they are called, so that ``--motion-only`` and a rerun with
nothing to do pay for none that they do not use.
"""

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hmt_bids.bids.derivatives.dataset import finished_runs, read_json
from hmt_bids.bids.derivatives.names import Output, anatomy_folder
from hmt_bids.bids.derivatives.staging import fingerprint_of, is_current, remove_abandoned, staging
from hmt_bids.bids.raw.checks import memory_needed
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.raw.sources import digests_of
from hmt_bids.core.errors import HmtError
from hmt_bids.core.notes import Note, remark
from hmt_bids.core.settings import Settings
from hmt_bids.runtime.attempts import Job
from hmt_bids.runtime.jobs import run_jobs
from hmt_bids.runtime.resources import Resources
from hmt_bids.workflows.plan import KEPT, Failure, Plan, fieldmap_failure

_LOG = logging.getLogger("hmt_bids")
_ANATOMY_BYTES = _SUMMARY_BYTES = 2**30


@dataclass
class Tally:
    """What became of the selected runs."""

    corrected: list[str] = field(default_factory=list)
    up_to_date: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


@dataclass(frozen=True)
class _Study:
    output_dir: Path
    settings: Settings
    resources: Resources
    force: bool
    command: str | None
    tally: Tally
    first: Run | None  # for what all runs share

    def do(self, jobs: list[tuple[str, Job]]) -> dict[str, Any]:
        """Run (subject, job) pairs, tally the failures, and give the results of the others by name."""
        subject_of = {job.name: subject for subject, job in jobs}
        succeeded = {}
        outcomes = run_jobs([job for _, job in jobs], self.resources, self.output_dir)
        for number, outcome in enumerate(outcomes, 1):
            if outcome.error is None:
                succeeded[outcome.name] = outcome.result
                if isinstance(outcome.result, Failure):  # of a part that the job could do without
                    self.tally.failures.append(outcome.result)
                _LOG.info("[%d/%d] %s: done in %.0f s", number, len(jobs), outcome.name, outcome.seconds)
            else:
                self.tally.failures.append(Failure(subject_of[outcome.name], outcome.name, (outcome.error,)))
                _LOG.error("[%d/%d] %s failed. %s", number, len(jobs), outcome.name, outcome.error)
        return succeeded


def run_participants(
    plan: Plan,
    output_dir: Path,
    settings: Settings,
    resources: Resources,
    force: bool = False,
    command: str | None = None,
) -> Tally:
    """Carry out a plan in an output folder that already has its description."""
    study = _Study(
        output_dir,
        settings,
        resources,
        force,
        command,
        Tally(failures=list(plan.refused)),
        next(iter(plan.runs), None),
    )
    subjects = list(dict.fromkeys(run.subject for run in plan.runs))
    try:
        _correct_runs(study, plan.runs if settings.motion_only else _with_anatomy(study, plan.runs))
        # Even after --motion-only: an earlier page would go on showing results that were just replaced.
        _summarise_subjects(
            study, [each for each in subjects if not settings.motion_only or _page(output_dir, each).exists()]
        )
    finally:
        remove_abandoned(output_dir)  # workers that are ended cannot clean up after themselves
    return study.tally


def run_memory_bytes(run: Run, settings: Settings) -> int:
    return memory_needed((*run.storage.shape, run.storage.n_volumes), settings)


def fingerprint(run: Run, settings: Settings) -> str:
    """Changes with the version, the settings, the sidecars, the events, and an image's size or time."""
    images = [*run.bolds, *run.anatomy_sources, *(run.fieldmap.images if run.fieldmap else ())]
    images += [path for files in run.templates for path in (*files.images, *files.target)]
    images += [path for files in run.atlases for path in (files.image, files.table) if path]
    sidecars = [sorted(sidecar.items()) for sidecar in run.sidecars]
    events = run.events and run.events.content
    fieldmap = run.fieldmap and replace(run.fieldmap, images=())
    return fingerprint_of(
        images, settings, sidecars, events, run.anatomy, fieldmap, run.warnings, digests_of(run)
    )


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
    return replace(run, anatomy=stem, warnings=(*run.warnings, remark(note)))


def _with_anatomy(study: _Study, runs: list[Run]) -> list[Run]:
    """The runs, each knowing which anatomy it has. Without any, it is corrected natively, unless that loses results."""
    jobs = {
        t1w: (
            sharing[0].subject,
            Job(
                f"{sharing[0].anatomy or 'sub-' + sharing[0].subject} anatomy",
                partial(_make_anatomy, sharing, study.output_dir, study.force),
                _ANATOMY_BYTES,
            ),
        )
        for t1w, sharing in by_t1w(runs).items()
    }
    stems = study.do(list(jobs.values()))
    errors = {failure.name: failure.message for failure in study.tally.failures}

    def informed(run: Run) -> Run:
        if run.t1w is None:
            return run
        if (name := jobs[run.t1w][1].name) in stems:
            result = with_anatomy_at(run, stems[name])
        else:
            warning = f"The T1w could not be processed, so the run was corrected in native space only. {errors[name]}"
            result = replace(run, anatomy=None, warnings=(*run.warnings, Note(warning)))
        for note in result.warnings[len(run.warnings) :]:
            _LOG.warning("%s: %s", run.stem, note)
        return result

    failed = [run for run in runs if run.t1w and jobs[run.t1w][1].name not in stems]
    earlier = finished_runs(study.output_dir, {run.subject for run in failed}) if failed else []
    spared = {each.stem for each in earlier if each.anatomy} & {run.stem for run in failed}
    reason = HmtError(f"Its T1w could not be processed. {KEPT}")
    study.tally.failures += [
        Failure(run.subject, run.stem, (reason,)) for run in failed if run.stem in spared
    ]
    return [informed(run) for run in runs if run.stem not in spared]


def _correct_runs(study: _Study, runs: list[Run]) -> None:
    """A broken field map is done without, unless that would replace results that have it."""
    jobs, broken = [], {failure.name for failure in study.tally.failures}
    for run in runs:
        mark = fingerprint(run, study.settings)
        if not study.force and is_current(study.output_dir, run.stem, mark):
            _LOG.info("%s: up to date", run.stem)
            study.tally.up_to_date.append(run.stem)
        elif (
            not run.fieldmap and fieldmap_failure(run).name in broken and _has_fieldmap(study.output_dir, run)
        ):
            study.tally.failures.append(
                Failure(run.subject, run.stem, (HmtError(f"Its field map is broken. {KEPT}"),))
            )
        else:
            work = partial(
                _correct_run, run, study.output_dir, study.settings, mark, study.force, study.command
            )
            jobs.append((run.subject, Job(run.stem, work, run_memory_bytes(run, study.settings))))
    # The largest first, so that no long run is left to finish alone.
    study.tally.corrected += study.do(sorted(jobs, key=lambda pair: -pair[1].memory_bytes))


def _has_fieldmap(output_dir: Path, run: Run) -> bool:
    """Whether its earlier results do."""
    try:
        quality = read_json(output_dir / run.folder / Output.QUALITY.file_name(run.stem))
    except HmtError:
        return False
    return quality.get("distortion_correction") not in (None, "t1w")


def _summarise_subjects(study: _Study, subjects: Iterable[str]) -> None:
    jobs = []
    for subject in subjects:
        assert study.first
        failures = {
            failure.name: failure.message for failure in study.tally.failures if failure.subject == subject
        }
        if failures or not _report_is_current(study.output_dir, subject):
            work = partial(
                _summarise_subject, study.output_dir, subject, failures, study.settings, study.first
            )
            jobs.append((subject, Job(f"sub-{subject} report", work, _SUMMARY_BYTES)))
    study.do(jobs)


def _page(output_dir: Path, subject: str) -> Path:
    return output_dir / Output.REPORT.file_name(f"sub-{subject}")


def _report_is_current(output_dir: Path, subject: str) -> bool:
    recorded = is_current(output_dir, f"sub-{subject}_report", _state(output_dir, subject))
    return recorded and _page(output_dir, subject).exists()


def _state(output_dir: Path, subject: str) -> str:
    """Changes when any of the subject's results does."""
    stamps = []
    for path in sorted((output_dir / f"sub-{subject}").rglob("sub-*")):
        with suppress(FileNotFoundError):  # another job may be publishing a run of this subject
            stamps.append((path.name, path.stat().st_mtime_ns))
    return fingerprint_of((), stamps)


def _make_anatomy(runs: list[Run], output_dir: Path, force: bool) -> str:
    from hmt_bids.workflows.anatomy import ensure_anatomy

    return ensure_anatomy(runs, output_dir, force)


def _correct_run(
    run: Run, output_dir: Path, settings: Settings, mark: str, force: bool, command: str | None
) -> Failure | None:
    if not force and is_current(output_dir, run.stem, mark):  # another job has done it meanwhile
        return None
    from hmt_bids.workflows.run import process_run

    _LOG.info("%s: correcting", run.stem)
    broken = process_run(run, output_dir, settings, mark, command, _has_fieldmap(output_dir, run))
    return fieldmap_failure(run, broken) if broken else None


def _summarise_subject(
    output_dir: Path,
    subject: str,
    failures: dict[str, str],
    settings: Settings,
    first: Run,
) -> None:
    from hmt_bids.report.subject import write_subject_report
    from hmt_bids.workflows.subject_maps import combine_runs

    # Jobs for different runs of one subject take turns here, so the last of them reports on all.
    with staging(output_dir, "", f"sub-{subject}_report") as stage:
        combine_runs(first.bids_dir, output_dir, subject, settings, first.atlases)
        reported = _state(output_dir, subject)
        write_subject_report(output_dir, subject, failures)
        stage.publish("" if failures else reported)
