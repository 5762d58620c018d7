"""The maps of finished runs, read back to be combined."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from hmt_bids.activation.contrasts import Contrast, make_labels
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.anatomy.template import STANDARD_SHAPE, Grid
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.names import Output, entities_of, sidecar_of, space_of
from hmt_bids.bids.derivatives.readers import read_json
from hmt_bids.bids.derivatives.records import Inputs, as_sources
from hmt_bids.bids.derivatives.statmaps import Metadata
from hmt_bids.bids.images import read_array, read_grid
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.registration.volumes import resampled


@dataclass(frozen=True, eq=False)
class StoredContrast:
    """A run's maps of one contrast in T1w or a template's space."""

    run: FinishedRun
    contrast: Contrast
    dof: int
    model: Metadata  # the sidecar of the effect
    space: str

    @cached_property
    def grid(self) -> Grid:
        return read_grid(self.path("effect"))

    def path(self, stat: str) -> Path:
        return self.run.path(Output.STATMAP, space=self.space, contrast=self.contrast.label, stat=stat)

    def read(self, grid: Grid | None = None) -> ContrastMaps:
        """In T1w space, runs of other voxel sizes have other grids, and are brought to the given one."""
        effect, variance = read_array(self.path("effect")), read_array(self.path("variance"))
        shape = STANDARD_SHAPE if self.space == STANDARD_SPACE else effect.shape
        if not effect.shape == variance.shape == shape:
            raise BadDataError(
                f"{self.path('effect')} or its variance is not on the grid of {self.space}, {shape}. "
                "Run the participant level again."
            )
        finite = np.isfinite(effect) & np.isfinite(variance)
        maps = np.where(finite, effect, 0), np.where(finite, variance, 0)
        if grid and not _same_grid(grid, self.grid):
            share, *sums = (
                resampled(Volume(each, self.grid[1]), *grid).data for each in (maps[1] > 0, *maps)
            )
            first, second = (
                np.divide(each, share, out=np.zeros_like(share), where=share > 0.5) for each in sums
            )
            maps = first, second
        return ContrastMaps(self.contrast, *maps, self.dof)


def sources_of(stored: Sequence[StoredContrast]) -> Inputs:
    """For the record of what is made from these maps."""
    paths = [item.path(stat) for item in stored for stat in ("effect", "variance")]
    return as_sources(stored[0].run.output.root, paths)


def stored_contrasts(run: FinishedRun, with_t1w: bool = False) -> list[StoredContrast]:
    pattern = run.path(Output.STATMAP, space="*", contrast="*", stat="effect").name
    found = []
    for path in sorted(run.folder.glob(pattern)):
        if (space := space_of(path.name)) == "T1w" and not with_t1w:
            continue
        sidecar = read_json(sidecar_of(path))
        try:
            contrast = Contrast(
                entities_of(path.name)["contrast"], sidecar["Contrast"], sidecar["ContrastWeights"]
            )
            found.append(StoredContrast(run, contrast, sidecar["DegreesOfFreedom"], sidecar, space))
        except KeyError as error:
            raise BadDataError(
                f"{sidecar_of(path)} lacks {error}. Run the participant level again."
            ) from None
    return found


def by_task_and_contrast(
    stored: Sequence[StoredContrast],
) -> list[tuple[str, Contrast, list[StoredContrast]]]:
    """Maps that estimate the same thing in one space. Names decide, as a label depends on the other conditions."""
    tasks: dict[tuple[str, str], dict[str, list[StoredContrast]]] = {}
    for item in stored:
        by_name = tasks.setdefault((item.run.entities["task"], item.space), {})
        by_name.setdefault(item.contrast.name, []).append(item)
    return [
        (task, replace(by_name[name][0].contrast, label=label), by_name[name])
        for (task, _), by_name in sorted(tasks.items())
        for name, label in make_labels(sorted(by_name)).items()
    ]


def describe_pooled(stored: Sequence[StoredContrast]) -> Metadata:
    """What the sidecars of pooled maps must say of their scale: the seed, or else the mean ``EventPeak``."""
    if "Seed" in (model := stored[0].model):
        return {key: model[key] for key in ("Seed", "DenoisingStrategy", "BandPass") if key in model}
    peaks = [item.model.get("EventPeak") for item in stored]
    if not all(peaks):
        return {}
    conditions = stored[0].contrast.weights
    return {"EventPeak": {name: np.mean([each[name] for each in peaks if each]) for name in conditions}}


def _same_grid(first: Grid, second: Grid) -> bool:
    return first[0] == second[0] and np.allclose(first[1], second[1], atol=1e-3)
