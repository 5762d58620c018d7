"""Tables of regions, under XCP-D's names: their signals, their coverage and matrices between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives.finished import FinishedRun
from hmt_bids.bids.derivatives.names import Output, entities_of, sidecar_of, space_of
from hmt_bids.bids.derivatives.readers import read_json, read_table
from hmt_bids.bids.derivatives.writers import Metadata, write_table

NODE, PEARSON = "Node", "pearsoncorrelation"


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
    space: str
    atlas: str

    @property
    def path(self) -> Path:
        return self.run.path(Output.RELATIONS, space=self.space, atlas=self.atlas, stat=PEARSON)

    @property
    def details(self) -> dict[str, Any]:
        return read_json(sidecar_of(self.path))

    @property
    def centres_mm(self) -> np.ndarray:
        table = read_table(self.run.path(Output.COVERAGE, space=self.space, atlas=self.atlas))
        return np.column_stack([table[axis] for axis in "xyz"])


def stored_matrices(run: FinishedRun) -> list[StoredMatrix]:
    paths = sorted(run.folder.glob(Output.RELATIONS.file_name(run.stem, "*", atlas="*", stat=PEARSON)))
    return [StoredMatrix(run, space_of(path.name), entities_of(path.name)["seg"]) for path in paths]
