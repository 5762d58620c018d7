"""A run whose files have all been checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hmt_bids.activation.events import Events
from hmt_bids.bids.headers import Storage
from hmt_bids.bids.raw.timing import Sidecar
from hmt_bids.bids.templateflow import TemplateFiles
from hmt_bids.core.acquisition import Acquisition, PhaseEncoding
from hmt_bids.core.notes import Note
from hmt_bids.core.settings import STANDARD_SPACE

if TYPE_CHECKING:
    from hmt_bids.connectivity.seeds import Seed

#: Of several echoes, the one nearest this time has about the best BOLD contrast at usual field strengths.
BEST_ECHO_TIME_S = 0.030


@dataclass(frozen=True)
class FieldmapSource:
    """The files of ``FieldmapScans``, which describes the fields."""

    kind: str
    images: tuple[Path, ...]
    encodings: tuple[PhaseEncoding, ...] = ()  # along the images' axes nearest to RAS
    same_contrast: bool = True
    hz_per_unit: float = 1.0
    alternatives: int = 0  # how many other field maps the run is linked to
    other_shim: bool = False


@dataclass(frozen=True)
class AtlasFiles:
    name: str
    image: Path
    table: Path | None  # of names
    template: TemplateFiles | None  # None is the bundled one

    @property
    def space(self) -> str:
        return self.template.space if self.template else STANDARD_SPACE

    def digest(self, of_file: Callable[[Path], str | None]) -> str:
        return " ".join([self.space, *(str(of_file(path)) for path in (self.image, self.table) if path)])


@dataclass(frozen=True)
class T1wMasks:
    lesion: Path | None = None
    brain: Path | None = None
    to_merged: Path | None = (
        None  # sMRIPrep's transform, where the brain mask is of the mean of several T1w images
    )


@dataclass(frozen=True, eq=False)
class Run:
    bids_dir: Path
    bolds: tuple[Path, ...]  # one per echo, the shortest echo time first
    stems: tuple[str, ...]  # each echo's name up to _bold
    stem: str  # the run's name: where there are several echoes, without _echo-N
    subject: str
    session: str | None
    task: str
    sidecars: tuple[dict[str, Any], ...]  # each echo's merged metadata
    storage: Storage
    acquisition: Acquisition  # with its slices in canonical order
    events: Events | None
    t1w: Path | None
    masks: T1wMasks = field(default_factory=T1wMasks)
    fieldmap: FieldmapSource | None = None
    anatomy: str | None = None  # the stem of the T1w's derivatives, once it is settled
    warnings: tuple[Note, ...] = ()  # that concern the correction
    analysis_warnings: tuple[Note, ...] = ()
    templates: tuple[TemplateFiles, ...] = ()  # of --output-spaces and the atlases, besides the bundled one
    atlases: tuple[AtlasFiles, ...] = ()
    seeds: tuple["Seed", ...] = ()
    is_included: bool = False  # by --include
    has_requested_task: bool = (
        False  # some --contrast suits a run of its task, so it gets no default contrasts
    )

    @property
    def folder(self) -> Path:
        """``sub-X/[ses-Y/]func``"""
        return self.bolds[0].parent.relative_to(self.bids_dir)

    @property
    def all_warnings(self) -> tuple[Note, ...]:
        return (*self.warnings, *self.analysis_warnings)

    @property
    def metadata(self) -> dict[str, Any]:
        return self.sidecars[0]

    @property
    def echoes_by_contrast(self) -> list[int]:
        """The one to track comes first."""

        def distance_s(echo: int) -> float:
            time = self.sidecars[echo].get("EchoTime")
            return abs(time - BEST_ECHO_TIME_S) if isinstance(time, float) else math.inf

        return sorted(range(len(self.bolds)), key=distance_s)

    @property
    def echo_times_s(self) -> np.ndarray | None:
        """If there are echoes to combine, each with a time of its own."""
        times = [self.sidecar(echo).hint("EchoTime") for echo in range(len(self.bolds))]
        return np.array(times) if all(times) and len(set(times)) == len(times) > 1 else None

    @property
    def analysed_stem(self) -> str:
        """Of the series that confounds, maps and connectivity come from."""
        return self.stems[self.echoes_by_contrast[0]] if self.echo_times_s is None else self.stem

    def sidecar(self, echo: int) -> Sidecar:
        return Sidecar(self.bolds[echo], self.sidecars[echo])
