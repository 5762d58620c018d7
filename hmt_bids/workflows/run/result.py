"""The results that a run's files are written from."""

from dataclasses import dataclass
from typing import Literal

from hmt_bids.bids.raw.damage import Damage
from hmt_bids.bids.raw.runs import FieldmapSource, Run
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.notes import Note
from hmt_bids.pipeline.fit import Fitted


@dataclass(frozen=True, eq=False)
class RunResult:
    """One echo of a run, and the fit that all its echoes share."""

    run: Run
    echo: int
    damage: Damage
    fitted: Fitted
    notes: tuple[Note, ...]  # of the fit

    @property
    def acquisition(self) -> Acquisition:
        """Of all stored volumes."""
        return self.run.acquisition.with_slice_times_of(self.fitted.acquisition)

    @property
    def fieldmap(self) -> FieldmapSource | None:
        """If it was applied."""
        return self.run.fieldmap if self.fitted.distortion and not self.fitted.from_t1w else None

    @property
    def distortion_correction(self) -> str | None:
        return self.fieldmap.kind if self.fieldmap else "t1w" if self.fitted.from_t1w else None

    @property
    def level(self) -> Literal["slice", "volume", "none"]:
        if self.fitted.motion.method == "none":
            return "none"
        return "slice" if self.fitted.motion.slice_level else "volume"

    @property
    def dummy_scans(self) -> int:
        """As a number of stored volumes."""
        return self.damage.kept.stored_count(self.fitted.dummy_scans)

    @property
    def warnings(self) -> tuple[Note, ...]:
        return (*self.run.warnings, *self.damage.notes, *self.notes)
