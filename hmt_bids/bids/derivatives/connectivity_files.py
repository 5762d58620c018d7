"""Tables of regions, under XCP-D's names: their signals, their coverage and matrices between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from glob import escape
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives import migration
from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.names import Output, sidecar_of, space_of
from hmt_bids.bids.derivatives.readers import read_json, read_table
from hmt_bids.bids.derivatives.records import Inputs, as_sources, digest_of
from hmt_bids.bids.derivatives.writers import Metadata, write_table

NODE, PEARSON = "Node", "pearsoncorrelation"
#: The ``desc`` of the p values of the network-based statistic.
NETWORKS = "nbs"


def write_matrix(path: Path, names: Sequence[str], matrix: np.ndarray, sidecar: Metadata) -> None:
    write_table(path, {NODE: names, **dict(zip(names, matrix, strict=True))}, sidecar)


def read_matrix(path: Path) -> tuple[list[str], np.ndarray]:
    table = read_table(path)
    del table[NODE]
    return list(table), np.array(list(table.values()))


@dataclass(frozen=True)
class StoredMatrix:
    """A run's correlations between the regions of one atlas."""

    run: FinishedRun
    path: Path

    @property
    def space(self) -> str:
        return space_of(self.path.name)

    @property
    def atlas(self) -> str:
        return migration.atlas_of(self.path.name)

    @property
    def details(self) -> dict[str, Any]:
        return read_json(sidecar_of(self.path))

    @property
    def denoising(self) -> dict[str, Any]:
        """For the sidecars of what is pooled from it."""
        return {key: value for key, value in self.details.items() if key in ("DenoisingStrategy", "BandPass")}

    @property
    def names(self) -> list[str]:
        return read_table(self._beside(Output.COVERAGE), text=NODE.__eq__)[NODE].tolist()

    @property
    def centres_mm(self) -> np.ndarray:
        table = read_table(self._beside(Output.COVERAGE))
        return np.column_stack([table[axis] for axis in "xyz"])

    @property
    def atlas_digest(self) -> str:
        """Of the regions' names and centres, which change with nearly any change of the atlas, and of its voxels."""
        return digest_of(self.names, self.centres_mm, self.details.get("AtlasDigest"))[:8]

    def signals(self) -> np.ndarray | None:
        """(volumes, regions), unless their table was removed."""
        path = self._beside(Output.REGION_SIGNALS)
        return np.column_stack(list(read_table(path).values())) if path.exists() else None

    def _beside(self, output: Output) -> Path:
        start = self.path.name.rpartition("_stat-")[0]
        return self.path.with_name(f"{start}_stat-{output.value.rpartition('_stat-')[2]}")


def stored_matrices(run: FinishedRun) -> list[StoredMatrix]:
    paths = run.folder.glob(f"{escape(run.stem)}_space-*_stat-{PEARSON}_relmat.tsv")
    return [StoredMatrix(run, path) for path in sorted(paths)]


def sources_of(stored: Sequence[StoredMatrix]) -> Inputs:
    """For the record of what is made from these matrices."""
    paths = [path for each in stored for path in (each.path, sidecar_of(each.path))]
    return as_sources(stored[0].run.output.root, paths)
