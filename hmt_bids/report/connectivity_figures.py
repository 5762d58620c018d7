"""Matrices between regions, their connections in the brain, and QC-FC against distance."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmt_bids.report.drawing import AFTER, ALARM, NEUTRAL, WIDTH_IN, picture

_MOST_DOTS, _BINS, _TICKS = 20_000, 10, (-1, -0.5, 0, 0.5, 1)
_MOST_NAMES, _LONGEST_NAME, _MOST_LINES = 50, 28, 300


@picture
def draw_matrix(names: Sequence[str], matrix: np.ndarray) -> Figure:
    figure = Figure((WIDTH_IN, 5.2), layout="compressed")
    square, spread = figure.subplots(1, 2, width_ratios=(1, 0.8))
    colours = colormaps["RdBu_r"].with_extremes(bad=NEUTRAL)
    image = square.imshow(matrix, colours, vmin=-1, vmax=1, interpolation="nearest")
    _name_regions(square, names, _MOST_NAMES // 2)
    figure.colorbar(image, ax=square, label="correlation", shrink=0.7)
    values = matrix[np.triu_indices(len(matrix), 1)]
    spread.hist(values[np.isfinite(values)], 40, range=(-1, 1), color=AFTER)
    spread.set(xlabel="correlation", ylabel="connections", xticks=_TICKS)
    return figure


@picture
def draw_tests(values: np.ndarray, passes: np.ndarray, names: Sequence[str], statistic: str) -> Figure:
    """All values below the diagonal, and above it those that pass. Of many regions, some are named."""
    figure = Figure((WIDTH_IN, 8.0), layout="compressed")
    axes, limit = figure.subplots(), max(np.nanmax(np.abs(values)), 4.0)
    shown = np.where(np.tri(len(names), k=-1, dtype=bool) | passes | np.isnan(values), values, 0)
    colours = colormaps["RdBu_r"].with_extremes(bad=NEUTRAL)
    image = axes.imshow(shown, colours, vmin=-limit, vmax=limit, interpolation="nearest")
    _name_regions(axes, names, _MOST_NAMES)
    figure.colorbar(image, ax=axes, label=statistic, shrink=0.5)
    return figure


def _name_regions(axes: Axes, names: Sequence[str], most: int) -> None:
    places = range(0, len(names), -(-len(names) // most))
    labels = [
        name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}"
        for name in names[:: places.step]
    ]
    axes.set_xticks(places, labels, rotation=90, fontsize=7, parse_math=False)
    axes.set_yticks(places, labels, fontsize=7, parse_math=False)


@picture
def draw_connectome(values: np.ndarray, centres_mm: np.ndarray) -> Figure:
    """The largest of the values that are not 0."""
    from nilearn.plotting import plot_connectome  # slow to import

    sizes = np.abs(values)
    values = np.where(sizes >= np.sort(sizes, axis=None)[-2 * _MOST_LINES :][0], values, 0)
    ends, figure = values.any(axis=0), Figure((WIDTH_IN, 3.4))
    plot_connectome(
        values[np.ix_(ends, ends)],
        centres_mm[ends],
        node_color=NEUTRAL,
        node_size=20,
        edge_cmap="RdBu_r",
        edge_threshold=sizes[sizes > 0].min() / 2,
        edge_kwargs={"linewidth": 1.5},
        display_mode="lyrz",
        figure=figure,
        axes=figure.add_axes((0, 0, 1, 1)),
        colorbar=False,
    )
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
