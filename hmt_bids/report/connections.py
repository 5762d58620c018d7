"""A group's test of connections, as its page shows it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives.connectivity_files import read_matrix
from hmt_bids.bids.derivatives.names import Output, sidecar_of
from hmt_bids.bids.derivatives.readers import read_json, read_table
from hmt_bids.report.connectivity_figures import draw_connectome, draw_tests

_ROWS_SHOWN = 10


@dataclass(frozen=True)
class ConnectionsView:
    entry: dict[str, Any]  # in the summary
    details: dict[str, Any]  # the sidecar of the table
    table_name: str
    rows: list[dict[str, Any]]  # the strongest of those that pass
    n_rows: int
    matrix: bytes
    connectome: bytes | None


def connections_view(
    folder: Path, stem: str, space: str, entry: dict[str, Any], centres_mm: np.ndarray
) -> ConnectionsView:
    path = folder / Output.CONNECTIONS.file_name(stem, space, atlas=entry["Label"])
    table = read_table(path, text=lambda name: name.startswith("region_"))
    stat = "F" if "F" in table else "t"
    names, values = read_matrix(
        folder / Output.RELATIONS.file_name(stem, space, atlas=entry["Label"], stat=stat)
    )
    numbers = {name: number for number, name in enumerate(names)}
    ends = np.array([[numbers[name] for name in table[column]] for column in ("region_1", "region_2")], int)
    passes = np.zeros(values.shape, bool)
    passes[*ends] = passes[*ends[::-1]] = True
    rows = [
        dict(zip(table, row, strict=True))
        for row in zip(*(each[:_ROWS_SHOWN] for each in table.values()), strict=True)
    ]
    connectome = draw_connectome(np.where(passes, values, 0), centres_mm) if passes.any() else None
    matrix = draw_tests(values, passes, names, stat)
    return ConnectionsView(
        entry, read_json(sidecar_of(path)), path.name, rows, ends.shape[1], matrix, connectome
    )
