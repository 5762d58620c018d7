"""The output folder as one command sees it."""

import time
import uuid
from dataclasses import dataclass, field, replace
from pathlib import Path

from hmt_bids.bids.derivatives.names import ANALYSES_FOLDER, DIGESTS_FOLDER, SUPERSEDED_FOLDER


def _moment() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}_{uuid.uuid4().hex[:6]}"


@dataclass(frozen=True)
class OutputFolder:
    """Corrections lie in ``root``, and so does the analysis without a name."""

    root: Path
    analysis: str | None = None
    command: str | None = None  # for the records
    began: str = field(default_factory=_moment)

    @property
    def prefix(self) -> Path:
        """From the root to the analysis."""
        return Path(ANALYSES_FOLDER, self.analysis) if self.analysis else Path()

    @property
    def path(self) -> Path:
        """Of the analysis."""
        return self.root / self.prefix

    @property
    def superseded(self) -> Path:
        """Where this command sets results aside."""
        return self.root / SUPERSEDED_FOLDER / self.began

    @property
    def digests(self) -> Path:
        """Where those of raw files are remembered."""
        return self.root / DIGESTS_FOLDER

    @property
    def unnamed(self) -> "OutputFolder":
        return replace(self, analysis=None)

    def every_analysis(self) -> list["OutputFolder"]:
        folders = sorted((self.root / ANALYSES_FOLDER).glob("*/"))
        return [self.unnamed, *(replace(self, analysis=folder.name) for folder in folders)]
