"""A fitted run's series, as each stage needs them. There is memory for one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path

import numpy as np

from hmt_bids.bids import nifti
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.publication import Draft, Publication
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.images import in_canonical_order
from hmt_bids.bids.raw.damage import Damage
from hmt_bids.bids.raw.series import load_series
from hmt_bids.confounds.artifact import Artifact, find_artifact
from hmt_bids.core.images import Series
from hmt_bids.pipeline.apply import apply
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.result import RunResult


@dataclass(eq=False)
class RunData:
    """Corrected series are those of the tracked echo. They are read back if they are written, and else made."""

    result: RunResult
    publication: Publication
    written: set[str]  # the spaces whose series are up to date, or drafted
    _raw: Series | None = None  # of the tracked echo
    _corrected: Series | None = None

    def raw(self) -> Series:
        if self._raw is None:
            self._corrected = None
            result = self.result
            self._raw, _ = load_series(result.run, result.echo, result.fitted.settings.dummy_scans)
        return self._raw

    def other_echo(self, echo: int) -> tuple[Series, Damage]:
        self._raw = self._corrected = None
        return load_series(self.result.run, echo, self.result.dummy_scans, self.result.damage.kept)

    def corrected(self) -> Series:
        """In native space. It takes the raw series' place."""
        if self._corrected is None:
            self._corrected = (
                self._corrected_now() if self._raw or "native" not in self.written else self._read_back()
            )
        return self._corrected

    @cached_property
    def artifact(self) -> Artifact:
        return find_artifact(self.result.fitted, self.corrected())

    def volumes_on(self, grid: OutputGrid) -> Iterator[np.ndarray]:
        """The kept volumes, in another space than the native one."""
        if grid.name not in self.written:
            return apply(self.result.fitted, self.raw(), grid.points).volumes()
        path = self.series_path(grid.name, self.result.echo)
        return compress(nifti.read_volumes(path, nifti.read_header(path)), self.result.damage.kept.mask)

    def analysis_draft(self, part: Part) -> Draft:
        run = self.result.run
        return self.publication.draft(part, self.publication.output.prefix / run.folder, run.stem)

    def series_path(self, space: str, echo: int) -> Path:
        run = self.result.run
        return self.publication.locate(run.folder / Output.BOLD.file_name(run.stems[echo], space))

    def _corrected_now(self) -> Series:
        raw, fitted = self.raw(), self.result.fitted
        self._raw = None
        return replace(raw, data=apply(fitted, raw).to_array(out=raw.data), acquisition=fitted.acquisition)

    def _read_back(self) -> Series:
        result, fitted = self.result, self.result.fitted
        path = self.series_path("native", result.echo)
        stored = in_canonical_order(nifti.read_volumes(path, nifti.read_header(path)), result.run.storage)
        data = result.damage.kept.select(stored)
        return Series(
            data, fitted.mask.affine, fitted.acquisition, ~fitted.errors.without_data, fitted.dummy_scans
        )
