"""Statistical maps as files: one way to write a contrast at every level."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.activation.clusters import MOST_PEAKS, PEAKS_APART_MM, cluster_tables
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.maps import ContrastMaps, FMaps
from hmt_bids.activation.thresholds import CORRECTED_ALPHA, Thresholds
from hmt_bids.anatomy.template import STANDARD_AFFINE
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.publication import Draft
from hmt_bids.bids.derivatives.writers import write_table, write_volume
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import STANDARD_SPACE

Metadata = dict[str, Any]

_STATISTICS = {
    "effect": {
        "Description": (
            "The contrast's estimate, in percent of the voxel's mean signal, for a sustained block. Times "
            "PercentSignalChangeFactor, it is the peak response to one of the study's own events"
        ),
        "Units": "%",
    },
    "variance": {"Description": "The variance of the contrast's estimate", "Units": "%^2"},
    "t": {"Description": "The estimate over its standard error"},
    "z": {"Description": "The normal deviate with the same tail area as t"},
}

#: What differs for the maps of a seed.
_OF_A_SEED = {
    "effect": {"Description": "The correlation with the seed, as Fisher's z"},
    "variance": {"Description": "The variance of Fisher's z"},
    "peak_effect": {"Description": "Fisher's z at the peak"},
}

_CLUSTER_COLUMNS = {
    "cluster": {"Description": "Voxels of one sign that share faces, numbered by the height of their peak"},
    **{axis: {"Description": f"The peak's {axis} coordinate", "Units": "mm"} for axis in "xyz"},
    "peak": {
        "Description": f"From 1, by height: up to {MOST_PEAKS} of a cluster, {PEAKS_APART_MM:g} mm apart"
    },
    "peak_F": {"Description": "The F value at the peak"},
    "peak_z": {"Description": "The z value at the peak"},
    "voxels": {"Description": "The number of voxels"},
    "volume_mm3": {"Description": "The cluster's size", "Units": "mm^3"},
    "percent_signal_change": {"Description": "At the peak, for one of the study's own events", "Units": "%"},
    "peak_effect": {"Description": "The effect map's value at the peak, for a sustained block", "Units": "%"},
    "peak_p_fwe": {"Description": "The peak's two-sided p value, corrected for the family of all voxels"},
    "cluster_p_fwe": {
        "Description": "The p value of the cluster's mass, corrected for the family of clusters"
    },
}
_REGION_COLUMN = {"Description": "The atlas's region at the peak, or else the nearest within 5 mm"}


def signal_change_factor(contrast: Contrast, metadata: Metadata) -> float | None:
    """From an effect to the percent signal change of the study's own events, if their ``EventPeak`` is known.

    A block's response overshoots before it levels off, and counts with the level.
    """
    if not (peaks := metadata.get("EventPeak")):
        return None
    heights = [min(peaks[name], 1.0) for name in contrast.weights]
    return float(np.average(heights, weights=np.abs(list(contrast.weights.values()))))


@dataclass(frozen=True, eq=False)
class MapWriter:
    """Writes the files of one contrast in one space, by default the standard one."""

    draft: Draft
    stem: str
    maps: ContrastMaps | FMaps
    metadata: Metadata  # for every sidecar
    space: str = STANDARD_SPACE
    affine: np.ndarray = field(default_factory=STANDARD_AFFINE.copy)
    save: Callable[[Path, np.ndarray, Metadata], None] | None = (
        None  # for a grid that is stored in another order
    )
    entities: str = ""  # that follow the contrast's in a name
    least_cluster_mm3: float = 0.0  # in the tables
    regions: Callable[[np.ndarray], dict[str, list[str | None]]] = lambda _points: {}  # by atlas, their names

    def write(self, stat: str, desc: str | None, data: np.ndarray, details: Metadata) -> None:
        path, sidecar = self._path(Output.STATMAP, stat=stat, desc=desc), self._sidecar(details)
        if self.save:
            self.save(path, data, sidecar)
        else:
            write_volume(path, Volume(data, self.affine), sidecar, self.space)

    def write_estimates(self, desc: str | None = None) -> None:
        if isinstance(self.maps, FMaps):
            dof = {"DegreesOfFreedom": self.maps.dof}
            self.write(
                "F", desc, self.maps.f, {"Description": "The F of all the covariate's terms together", **dof}
            )
            self.write(
                "z", desc, self.maps.z, {"Description": "The |z| whose two-sided p value is F's", **dof}
            )
            return
        for stat in _STATISTICS:
            details = self._described(_STATISTICS)[stat]
            self.write(stat, desc, getattr(self.maps, stat), {**details, "DegreesOfFreedom": self.maps.dof})
        if self.maps.voxel_dof is not None:
            self.write(
                "dof", desc, self.maps.voxel_dof, {"Description": "The degrees of freedom of t in each voxel"}
            )

    def write_clusters(
        self, passes: np.ndarray, details: Metadata, p_values: dict[str, np.ndarray], level: str = ""
    ) -> int:
        """Write the z map where it passes a threshold, and its tables. Returns the number of clusters."""
        z = np.where(passes, self.maps.z, 0)
        details = details | {"PassingFraction": np.count_nonzero(z) / max(int(self.maps.tested.sum()), 1)}
        self.write("z", f"{level}Thresholded" if level else "thresholded", z, details)
        estimate = self._estimates()
        clusters, peaks, small = cluster_tables(z, self.affine, estimate | p_values, self.least_cluster_mm3)
        sidecar = self._sidecar(details) | {
            "MinimumClusterVolume": self.least_cluster_mm3,
            "SmallerClusters": small,
        }
        for output, table in ((Output.CLUSTERS, clusters), (Output.PEAKS, peaks)):
            found = self.regions(np.column_stack([table[axis] for axis in "xyz"]))
            names = {f"region_{atlas}": values for atlas, values in found.items()}
            columns = {name: self._described(_CLUSTER_COLUMNS)[name] for name in table} | dict.fromkeys(
                names, _REGION_COLUMN
            )
            write_table(self._path(output, desc=level or None), {**table, **names}, sidecar | columns)
        return len(clusters["cluster"])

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
        contrast = self.maps.contrast.label + self.entities
        return self.draft.path(output, stem=self.stem, space=self.space, contrast=contrast, **fields)

    def _described(self, usual: dict[str, dict[str, str]]) -> dict[str, dict[str, str]]:
        return usual | _OF_A_SEED if "Seed" in self.metadata else usual

    def _estimates(self) -> dict[str, np.ndarray]:
        """For the tables."""
        if isinstance(self.maps, FMaps):
            return {"peak_F": self.maps.f}
        factor = signal_change_factor(self.maps.contrast, self.metadata)
        in_percent = {"percent_signal_change": factor * self.maps.effect} if factor else {}
        return {"peak_effect": self.maps.effect} | in_percent

    def _sidecar(self, details: Metadata) -> Metadata:
        contrast = self.maps.contrast
        sidecar = {**details, "Contrast": contrast.name, "ContrastWeights": contrast.weights, **self.metadata}
        if factor := signal_change_factor(contrast, self.metadata):
            sidecar["PercentSignalChangeFactor"] = factor
        return sidecar
