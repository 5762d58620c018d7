"""The results that a run's files are written from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives.grids import OutputGrid
from hmt_bids.bids.raw.damage import Damage
from hmt_bids.bids.raw.runs import Run
from hmt_bids.confounds.quality import SignalQuality, signal_quality
from hmt_bids.confounds.table import Confounds
from hmt_bids.images import Series, Volume
from hmt_bids.motion import SliceMotion
from hmt_bids.reconstruction.correction import Correction
from hmt_bids.registration.masks import epi_brain_mask
from hmt_bids.settings import Settings


@dataclass(frozen=True, eq=False)
class CorrectedRun:
    """One echo of a run, with its motion undone. What is costly is computed when it is first needed."""

    run: Run
    echo: int
    settings: Settings
    damage: Damage
    motion: SliceMotion
    correction: Correction

    @cached_property
    def mask(self) -> Volume:
        return Volume(epi_brain_mask(self.correction.boldref), self.correction.boldref.affine)

    @property
    def series(self) -> Series:
        """The corrected series, on the boldref's grid. It takes the raw one's place in memory.

        Whatever is read from the raw slices must therefore be read before.
        """
        return self._replaced[0]

    @cached_property
    def quality(self) -> tuple[SignalQuality, SignalQuality]:
        """Before and after correction."""
        series, before = self._replaced
        return before, signal_quality(series.data, self.mask.data, series.dummy_scans)

    @cached_property
    def _replaced(self) -> tuple[Series, SignalQuality]:
        raw = self.correction.raw
        before = signal_quality(raw.data, self.mask.data, raw.dummy_scans)
        return replace(raw, data=self.correction.native(in_place=True)), before

    @property
    def level(self) -> str:
        if self.motion.method == "none":
            return "none"
        return "slice" if self.motion.slice_level else "volume"

    @property
    def dummy_scans(self) -> int:
        """As a number of stored volumes."""
        return self.damage.kept.up_to(self.correction.dummy_scans)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.run.warnings, *self.damage.notes, *self.motion.notes)


@dataclass(frozen=True, eq=False)
class Analysis:
    """What is worked out from the corrected series."""

    grids: list[OutputGrid]  # the native one first
    confounds: Confounds
    t1w_from_boldref: np.ndarray | None
    metrics: dict[str, Any] = field(default_factory=dict)  # for the quality file
    notes: tuple[str, ...] = ()
