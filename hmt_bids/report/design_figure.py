"""The design matrix of a run's GLM."""

import numpy as np
from matplotlib.figure import Figure

from hmt_bids.activation.design import Design
from hmt_bids.activation.regressors import regressors_of
from hmt_bids.report.drawing import WIDTH_IN, picture

_ROW_IN, _MOST_HEIGHT_IN = 0.19, 9.0
_LATIN = 0x180


@picture
def draw_design(design: Design, volumes: np.ndarray) -> Figure:
    """One row for each regressor, on its own scale. ``volumes`` are the numbers of the design's volumes."""
    rows = [each for each in regressors_of(design) if each.kind != "constant"]
    # The page gives the names that the font may lack letters for.
    names = [
        each.long_name[:32] if max(map(ord, each.long_name)) < _LATIN else f"{each.kind} {n}"
        for n, each in enumerate(rows, 1)
    ]
    matrix = np.full((len(rows), volumes[-1] + 1), np.nan)
    matrix[:, volumes] = [each.values / np.abs(each.values).max() for each in rows]
    height_in = min(0.65 + _ROW_IN * len(rows), _MOST_HEIGHT_IN)
    figure = Figure((WIDTH_IN, height_in))
    axes = figure.add_axes((0.21, 0.5 / height_in, 0.78, 1 - 0.6 / height_in))
    axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    step = 1 + int(_ROW_IN * len(rows) / _MOST_HEIGHT_IN)
    axes.set_yticks(range(0, len(rows), step), names[::step], parse_math=False)
    for edge in np.cumsum([len(design.conditions) + len(design.derivatives), len(design.confound_names)]):
        axes.axhline(edge - 0.5, color="white", linewidth=3)
    axes.set_xlabel("volume")
    axes.locator_params(axis="x", integer=True)
    return figure
