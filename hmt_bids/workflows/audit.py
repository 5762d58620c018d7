"""The audit of a study, from its raw runs to its page. It changes no result of the participant level."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from hmt_bids import __version__
from hmt_bids.activation.events import Events
from hmt_bids.audit.run import RunAudit, audit_run
from hmt_bids.audit.study import Answers, AuditedRun
from hmt_bids.audit.table import as_table
from hmt_bids.bids.derivatives.fit_file import read_fit, write_fit
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import VERSION
from hmt_bids.bids.derivatives.publication import publishing, remove_abandoned
from hmt_bids.bids.derivatives.records import Part, digest_of
from hmt_bids.bids.derivatives.units import Unit
from hmt_bids.bids.derivatives.writers import write_table, write_text
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.events import read_events
from hmt_bids.bids.raw.inheritance import find_events
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.raw.series import load_series
from hmt_bids.core.errors import BadDataError, HmtError
from hmt_bids.core.images import Series
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.fit import Fitted
from hmt_bids.report.audit import audit_page
from hmt_bids.runtime.attempts import Job
from hmt_bids.runtime.jobs import run_jobs
from hmt_bids.runtime.resources import Resources
from hmt_bids.workflows.participant import run_memory_bytes
from hmt_bids.workflows.plan import Failure, Plan
from hmt_bids.workflows.run import inputs
from hmt_bids.workflows.run.fitting import fit_run, fit_series
from hmt_bids.workflows.run.needs import fit_path, has_fit_for, unit_of

_LOG = logging.getLogger("hmt_bids")
PAGE, _TABLE = "audit.html", "audit.tsv"
_UNIT = Unit("audit", (PAGE, _TABLE, "audit.json"))
_SIGNALS_BYTES = 2**28  # the smoothed voxels of two series, and their models


@dataclass(frozen=True)
class AuditJob:
    run: Run
    output: OutputFolder
    settings: Settings

    def __call__(self) -> RunAudit:
        fitted = replace(self._stored_fit() or self._new_fit(), settings=self.settings.for_resampling)
        return audit_run(fitted, self._load, self._fit_again, self._events(), self.settings)

    def _stored_fit(self) -> Fitted | None:
        if has_fit_for(self.run, self.output, self.settings, Digests(self.output.digests)):
            with suppress(BadDataError):
                return read_fit(self.output.root / fit_path(self.run)).fitted
        return None

    def _new_fit(self) -> Fitted:
        """It is stored for later commands, but never in the place of another, on which results may rest."""
        run, path = self.run, fit_path(self.run)
        stored, _, broken = fit_run(run, self.settings.for_fit, None)
        with publishing(self.output, unit_of(run)) as publication:
            if not broken and not (self.output.root / path).exists():
                with publication.ahead(path) as draft:
                    write_fit(draft, stored, inputs.of_fit(run, self.settings, Digests(self.output.digests)))
        return stored.fitted

    def _load(self) -> Series:
        return load_series(self.run, self.run.echoes_by_contrast[0], self.settings.dummy_scans)[0]

    def _fit_again(self, series: Series) -> Fitted:
        return fit_series(self.run, series, self.settings.for_resampling, None)[0]

    def _events(self) -> Events | None:
        """The audit does without events that cannot be read."""
        acquisition = self.run.acquisition
        with suppress(HmtError):
            if path := find_events(self.run.bids_dir, self.run.bolds[0]):
                return read_events(path, acquisition.volume_onsets_s[-1] + acquisition.repetition_time_s, [])
        return None


def audit_study(
    plan: Plan, output: OutputFolder, settings: Settings, resources: Resources
) -> tuple[Answers | None, list[Failure]]:
    """There are no answers, and no files, if every run fails."""
    runs, failures, audits = {run.stem: run for run in plan.runs}, list(plan.refused), {}
    jobs = [
        Job(run.stem, AuditJob(run, output, settings), run_memory_bytes(run, settings) + _SIGNALS_BYTES)
        for run in plan.runs
    ]
    try:
        for number, outcome in enumerate(run_jobs(jobs, resources, output.root), 1):
            if outcome.error is None:
                _LOG.info("[%d/%d] %s: audited in %.0f s", number, len(jobs), outcome.name, outcome.seconds)
                audits[outcome.name] = outcome.result
            else:
                failures.append(Failure(runs[outcome.name].subject, outcome.name, (outcome.error,)))
    finally:
        remove_abandoned(output.root)
    if not audits:
        return None, failures
    study = Answers(tuple(AuditedRun(name, runs[name].subject, audits[name]) for name in sorted(audits)))
    _publish(study, [failure.name for failure in failures], output, settings)
    return study, failures


def _publish(study: Answers, failed: Sequence[str], output: OutputFolder, settings: Settings) -> None:
    """An earlier audit that says anything else is set aside."""
    columns, sidecar = as_table(study)
    part = Part(
        "audit", "page and table", {VERSION: __version__}, {"its runs or settings": digest_of(columns)}
    )
    with publishing(output, _UNIT) as publication:
        draft = publication.draft(part, Path(), _UNIT.name)
        write_table(draft.file(Path(_TABLE)), columns, sidecar)
        write_text(draft.file(Path(PAGE)), audit_page(study, failed, settings))
        publication.publish(keep_replaced=True)
