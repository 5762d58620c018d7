"""The six pose parameters over the run, and enlarged around one volume."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import MM_AND_DEGREE
from hmt_bids.core.motion import SliceMotion, Status
from hmt_bids.report.drawing import AFTER, ALARM, BEFORE, WIDTH_IN, picture

_LABELS = ("right\n(mm)", "forward\n(mm)", "up\n(mm)", "pitch\n(°)", "roll\n(°)", "yaw\n(°)")
_LEAST_RANGE = 0.3  # so that the noise of a still head does not fill the panel and look like motion
_ZOOM_S = 10.0
_MOST_BAND_POINTS = 1500


@picture
def draw_motion(motion: SliceMotion, acquisition: Acquisition, zoom_volume: int, its_number: int) -> Figure:
    """``its_number`` is the zoomed volume's in the file."""
    figure = Figure((WIDTH_IN, 6.0))
    layout = {"left": 0.085, "right": 0.99, "top": 0.9, "bottom": 0.075, "wspace": 0.13, "hspace": 0.16}
    panels = figure.subplots(6, 2, sharex="col", width_ratios=(2.3, 1), gridspec_kw=layout)
    onsets = acquisition.volume_onsets_s
    zoom = np.abs(onsets - onsets[zoom_volume]) <= max(_ZOOM_S / 2, acquisition.repetition_time_s)
    for column, volumes in enumerate((np.ones_like(zoom), zoom)):
        for parameter, axes in enumerate(panels[:, column]):
            _draw_parameter(axes, motion, acquisition, np.flatnonzero(volumes), parameter)
            axes.axvspan(*onsets[zoom_volume] + (0, acquisition.repetition_time_s), color="0.92", zorder=0)
        panels[-1, column].set_xlabel("time (s)")
    for axes, label in zip(panels[:, 0], _LABELS, strict=True):
        axes.set_ylabel(label)
        axes.yaxis.set_label_coords(-0.085, 0.5)
    panels[0, 0].set_title("The whole run")
    panels[0, 1].set_title(f"Around volume {its_number}, which moved most")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="upper center", ncols=5)
    return figure


def _draw_parameter(
    axes: Axes, motion: SliceMotion, acquisition: Acquisition, volumes: np.ndarray, parameter: int
) -> None:
    unit = MM_AND_DEGREE[parameter]
    one_per_excitation = np.ix_(volumes, [group[0] for group in acquisition.groups])
    times = acquisition.slice_times_s[one_per_excitation].ravel()
    failed_volumes = motion.failed_volumes
    failed = np.repeat(failed_volumes[volumes], len(acquisition.groups))
    values = np.where(failed, np.nan, motion.poses[..., parameter][one_per_excitation].ravel() / unit)
    per_volume = motion.volume_level_poses if motion.slice_level else motion.poses[:, 0]
    if per_volume is not None:
        onsets = acquisition.volume_onsets_s[volumes]
        edges = np.append(onsets, onsets[-1] + acquisition.repetition_time_s)
        known = np.where(failed_volumes, np.nan, per_volume[:, parameter])
        steps = known[np.append(volumes, volumes[-1])] / unit
        axes.step(edges, steps, where="post", color=BEFORE, linewidth=1.4, label="one pose per volume")
    if motion.slice_level:
        axes.plot(times, values, color=AFTER, linewidth=0.8, label="one pose per slice")
        flagged = (motion.status[one_per_excitation] == Status.OUTLIER).ravel()
        if flagged.any():
            axes.plot(times[flagged], values[flagged], ".", color=ALARM, markersize=2, label="outlier slice")
    if failed.any():
        style: dict[str, Any] = {
            "transform": axes.get_xaxis_transform(),
            "color": ALARM,
            "alpha": 0.15,
            "lw": 0,
        }
        axes.fill_between(times, 0, 1, where=failed, **style, label="tracking failed")
    # The band may leave the panel: one slice with no signal would otherwise flatten the whole curve.
    low, high = axes.get_ylim()
    margin = max(_LEAST_RANGE - (high - low), 0) / 2
    axes.set_ylim(low - margin, high + margin)
    axes.yaxis.set_major_locator(MaxNLocator(3))
    if motion.sd is not None:
        half_width = 1.96 * motion.sd[..., parameter][one_per_excitation].ravel() / unit
        _draw_band(axes, times, values, half_width, motion.slice_level)


def _draw_band(
    axes: Axes, times: np.ndarray, values: np.ndarray, half_width: np.ndarray, slice_level: bool
) -> None:
    starts = np.arange(0, len(times), -(-len(times) // _MOST_BAND_POINTS))
    low, high = np.fmin.reduceat(values - half_width, starts), np.fmax.reduceat(values + half_width, starts)
    style: dict[str, Any] = {"color": AFTER} if slice_level else {"color": BEFORE, "step": "post"}
    axes.fill_between(times[starts], low, high, **style, alpha=0.25, lw=0, label="95% interval")
