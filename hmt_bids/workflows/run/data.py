"""A fitted run's series, as each stage needs them. There is memory for one at a time."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import IO

import numpy as np

from hmt_bids.bids import nifti
from hmt_bids.bids.derivatives.atomic import explained_write_errors
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.publication import Draft, Publication
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.images import in_canonical_order
from hmt_bids.bids.raw.damage import Damage
from hmt_bids.bids.raw.series import load_series
from hmt_bids.confounds.artifact import Artifact, find_artifact
from hmt_bids.core.images import Series, Volume
from hmt_bids.pipeline.apply import apply, corrected_in_place
from hmt_bids.reconstruction.echoes import echo_weights, fit_t2star
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.result import RunResult


@dataclass(eq=False)
class RunData:
    """Corrected series are read back if they are written, and else made."""

    result: RunResult
    publication: Publication
    written: set[str]  # the spaces whose series are up to date, or drafted
    _raw: Series | None = None  # of the tracked echo
    _tracked: Series | None = None
    _combined: Series | None = None

    def raw(self) -> Series:
        if self._raw is None:
            self._release()
            result = self.result
            self._raw, _ = load_series(result.run, result.echo, result.fitted.settings.dummy_scans)
        return self._raw

    def other_echo(self, echo: int) -> tuple[Series, Damage]:
        self._release()
        return load_series(self.result.run, echo, self.result.dummy_scans, self.result.damage.kept)

    def tracked(self) -> Series:
        """The tracked echo, corrected in native space. It takes the raw series' place."""
        if self._tracked is None:
            if self._raw or "native" not in self.written:
                self._tracked = self._tracked_now()
            else:
                self._tracked = self._read_back(self.result.run.stems[self.result.echo])
        return self._tracked

    def corrected(self) -> Series:
        """The series that is analysed, in native space: the echoes combined, or else the tracked one."""
        run = self.result.run
        if run.echo_times_s is None:
            return self.tracked()
        if self._combined is None:
            self._combined = self._read_back(run.stem) if "native" in self.written else self._combined_now()
        return self._combined

    @cached_property
    def artifact(self) -> Artifact:
        return find_artifact(self.result.fitted, self.corrected())

    def values_on(self, grid: OutputGrid, voxels: tuple[np.ndarray, ...]) -> Iterator[np.ndarray]:
        """Those voxels of each kept volume of the series that is analysed."""
        run = self.result.run
        if grid.name in self.written:
            return (volume[voxels] for volume in self._written(run.analysed_stem, grid))
        if run.echo_times_s is None and grid.points is not None:
            return apply(self.result.fitted, self.raw(), grid.points[voxels]).volumes()
        return (volume[voxels] for volume in self.combined_on(grid))

    @cached_property
    def boldrefs(self) -> np.ndarray:
        """(echoes, i, j, k), on the boldref's grid."""
        fitted = self.result.fitted
        return np.array(
            [
                (fitted if echo == self.result.echo else apply(fitted, self._echo(echo))).boldref.data
                for echo in range(len(self.result.run.stems))
            ]
        )

    @cached_property
    def t2star_s(self) -> Volume:
        echo_times_s = self.result.run.echo_times_s
        assert echo_times_s is not None
        return Volume(fit_t2star(self.boldrefs, echo_times_s), self.result.fitted.boldref.affine)

    def weights_on(self, grid: OutputGrid) -> np.ndarray:
        """(echoes, i, j, k)"""
        echo_times_s = self.result.run.echo_times_s
        assert echo_times_s is not None
        return echo_weights(grid.whole(self.t2star_s), echo_times_s)

    def combined_on(self, grid: OutputGrid) -> Iterator[np.ndarray]:
        """The kept volumes, from those of each echo."""
        weights = self.weights_on(grid)
        echoes = [self._echo_on(grid, echo) for echo in range(len(weights))]
        self._release()
        return (np.einsum("e...,e...->...", weights, volumes) for volumes in zip(*echoes, strict=True))

    def analysis_draft(self, part: Part) -> Draft:
        run = self.result.run
        return self.publication.draft(part, self.publication.output.prefix / run.folder, run.stem)

    def series_path(self, space: str, stem: str) -> Path:
        return self.publication.locate(self.result.run.folder / Output.BOLD.file_name(stem, space))

    def _release(self) -> None:
        self._raw = self._tracked = self._combined = None

    def _echo(self, echo: int) -> Series:
        return self.raw() if echo == self.result.echo else self.other_echo(echo)[0]

    def _echo_on(self, grid: OutputGrid, echo: int) -> Iterator[np.ndarray]:
        """From a file in any case, so that all echoes can be read side by side."""
        if grid.name in self.written:
            return self._written(self.result.run.stems[echo], grid)
        volumes = apply(self.result.fitted, self._echo(echo), grid.points).volumes()
        return _through_a_file(volumes, self.publication.hidden)

    def _written(self, stem: str, grid: OutputGrid) -> Iterator[np.ndarray]:
        path = self.series_path(grid.name, stem)
        volumes = compress(nifti.read_volumes(path, nifti.read_header(path)), self.result.damage.kept.mask)
        return map(grid.from_stored, volumes)

    def _tracked_now(self) -> Series:
        raw, fitted = self.raw(), self.result.fitted
        self._raw = None
        return corrected_in_place(fitted, raw)

    def _combined_now(self) -> Series:
        fitted = self.result.fitted
        volumes = self.combined_on(OutputGrid(fitted.mask, self.result.run.storage))
        data = np.empty((*fitted.mask.data.shape, fitted.acquisition.n_volumes), np.float32, order="F")
        for index, volume in enumerate(volumes):
            data[..., index] = volume
        return self._as_series(data)

    def _read_back(self, stem: str) -> Series:
        self._release()
        path = self.series_path("native", stem)
        volumes = nifti.read_volumes(path, nifti.read_header(path))
        stored = in_canonical_order(volumes, self.result.run.storage)
        return self._as_series(self.result.damage.kept.select(stored))

    def _as_series(self, data: np.ndarray) -> Series:
        fitted = self.result.fitted
        return Series(
            data, fitted.mask.affine, fitted.acquisition, ~fitted.errors.without_data, fitted.dummy_scans
        )


def _through_a_file(volumes: Iterable[np.ndarray], folder: Path) -> Iterator[np.ndarray]:
    """All are made at once, and wait in a nameless file."""

    def read(file: IO[bytes]) -> Iterator[np.ndarray]:
        with file:
            end = file.tell()
            file.seek(0)
            while file.tell() < end:
                yield np.load(file)

    with explained_write_errors(folder):
        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        for volume in volumes:
            np.save(file, volume)
    return read(file)
