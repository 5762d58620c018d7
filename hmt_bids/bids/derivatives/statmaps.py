"""Statistical maps as files: one way to write a contrast at every level, and to read it back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.activation.contrasts import Contrast, make_labels
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.activation.thresholds import CORRECTED_ALPHA, Thresholds, cluster_table
from hmt_bids.anatomy.template import STANDARD_AFFINE, STANDARD_SHAPE, Grid
from hmt_bids.bids.derivatives.dataset import FinishedRun, read_json
from hmt_bids.bids.derivatives.names import Output, entities_of, sidecar_of, space_of
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_table, write_volume
from hmt_bids.bids.images import read_array, read_grid
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import STANDARD_SPACE

Metadata = dict[str, Any]

_STATISTICS = {
    "effect": {
        "Description": (
            "The contrast's estimate, in percent of the voxel's mean signal, for a sustained block. One "
            "event's peak is this times EventPeak"
        ),
        "Units": "%",
    },
    "variance": {"Description": "The variance of the contrast's estimate", "Units": "%^2"},
    "t": {"Description": "The estimate over its standard error"},
    "z": {"Description": "The normal deviate with the same tail area as t"},
}

_CLUSTER_COLUMNS = {
    "cluster": {"Description": "Voxels of one sign that share faces, numbered by the height of their peak"},
    **{axis: {"Description": f"The peak's {axis} coordinate", "Units": "mm"} for axis in "xyz"},
    "peak_z": {"Description": "The z value at the peak"},
    "voxels": {"Description": "The number of voxels"},
    "volume_mm3": {"Description": "The cluster's size", "Units": "mm^3"},
    "peak_effect": {"Description": "The contrast's estimate at the peak", "Units": "%"},
    "peak_p_fwe": {"Description": "The peak's two-sided p value, corrected for the family of all voxels"},
    "cluster_p_fwe": {
        "Description": "The p value of the cluster's mass, corrected for the family of clusters"
    },
}


@dataclass(frozen=True, eq=False)
class MapWriter:
    """Writes the files of one contrast in one space, by default the standard one."""

    stage: Stage
    stem: str
    maps: ContrastMaps
    metadata: Metadata  # for every sidecar
    space: str = STANDARD_SPACE
    affine: np.ndarray = field(default_factory=STANDARD_AFFINE.copy)
    save: Callable[[Path, np.ndarray, Metadata], None] | None = (
        None  # for a grid that is stored in another order
    )
    term: str = ""  # the label of a covariate, whose maps these are

    def write(self, stat: str, desc: str | None, data: np.ndarray, details: Metadata) -> None:
        path, sidecar = self._path(Output.STATMAP, stat=stat, desc=desc), self._sidecar(details)
        if self.save:
            self.save(path, data, sidecar)
        else:
            write_volume(path, Volume(data, self.affine), sidecar, self.space)

    def write_estimates(self, desc: str | None = None) -> None:
        for stat, details in _STATISTICS.items():
            self.write(stat, desc, getattr(self.maps, stat), {**details, "DegreesOfFreedom": self.maps.dof})
        if self.maps.voxel_dof is not None:
            self.write(
                "dof", desc, self.maps.voxel_dof, {"Description": "The degrees of freedom of t in each voxel"}
            )

    def write_clusters(
        self, passes: np.ndarray, details: Metadata, p_values: dict[str, np.ndarray], level: str = ""
    ) -> int:
        """Write the z map where it passes a threshold, and its cluster table. Returns the table's length."""
        z = np.where(passes, self.maps.z, 0)
        details = details | {"PassingFraction": np.count_nonzero(z) / max(int(self.maps.tested.sum()), 1)}
        self.write("z", f"{level}Thresholded" if level else "thresholded", z, details)
        table = cluster_table(z, self.affine, {"peak_effect": self.maps.effect, **p_values})
        sidecar = self._sidecar(details) | {name: _CLUSTER_COLUMNS[name] for name in table}
        write_table(self._path(Output.CLUSTERS, desc=level or None), table, sidecar)
        return len(table["cluster"])

    def write_fdr_clusters(self, thresholds: Thresholds, level: str = "") -> None:
        details = {
            "Description": f"Voxels that pass a false discovery rate of {CORRECTED_ALPHA}, two-sided",
            "Correction": "FDR",
            "Alpha": CORRECTED_ALPHA,
            "Threshold": thresholds.fdr,
            "BonferroniThreshold": thresholds.bonferroni,
            "NumberOfTests": thresholds.n_tests,
        }
        p_values = {"peak_p_fwe": thresholds.bonferroni_p(self.maps.z)}
        self.write_clusters(np.abs(self.maps.z) >= thresholds.fdr, details, p_values, level)

    def _path(self, output: Output, **fields: Any) -> Path:
        contrast = self.maps.contrast.label + f"_term-{self.term}" * bool(self.term)
        return self.stage.path(output, stem=self.stem, space=self.space, contrast=contrast, **fields)

    def _sidecar(self, details: Metadata) -> Metadata:
        contrast = self.maps.contrast
        return {**details, "Contrast": contrast.name, "ContrastWeights": contrast.weights, **self.metadata}


@dataclass(frozen=True, eq=False)
class StoredContrast:
    """A run's maps of one contrast in a template's space."""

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

    def read(self) -> ContrastMaps:
        effect, variance = read_array(self.path("effect")), read_array(self.path("variance"))
        shape = STANDARD_SHAPE if self.space == STANDARD_SPACE else effect.shape
        if not effect.shape == variance.shape == shape:
            raise BadDataError(
                f"{self.path('effect')} or its variance is not on the grid of {self.space}, {shape}. "
                "Run the participant level again."
            )
        finite = np.isfinite(effect) & np.isfinite(variance)
        return ContrastMaps(
            self.contrast, np.where(finite, effect, 0), np.where(finite, variance, 0), self.dof
        )


def stored_contrasts(run: FinishedRun) -> list[StoredContrast]:
    pattern = run.path(Output.STATMAP, space="*", contrast="*", stat="effect").name
    found = []
    for path in sorted(run.folder.glob(pattern)):
        if (space := space_of(path.name)) == "T1w":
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


def conflict(stored: Sequence[StoredContrast]) -> str | None:
    """Why maps of one name cannot be combined, if they cannot."""
    first = stored[0]
    for other in stored:
        if other.grid[0] != first.grid[0] or not np.allclose(other.grid[1], first.grid[1], atol=1e-3):
            return (
                f"{other.run.stem} and {first.run.stem} have different grids in {first.space}. Run the participant "
                "level for both with the same TemplateFlow folder."
            )
        if other.contrast.weights != first.contrast.weights:
            return (
                f"Contrast {first.contrast.name!r} has other weights in {other.run.stem} than in "
                f"{first.run.stem}. Run the participant level for both with the same --contrast."
            )
    return None
