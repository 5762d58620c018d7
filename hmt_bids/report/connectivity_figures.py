"""A matrix of correlations between regions, and QC-FC against distance."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from hmt_bids.report.drawing import AFTER, ALARM, NEUTRAL, WIDTH_IN, picture

_MOST_DOTS, _BINS, _TICKS = 20_000, 10, (-1, -0.5, 0, 0.5, 1)


@picture
def draw_matrix(matrix: np.ndarray) -> Figure:
    figure = Figure((WIDTH_IN, 4.6), layout="compressed")
    square, spread = figure.subplots(1, 2, width_ratios=(1, 0.9))
    edges = (0.5, len(matrix) + 0.5)
    colours = colormaps["RdBu_r"].with_extremes(bad=NEUTRAL)
    image = square.imshow(
        matrix, colours, vmin=-1, vmax=1, interpolation="nearest", extent=edges + edges[::-1]
    )
    square.set(xlabel="region", ylabel="region")
    square.locator_params(integer=True)
    figure.colorbar(image, ax=square, label="correlation", shrink=0.7)
    values = matrix[np.triu_indices(len(matrix), 1)]
    spread.hist(values[np.isfinite(values)], 40, range=(-1, 1), color=AFTER)
    spread.set(xlabel="correlation", ylabel="connections", xticks=_TICKS)
    return figure


@picture
def draw_qcfc(distances_mm: np.ndarray, values: np.ndarray) -> Figure:
    figure = Figure((WIDTH_IN, 3.4), layout="constrained")
    spread, scatter = figure.subplots(1, 2, width_ratios=(1, 2))
    spread.hist(values, 40, range=(-1, 1), color=AFTER)
    spread.axvline(0, color=NEUTRAL)
    spread.set(xlabel="QC-FC", ylabel="connections", xticks=_TICKS)
    some = slice(None, None, 1 + len(values) // _MOST_DOTS)
    alpha = float(np.clip(1500 / len(values[some]), 0.08, 0.8))
    scatter.plot(
        distances_mm[some], values[some], ".", color=AFTER, markersize=3, alpha=alpha, markeredgewidth=0
    )
    bins = np.array_split(np.argsort(distances_mm), min(_BINS, len(values)))
    means = [[each[members].mean() for members in bins] for each in (distances_mm, values)]
    scatter.plot(*means, color=ALARM, linewidth=2)
    scatter.axhline(0, color=NEUTRAL)
    scatter.set(xlabel="distance between the regions (mm)", ylabel="QC-FC", ylim=(-1, 1), xmargin=0.02)
    return figure
