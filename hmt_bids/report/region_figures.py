"""The subjects' effects in an atlas's regions, and the regions' time courses around the events."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hmt_bids.bids.derivatives.names import FIR, Output
from hmt_bids.bids.derivatives.readers import read_table
from hmt_bids.report.drawing import AFTER, NEUTRAL, WIDTH_IN, picture

_MOST_REGIONS, _MOST_CONTRASTS, _MOST_COURSES, _ACROSS = 16, 4, 8, 4
#: Okabe and Ito's.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


def region_figures(folder: Path, entry: dict[str, Any]) -> dict[str, bytes]:
    """Of the group's tables. Of a large atlas, the regions with the largest mean effects are shown."""

    def table(stat: str) -> pd.DataFrame | None:
        path = folder / Output.REGIONS.file_name(
            f"task-{entry['Task']}", entry["Space"], atlas=entry["Label"], stat=stat
        )
        return (
            pd.DataFrame(read_table(path, text={"region", "contrast", "trial_type"}.__contains__))
            if path.exists()
            else None
        )

    effects, courses = table("effect"), table(FIR)
    assert effects is not None
    effects = effects.assign(value=effects.percent_signal_change.fillna(effects.effect)).dropna(
        subset="value"
    )
    if effects.empty:
        return {}
    sizes = effects.groupby(["region", "contrast"]).value.mean().abs().groupby("region").max()
    largest = list(sizes.sort_values(ascending=False, kind="stable").index)
    figures = {"effects": _draw_effects(effects, largest[:_MOST_REGIONS])}
    if courses is not None:
        figures["courses"] = _draw_courses(courses, largest[:_MOST_COURSES])
    return figures


@picture
def _draw_effects(table: pd.DataFrame, regions: list[str]) -> Figure:
    contrasts = list(table.groupby("contrast", sort=False))[:_MOST_CONTRASTS]
    figure = Figure((WIDTH_IN, 1.0 + 0.3 * len(regions)), layout="constrained")
    panels = figure.subplots(1, len(contrasts), sharey=True, squeeze=False)[0]
    for axes, (name, rows) in zip(panels, contrasts, strict=True):
        for place, region in enumerate(regions):
            values = rows.value[rows.region == region]
            beside = 0.5 * (0.618 * np.arange(len(values)) % 1) - 0.25
            axes.plot(values, place + beside, ".", color=NEUTRAL, alpha=0.5, markeredgewidth=0)
            axes.errorbar(values.mean(), place, xerr=values.sem(), fmt="o", color=AFTER, linewidth=2)
        axes.axvline(0, color=NEUTRAL)
        axes.set_title(str(name), parse_math=False)
        axes.set(
            xlabel="signal change (%)" if rows.percent_signal_change.notna().any() else "effect", xmargin=0.05
        )
    panels[0].set_yticks(range(len(regions)), regions, parse_math=False)
    panels[0].invert_yaxis()
    return figure


@picture
def _draw_courses(table: pd.DataFrame, regions: list[str]) -> Figure:
    across, down = min(len(regions), _ACROSS), -(-len(regions) // _ACROSS)
    figure = Figure((WIDTH_IN, 0.7 + 2.1 * down), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    conditions = list(dict.fromkeys(table.trial_type))[: len(_COLOURS)]
    for axes, region in zip(panels, regions, strict=False):
        for colour, name in zip(_COLOURS, conditions, strict=False):
            rows = table[(table.region == region) & (table.trial_type == name)].sort_values("time")
            mean, error = rows.percent_signal_change, rows.standard_error
            axes.plot(rows.time, mean, color=colour, linewidth=1.5)
            axes.fill_between(rows.time, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
        axes.axhline(0, color=NEUTRAL)
        axes.set_title(region, parse_math=False)
    for axes in panels[len(regions) :]:
        axes.set_axis_off()
    legend = figure.legend(
        panels[0].lines[: len(conditions)], conditions, loc="outside upper right", ncols=len(conditions)
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.supxlabel("seconds from the event's onset", fontsize=9)
    figure.supylabel("signal change (%)", fontsize=9)
    return figure
