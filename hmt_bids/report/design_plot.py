"""A run's design matrix, as one labelled line for each regressor."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hmt_bids.bids.derivatives.dataset import read_json, read_table
from hmt_bids.bids.derivatives.names import sidecar_of

_MOST_LINES, _MOST_POINTS = 40, 500


@dataclass(frozen=True)
class DesignPlot:
    lines: list[tuple[str, str, str]]  # a name, a kind, and an SVG path within 0 ... ``width`` by 0 ... 40
    width: int
    others: int  # regressors that are not drawn
    file_name: str


def design_plot(path: Path) -> DesignPlot:
    table, sidecar = read_table(path), read_json(sidecar_of(path))
    drawn = [name for name in table if sidecar[name]["Kind"] not in ("drift", "constant")][:_MOST_LINES]
    lines, width = [], min(len(table[drawn[0]]), _MOST_POINTS)
    for name in drawn:
        values = np.array([each[np.abs(each).argmax()] for each in np.array_split(table[name], width)])
        heights = np.rint(38 - 36 * (values - values.min()) / (np.ptp(values) or 1)).astype(int)
        steps = " ".join(f"1 {step}" for step in np.diff(heights))
        lines.append((sidecar[name]["LongName"], sidecar[name]["Kind"], f"m0 {heights[0]} {steps}"))
    return DesignPlot(lines, width - 1, len(table) - len(drawn), path.name)
