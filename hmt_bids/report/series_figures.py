"""The series before and after correction: its worst volume, its tSNR and its carpet plots."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmt_bids.confounds.quality import DVARS_MEDIAN, SignalQuality
from hmt_bids.confounds.table import OUTLIER_FD_MM
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.kept import KeptVolumes
from hmt_bids.report.cuts import (
    AXIAL,
    COLOUR_BAR_IN,
    CORONAL,
    SAGITTAL,
    Box,
    Cuts,
    colour_bar,
    show_gray,
    title,
    white_level,
)
from hmt_bids.report.drawing import AFTER, ALARM, BEFORE, NEUTRAL, WIDTH_IN, picture

_CARPET_ROWS = 300
_DIFFERENCE_RANGE = 0.25  # of the white level


@picture
def draw_volume(raw: np.ndarray, corrected: np.ndarray, boldref: Volume, mask: np.ndarray) -> Figure:
    """One volume before and after correction, each beside its difference from the reference."""
    affine = _without_obliquity(boldref.affine)
    box = Box.around(Volume(mask, affine))
    cuts = Cuts(box, 2 * [box.at(SAGITTAL, 0.4), box.at(CORONAL, 0.52), box.at(AXIAL, 0.65)])
    figure, all_axes = cuts.figure(rows=2)
    reference = cuts.of(Volume(boldref.data, affine), order=0)
    white, half = white_level(reference, cuts.of(Volume(mask, affine))), cuts.edges[3]
    for axes, name, data in zip(all_axes, ("Before", "After"), (raw, corrected), strict=True):
        image = cuts.of(Volume(data, affine), order=0)
        image[:, half:] = (white + (image - reference)[:, half:] / _DIFFERENCE_RANGE) / 2
        show_gray(axes, image, white)
        title(axes, name)
        title(axes, f"{name}, minus the reference image", left=0.5)
    cuts.annotate(all_axes[-1], coordinates=False)
    return figure


@picture
def draw_tsnr(maps: dict[str, np.ndarray], mask: Volume) -> Figure:
    box = Box.around(mask)
    cuts = Cuts(box, box.survey())
    figure, all_axes = cuts.figure(len(maps), COLOUR_BAR_IN)
    limit = max(max(float(np.percentile(each[mask.data], 98)) for each in maps.values()), 1.0)
    for axes, (name, values) in zip(all_axes, maps.items(), strict=True):
        cut = cuts.of(Volume(values, mask.affine), order=0)
        image = axes.imshow(cut, cmap="inferno", vmin=0, vmax=limit, origin="lower", interpolation="nearest")
        title(axes, name)
    cuts.annotate(all_axes[-1])
    colour_bar(figure, image, "tSNR")
    return figure


def _without_obliquity(affine: np.ndarray) -> np.ndarray:
    """An affine under which cuts run along the grid, so that each acquired slice is one straight stripe."""
    upright = np.diag([0.0, 0.0, 0.0, 1.0])
    for axis, (world_axis, sign) in enumerate(nib.io_orientation(affine)):
        upright[int(world_axis), axis] = sign * voxel_sizes(affine)[axis]
    return upright


@dataclass(frozen=True, eq=False)
class CarpetRows:
    voxels: dict[str, np.ndarray]  # (voxels, 3) of each region

    @classmethod
    def within(cls, regions: dict[str, np.ndarray]) -> "CarpetRows":
        return cls(
            {name: _some_voxels(region, _CARPET_ROWS // len(regions)) for name, region in regions.items()}
        )

    def of(self, series: Series) -> np.ndarray:
        """(rows, volumes)"""
        return series.data[tuple(np.concatenate(list(self.voxels.values())).T)]


@picture
def draw_carpets(
    rows: CarpetRows,
    before: np.ndarray,
    series: Series,
    displacements_mm: dict[str, np.ndarray] | None,
    quality: tuple[SignalQuality, SignalQuality],
    kept: KeptVolumes,
    artifact_percent: np.ndarray,
    unrepaired: np.ndarray,
) -> Figure:
    """The same voxels of each region before and after, on one scale, under the traces that explain them.

    ``before`` are the rows of the raw series, and ``series`` is the corrected one.
    """
    figure = Figure((WIDTH_IN, 7.0))
    layout = {"left": 0.075, "right": 0.93, "top": 0.97, "bottom": 0.075, "hspace": 0.3}
    top, middle, left, *carpet_axes = figure.subplots(
        5, sharex=True, height_ratios=(1, 1, 1, 3, 3), gridspec_kw=layout
    )
    if displacements_mm:
        moved = _draw_displacements(top, displacements_mm, kept)
    else:
        moved = np.zeros_like(unrepaired)
        top.set_axis_off()
        top.text(0.5, 0.5, "Motion was not measured", ha="center", color=NEUTRAL, transform=top.transAxes)
    percent = np.where(np.arange(before.shape[1]) > series.dummy_scans, 100 / DVARS_MEDIAN, np.nan)
    dvars = {"before": quality[0].dvars * percent, "after": quality[1].dvars * percent}
    _draw_traces(middle, "DVARS\n(%)", dvars, (BEFORE, AFTER), kept)
    if unrepaired.any():
        left.plot(
            kept.indices[unrepaired],
            artifact_percent[unrepaired],
            ".",
            color=ALARM,
            zorder=3,
            label="unrepaired",
        )
    left.set_ylim(0, np.nanmax([1.0, *artifact_percent]))
    _draw_traces(left, "artefact\n(%)", {"left after correction": artifact_percent}, (AFTER, AFTER), kept)

    carpets = [_percent_change(each, series.dummy_scans) for each in (before, rows.of(series))]
    limit = max(float(np.percentile(np.abs(carpets[0][:, series.dummy_scans :]), 95)), 0.1)
    edges = np.cumsum([0, *map(len, rows.voxels.values())])
    for axes, name, carpet in zip(carpet_axes, ("Before", "After"), carpets, strict=True):
        image = axes.imshow(
            kept.restore_with(carpet.T, np.nan).T,
            cmap="gray",
            vmin=-limit,
            vmax=limit,
            aspect="auto",
            interpolation="nearest",
        )
        axes.set_title(name, pad=3)
        axes.set_yticks((edges[1:] + edges[:-1]) / 2, list(rows.voxels), rotation=90, va="center")
        axes.tick_params(axis="y", length=0)
        for edge in edges[1:-1]:
            axes.axhline(edge - 0.5, color="white", linewidth=1.5)
    for axes, marked, colour in zip(carpet_axes, (moved, unrepaired), (BEFORE, ALARM), strict=True):
        spans = [(volume - 0.5, 1) for volume in kept.indices[marked]]
        axes.broken_barh(
            spans, (0.95, 0.05), color=colour, linewidth=0.3, transform=axes.get_xaxis_transform()
        )
    carpet_axes[-1].set_xlabel("volume")
    carpet_axes[-1].locator_params(axis="x", integer=True)
    figure.colorbar(image, figure.add_axes((0.94, 0.2, 0.008, 0.35)), label="change of signal (%)")
    return figure


def _draw_displacements(axes: Axes, displacements_mm: dict[str, np.ndarray], kept: KeptVolumes) -> np.ndarray:
    """Returns which volumes censoring would drop."""
    axes.axhline(OUTLIER_FD_MM, color=NEUTRAL, linestyle="--", linewidth=0.6)
    if (moved := displacements_mm["framewise"] > OUTLIER_FD_MM).any():
        label = f"censoring at {OUTLIER_FD_MM} mm would drop"
        axes.plot(
            kept.indices[moved],
            displacements_mm["framewise"][moved],
            ".",
            color=BEFORE,
            zorder=3,
            label=label,
        )
    _draw_traces(axes, "displacement\n(mm)", displacements_mm, (NEUTRAL, AFTER), kept)
    return moved


def _draw_traces(
    axes: Axes, label: str, traces: dict[str, np.ndarray], colours: tuple[str, str], kept: KeptVolumes
) -> None:
    for (name, trace), colour in zip(traces.items(), colours, strict=False):
        axes.plot(kept.restore_with(trace, np.nan), color=colour, label=name, linewidth=1.1)
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    axes.set_ylabel(label)
    axes.legend(loc="upper right", ncols=4, borderaxespad=0, borderpad=0, bbox_to_anchor=(1, 1.15))


def _some_voxels(region: np.ndarray, count: int) -> np.ndarray:
    """Indices (voxels, 3) spread over the region, slice after slice, so that a slice's artefact is a band."""
    voxels = np.argwhere(region.T)[:, ::-1]
    return voxels[np.linspace(0, len(voxels) - 1, min(count, len(voxels))).astype(int)]


def _percent_change(signals: np.ndarray, dummy_scans: int) -> np.ndarray:
    """Signals (voxels, volumes) less their linear drift, which would otherwise fill the scale."""
    time = np.linspace(-1, 1, signals.shape[1])
    means, slopes = np.polynomial.polynomial.polyfit(time[dummy_scans:], signals.T[dummy_scans:], 1)
    return 100 * (signals - means[:, None] - np.outer(slopes, time)) / (np.median(np.abs(means)) or 1.0)
