"""The audit's measures against the runs' motion."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from hmt_bids.audit.estimate import Estimate
from hmt_bids.report.drawing import AFTER, BEFORE, NEUTRAL, WIDTH_IN, picture


@dataclass(frozen=True)
class Panel:
    title: str
    series: dict[str, list[Estimate]]  # one or two, each with an estimate for every run
    ideal: float
    logarithmic: bool = False

    @property
    def has_values(self) -> bool:
        return any(each.is_known for estimates in self.series.values() for each in estimates)


@picture
def draw_runs(motion_mm: Sequence[float], panels: Sequence[Panel]) -> Figure:
    figure = Figure((WIDTH_IN, 2.9), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        _draw_panel(axes, np.array(motion_mm), panel)
    return figure


def _draw_panel(axes: Axes, motion_mm: np.ndarray, panel: Panel) -> None:
    axes.set(
        title=panel.title, xlabel="mean framewise displacement (mm)", xlim=(0, 1.1 * motion_mm.max() + 0.01)
    )
    axes.axhline(panel.ideal, color=NEUTRAL, linestyle=":")
    for (name, estimates), colour, marker in zip(panel.series.items(), (AFTER, BEFORE), "ox", strict=False):
        axes.plot(
            motion_mm, [each.value for each in estimates], marker, color=colour, markersize=5, label=name
        )
        axes.vlines(motion_mm, [each.low for each in estimates], [each.high for each in estimates], colour)
    if panel.logarithmic:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    if len(panel.series) > 1:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, columnspacing=0.8, handletextpad=0)
