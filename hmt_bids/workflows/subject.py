"""What is made from a subject's finished runs: the fixed effects and the page. And what they outdate in the group."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hmt_bids import __version__
from hmt_bids.bids.derivatives.finished import FinishedRun, finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import VERSION, Output
from hmt_bids.bids.derivatives.publication import by_sources, publishing, set_aside_outdated
from hmt_bids.bids.derivatives.records import Inputs, Part, Record, as_sources, digest_of
from hmt_bids.bids.derivatives.units import fixed_effects_unit, group_unit, page_unit
from hmt_bids.bids.derivatives.writers import write_text
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.bids.raw.withdrawal import RawStudy
from hmt_bids.core.errors import HmtError
from hmt_bids.core.settings import Settings
from hmt_bids.group.currency import by_runs, standing
from hmt_bids.group.overrides import Overrides

_LOG = logging.getLogger("hmt_bids")
_THIS_VERSION = {VERSION: __version__}


@dataclass(frozen=True)
class SubjectJob:
    """In one analysis."""

    bids_dir: Path
    output: OutputFolder
    subject: str
    failures: Mapping[str, str]  # the message of each run that failed, by its name
    digests: Digests
    overrides: Overrides
    settings: Settings | None  # None leaves the fixed effects alone, unless they are outdated
    atlases: Sequence[AtlasFiles] = ()

    @property
    def page(self) -> Path:
        """From the output folder."""
        return self.output.prefix / Output.REPORT.file_name(f"sub-{self.subject}")

    def is_current(self) -> bool:
        record = Record.read(self.output.root, page_unit(self.output, self.subject))
        try:
            return not record.why(self._page_part())
        except HmtError:  # the job meets it again, and fails with it alone
            return False

    def __call__(self) -> None:
        from hmt_bids.group.choice import choose_runs
        from hmt_bids.group.subject_maps import combine_runs
        from hmt_bids.report.subject import subject_page

        output, subject = self.output, self.subject
        # Jobs for different runs of one subject take turns here, so the last of them reports on all.
        with publishing(output, page_unit(output, subject)) as publication:
            choice = choose_runs(self._runs(), RawStudy(self.bids_dir), self.digests, self.overrides)
            notes = [*map(str, choice.left_out), *choice.notes]
            if self.settings:
                notes += combine_runs(
                    self.bids_dir, output, subject, choice, self.settings, self.digests, self.atlases
                )
            else:
                judge = by_runs(output.root, choice.left_out)
                set_aside_outdated(output, fixed_effects_unit(output, subject), _THIS_VERSION, judge)
            for note in notes:
                _LOG.warning("sub-%s, combining its runs: %s", subject, note)
            draft = publication.draft(self._page_part(), output.prefix, f"sub-{subject}")
            write_text(
                draft.path(Output.REPORT), subject_page(output, subject, self.failures, notes, choice.runs)
            )
            publication.publish()

    def _runs(self) -> list[FinishedRun]:
        return finished_runs(self.output, [self.subject])

    def _page_part(self) -> Part:
        """Every result has a sidecar or a quality file that changes with it."""
        sidecars = sorted((self.output.path / f"sub-{self.subject}").rglob("sub-*.json"))
        study, runs = RawStudy(self.bids_dir), self._runs()
        standings = [str(standing(run, study, self.digests, self.overrides)) for run in runs]
        included = [run.stem for run in runs if self.overrides.includes(run.stem)]
        options = {
            "what failed": digest_of(self.failures),
            "the runs that count": digest_of(standings, included),
        }
        if self.settings:
            options["the fixed effects"] = "made"
        return Part("report", "page", _THIS_VERSION, options, as_sources(self.output.root, sidecars))


def set_aside_dependents(output: OutputFolder, subjects: Sequence[str], corrected: Sequence[str]) -> None:
    """In every analysis, whatever was made from results of these subjects that have changed.

    Some subjects were ``corrected`` by this release, which outdates what another has made of them.
    """
    judge = by_sources(output.root, subjects)
    for analysis in output.every_analysis():
        for subject in subjects:
            now: Inputs = _THIS_VERSION if subject in corrected else {}
            set_aside_outdated(analysis, fixed_effects_unit(analysis, subject), now, judge)
            set_aside_outdated(analysis, page_unit(analysis, subject), now, judge)
        set_aside_outdated(analysis, group_unit(analysis), _THIS_VERSION if corrected else {}, judge)
