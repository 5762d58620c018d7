"""The units of work. Each has one record and one lock, and publishes its files together."""

from collections.abc import Sequence
from dataclasses import dataclass
from glob import escape
from pathlib import Path

from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import (
    ANALYSES_FOLDER,
    COMBINED,
    FIGURES_FOLDER,
    FIXED_EFFECTS,
    GROUP_FOLDER,
    Output,
)

#: What follows a run's own name in that of a derivative.
_AFTER_THE_STEM = ("space-", "desc-", "contrast-", "from-", "design.", "T2starmap.")
_OF_A_SUBJECT = (f"desc-{FIXED_EFFECTS}", f"desc-{COMBINED}")


@dataclass(frozen=True)
class Unit:
    name: str
    patterns: tuple[str, ...] = ()  # by which its files are known, if its record is lost
    but_not: tuple[str, ...] = ()  # in their names

    def files_by_name(self, root: Path) -> list[Path]:
        found = {path for pattern in self.patterns for path in root.glob(pattern) if path.is_file()}
        return sorted(path for path in found if not any(words in path.name for words in self.but_not))


def run_unit(folder: Path, stem: str, echo_stems: Sequence[str] = ()) -> Unit:
    """A run's correction and all its analyses, so that a new correction finds what it outdates."""
    patterns = [
        f"{analysis}{escape(place.as_posix())}/{escape(name)}_{entity}*"
        for analysis in ("", f"{ANALYSES_FOLDER}/*/")
        for place in (folder, Path(folder.parts[0], FIGURES_FOLDER))
        for name in {stem, *echo_stems}
        for entity in _AFTER_THE_STEM
    ]
    return Unit(stem, tuple(patterns), but_not=_OF_A_SUBJECT)


def fixed_effects_unit(output: OutputFolder, subject: str) -> Unit:
    """With the subject's combined matrices."""
    patterns = (f"sub-{subject}/**/*_{desc}*" for desc in _OF_A_SUBJECT)
    return _of_analysis(output, f"sub-{subject}_{FIXED_EFFECTS}", *patterns)


def page_unit(output: OutputFolder, subject: str) -> Unit:
    return _of_analysis(output, f"sub-{subject}_report", Output.REPORT.file_name(f"sub-{subject}"))


def group_unit(output: OutputFolder) -> Unit:
    return _of_analysis(output, GROUP_FOLDER, f"{GROUP_FOLDER}/*", Output.REPORT.file_name(GROUP_FOLDER))


def _of_analysis(output: OutputFolder, name: str, *patterns: str) -> Unit:
    if output.analysis:
        name += f"_analysis-{output.analysis}"
    return Unit(name, tuple((output.prefix / pattern).as_posix() for pattern in patterns))
