"""The runs whose results are in the output folder."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hmt_bids.bids.derivatives.dataset import check_format
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import FIGURES_FOLDER, RESAMPLE, Output, entities_of, stage_of_analysis
from hmt_bids.bids.derivatives.quality_file import read_quality
from hmt_bids.bids.derivatives.records import Part, Record
from hmt_bids.bids.derivatives.units import run_unit
from hmt_bids.confounds.run_quality import Quality
from hmt_bids.core.notes import Code


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """Its correction, and one analysis of it."""

    output: OutputFolder
    place: Path  # sub-X/[ses-Y/]func
    stem: str
    quality: Quality

    @property
    def entities(self) -> dict[str, str]:
        return entities_of(self.stem)

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    @property
    def has_own_anatomy(self) -> bool:
        """Whether it was made with a T1w for each session."""
        was_displaced = any(note.code == Code.ANATOMY_ELSEWHERE for note in self.quality.notes)
        return self.quality.anatomy not in (None, f"sub-{self.subject}") and not was_displaced

    @property
    def folder(self) -> Path:
        """Of the analysis."""
        return self.output.path / self.place

    def path(self, output: Output, stem: str | None = None, **fields: Any) -> Path:
        top = self.output.path if output.is_analysis else self.output.root
        return top / self.place / output.file_name(stem or self.stem, **fields)

    def figure(self, name: str) -> Path:
        top = self.output.path if name == "design" else self.output.root
        return top / self.place.parts[0] / FIGURES_FOLDER / Output.FIGURE.file_name(self.stem, desc=name)

    def recorded_parts(self) -> list[Part]:
        """Without those of other analyses."""
        stages = ("", RESAMPLE, stage_of_analysis(self.output.analysis))
        record = Record.read(self.output.root, run_unit(self.place, self.stem))
        return [part for part in record.parts if part.stage in stages]


def finished_runs(output: OutputFolder, subjects: Iterable[str] | None = None) -> list[FinishedRun]:
    """Of some subjects (labels without ``sub-``) or of all, in order of their names."""
    check_format(output.root)
    top = output.path
    folders = top.glob("sub-*/") if subjects is None else (top / f"sub-{subject}" for subject in subjects)
    pattern, ending = Output.QUALITY.file_name("sub-*"), Output.QUALITY.file_name("")
    paths = [
        path
        for folder in folders
        for func in ("func", "ses-*/func")
        for path in folder.glob(f"{func}/{pattern}")
    ]
    return [
        FinishedRun(output, path.parent.relative_to(top), path.name.removesuffix(ending), read_quality(path))
        for path in sorted(paths)
    ]
