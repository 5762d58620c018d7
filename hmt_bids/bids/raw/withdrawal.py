"""Whether a run was taken out of its study, or its raw files are merely not at hand."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hmt_bids.bids.raw.discovery import files_of, is_in_bidsignore, stem_of
from hmt_bids.bids.raw.participants import listed_subjects

_BOLD = "sub-*_bold.nii*"


@dataclass(frozen=True)
class RawStudy:
    """A link without content counts as a file, so a DataLad clone needs to fetch nothing."""

    root: Path

    def withdrawal(self, bolds: Sequence[Path]) -> str | None:
        """How it shows that a run was withdrawn. Its images are given by their paths from the root."""
        if any(is_in_bidsignore(self.root, path) for path in bolds):
            return "it is listed in .bidsignore"
        folder = self.root / bolds[0].parts[0]
        present = {stem_of(path) for path in files_of(folder, "func") if path.match(_BOLD)}
        if present & set(map(stem_of, bolds)):
            return None
        if present or (self._has_runs and self._has_anatomy(folder)):
            return "its raw image has been removed or renamed"
        if self._listed:
            is_listed = folder.name.removeprefix("sub-") in self._listed
            return None if is_listed else f"{folder.name} has neither raw runs nor a row in participants.tsv"
        return (
            f"the folder {folder.name} has been removed" if self._has_runs and not folder.is_dir() else None
        )

    def lacks_folder(self, subject: str) -> bool:
        """Although other subjects' runs are at hand."""
        return not (self.root / f"sub-{subject}").is_dir() and self._has_runs

    @cached_property
    def _has_runs(self) -> bool:
        subjects = self.root.glob("sub-*/")
        return any(path.match(_BOLD) for folder in subjects for path in files_of(folder, "func"))

    @cached_property
    def _listed(self) -> set[str]:
        return listed_subjects(self.root)

    @staticmethod
    def _has_anatomy(folder: Path) -> bool:
        return any(".nii" in path.suffixes for path in files_of(folder, "anat"))
