"""One run, from its raw file to its published results, by as few stages as it needs."""

import logging
from dataclasses import dataclass, replace

import msgspec

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.bids.derivatives.fit_file import StoredFit, read_fit, write_fit
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import FIT, RESAMPLE, Output
from hmt_bids.bids.derivatives.publication import Publication, publishing
from hmt_bids.bids.derivatives.quality_file import write_quality
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.order_notes import notes_on_order
from hmt_bids.bids.raw.runs import Run
from hmt_bids.core.errors import BadDataError, FieldmapError
from hmt_bids.core.images import Series
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.compiled import warm_up
from hmt_bids.numerics.threads import together
from hmt_bids.workflows.plan import KEPT
from hmt_bids.workflows.run.data import RunData
from hmt_bids.workflows.run.findings import Findings, quality_from
from hmt_bids.workflows.run.fitting import fit_run
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.needs import Needs, describe_stages, find_needs, fit_path, unit_of
from hmt_bids.workflows.run.parts import RunParts, quality_part, spaces_of
from hmt_bids.workflows.run.placement import Placement, anatomy_of, grids_of, place_in_anatomy
from hmt_bids.workflows.run.resampling import resample
from hmt_bids.workflows.run.result import RunResult

_LOG = logging.getLogger("hmt_bids")


@dataclass(frozen=True)
class Processed:
    stages: tuple[str, ...]
    broken: FieldmapError | None = None  # what is wrong with the field map, if the run had to do without


@dataclass(frozen=True)
class RunJob:
    run: Run
    output: OutputFolder
    settings: Settings
    digests: Digests
    force: bool = False
    needs_fieldmap: bool = False  # because its earlier results have one

    def __call__(self) -> Processed:
        """The fit is stored at once. All other files appear together at the end, or not at all."""
        with publishing(self.output, unit_of(self.run)) as publication:
            (needs, stored), _ = together(self._needs_and_fit, warm_up)
            if not needs.reasons:  # another job has done it meanwhile
                return Processed(())
            _LOG.info("%s: %s", self.run.stem, describe_stages(needs.reasons))
            broken = None
            if any(needs.parts.from_fit()):
                needs, broken = self._work(publication, needs, stored)
            self._publish(publication, needs)
        return Processed(tuple(needs.reasons), broken)

    def _needs(self, broken: bool = False) -> Needs:
        return find_needs(self.run, self.output, self.settings, self.digests, self.force, broken)

    def _needs_and_fit(self) -> tuple[Needs, StoredFit | None]:
        """With the stored fit, if that is to be used."""
        needs, path = self._needs(), self.output.root / fit_path(self.run)
        if FIT in needs.reasons or not any(needs.parts.from_fit()):
            return needs, None
        try:
            return needs, read_fit(path)
        except BadDataError:
            _LOG.warning("%s is damaged, and is made again.", path)
            path.unlink()
            return self._needs(), None

    def _work(
        self, publication: Publication, needs: Needs, stored: StoredFit | None
    ) -> tuple[Needs, FieldmapError | None]:
        """Draft all parts that need the fit."""
        run, root, raw, broken = self.run, self.output.root, None, None
        anatomy = anatomy_of(run, root)
        if not stored:
            needs, raw, broken = self._fit(publication, needs, anatomy)
            if not any(needs.parts.from_fit()):  # the field map was broken the last time too
                return needs, broken
            # As any later command will, so that its results are the same.
            stored = read_fit(root / fit_path(run))
        result = self._result(stored)
        grids = grids_of(result, anatomy, root, spaces_of(run, self.settings))
        placement = place_in_anatomy(result, anatomy) if needs.parts.correction else Placement()
        data = RunData(result, publication, set(needs.series_in_place), raw)
        del anatomy, raw  # too large to keep beside the rest

        resample(data, needs.parts, grids, placement)
        self._analyse(data, needs.parts, grids)
        return needs, broken

    def _fit(
        self, publication: Publication, needs: Needs, anatomy: Anatomy | None
    ) -> tuple[Needs, Series, FieldmapError | None]:
        stored, raw, broken = fit_run(self.run, self.settings.for_fit, anatomy)
        if broken and self.needs_fieldmap:
            raise FieldmapError(f"{broken} {KEPT}")
        if broken:
            needs = self._needs(broken=True)
        if FIT in needs.reasons:
            with publication.ahead(fit_path(self.run)) as path:
                write_fit(path, stored, needs.fit_inputs)
        return needs, raw, broken

    def _result(self, stored: StoredFit) -> RunResult:
        run, echo = self.run, self.run.echoes_by_contrast[0]
        fitted = replace(stored.fitted, settings=self.settings.for_resampling)
        on_order = notes_on_order(fitted.order, run.acquisition, run.storage, run.sidecar(echo))
        return RunResult(run, echo, stored.damage, fitted, (*on_order, *fitted.notes))

    def _analyse(self, data: RunData, parts: RunParts, grids: dict[str, OutputGrid]) -> None:
        """Each analysis imports its libraries only when it is needed."""
        if parts.design or parts.trials or parts.maps:
            from hmt_bids.workflows.run.statistics import write_statistics

            write_statistics(data, parts, grids, self.settings)
        if parts.seeds:
            from hmt_bids.workflows.run.seeds import write_seed_maps

            write_seed_maps(data, parts, grids, self.settings)
        if parts.denoised or parts.regions or parts.time_courses:
            from hmt_bids.workflows.run.connectivity import write_cleaned

            write_cleaned(data, parts, grids, self.settings)

    def _publish(self, publication: Publication, needs: Needs) -> None:
        run, output = self.run, self.output
        abandoned = {part.key for part in needs.abandoned}

        def judge(part: Part) -> str | None:
            return "they are no longer asked for" if part.key in abandoned else None

        for part, findings in needs.parts.checks:
            publication.draft(part, run.folder, run.stem).facts = findings
        kept, new = publication.outcome(judge)
        _log_notes(run, new)
        # A named analysis leaves the unnamed one's quality file alone, unless the correction has changed.
        analyses = {output.analysis, None} if RESAMPLE in needs.reasons else {output.analysis}
        for analysis in analyses:
            folder = replace(output, analysis=analysis).prefix / run.folder
            draft = publication.draft(quality_part(needs.basis, analysis), folder, run.stem)
            write_quality(draft.path(Output.QUALITY), quality_from([*kept, *new], analysis))
        publication.publish(judge)


def _log_notes(run: Run, parts: list[Part]) -> None:
    """Those that the plan has not logged already."""
    notes = [note for part in parts for note in msgspec.convert(part.facts, Findings).notes]
    for note in dict.fromkeys(notes):
        if note not in run.all_warnings:
            _LOG.log(
                logging.WARNING if note.severity == "warning" else logging.INFO, "%s: %s", run.stem, note
            )
