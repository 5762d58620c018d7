"""A row of plane cuts through the head, as one picture on which any volume can be laid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import sample
from hmt_bids.report.drawing import WIDTH_IN

SAGITTAL, CORONAL, AXIAL = 0, 1, 2
RED, BLUE, YELLOW = "#ff3b2f", "#008cff", "#ffe14d"  # of outlines
COLOUR_BAR_IN = 0.42  # the footer that holds one
_MARGIN = 1.18
_PIXELS_HIGH = 220
_MOST_POINTS = 50_000
_GROUND = {"facecolor": "black", "linewidth": 0, "pad": 1.5}


@dataclass(frozen=True, eq=False)
class Box:
    """How a brain is spread along the world's axes."""

    points: np.ndarray  # (n, 3)

    @classmethod
    def around(cls, mask: Volume) -> "Box":
        inside = np.flatnonzero(mask.data.T > 0)  # in storage order, which is several times faster
        voxels = np.transpose(
            np.unravel_index(inside[:: 1 + len(inside) // _MOST_POINTS], mask.data.shape, "F")
        )
        return cls(transform(mask.affine, voxels if len(voxels) else np.array([(0, 0, 0), mask.data.shape])))

    def at(self, axis: int, share: float) -> tuple[int, float]:
        """The plane with a share of the brain below it, which a mask that takes in some neck hardly moves."""
        return axis, round(np.quantile(self.points[:, axis], share))

    def survey(self) -> list[tuple[int, float]]:
        axial = [self.at(AXIAL, share) for share in (0.22, 0.55, 0.85)]
        return [self.at(SAGITTAL, 0.4), self.at(CORONAL, 0.52), *axial]


class Cuts:
    """Planes ``(axis, position in mm)`` side by side, with the subject's left on the left."""

    def __init__(self, box: Box, planes: Sequence[tuple[int, float]]) -> None:
        self.planes = planes
        low, high = box.points.min(axis=0), box.points.max(axis=0)
        centre, size = (low + high) / 2, _MARGIN * np.maximum(high - low, 20.0)
        height_mm = size[1:].max()
        panels = []
        for axis, position in planes:
            across, up = (other for other in range(3) if other != axis)
            columns = round(_PIXELS_HIGH * size[across] / height_mm)
            panel = np.full((_PIXELS_HIGH, columns, 3), float(position))
            panel[..., across] = centre[across] + np.linspace(-0.5, 0.5, columns) * size[across]
            panel[..., up] = centre[up] + np.linspace(-0.5, 0.5, _PIXELS_HIGH)[:, None] * height_mm
            panels.append(panel)
        self.points = np.concatenate(panels, axis=1)
        self.edges = np.cumsum([0, *(panel.shape[1] for panel in panels)])

    def of(self, volume: Volume, order: int = 1) -> np.ndarray:
        return sample(volume, self.points, order)

    def figure(self, rows: int = 1, footer_in: float = 0.0) -> tuple[Figure, list[Axes]]:
        """A black figure with room for the cuts in each row."""
        row_in = WIDTH_IN * _PIXELS_HIGH / self.edges[-1]
        height_in = rows * row_in + footer_in
        figure = Figure((WIDTH_IN, height_in), facecolor="black")
        axes = [
            figure.add_axes((0, 1 - (row + 1) * row_in / height_in, 1, row_in / height_in))
            for row in range(rows)
        ]
        for row_axes in axes:
            row_axes.set_axis_off()
        return figure, axes

    def annotate(self, axes: Axes, coordinates: bool = True) -> None:
        """Mark left and right, and where each plane lies."""
        for (axis, position), left, right in zip(self.planes, self.edges, self.edges[1:], strict=False):
            if coordinates:
                _write(axes, (left + right) / 2, 4, f"{'xyz'[axis]} = {position:.0f}", "center")
            if axis != SAGITTAL:
                _write(axes, left + 6, 4, "L", "left")
                _write(axes, right - 6, 4, "R", "right")


def show_gray(axes: Axes, picture: np.ndarray, white: float) -> None:
    axes.imshow(picture, cmap="gray", vmin=0, vmax=white, origin="lower", interpolation="nearest")


def white_level(picture: np.ndarray, brain: np.ndarray) -> float:
    """The value to draw as white: a little above the brain's bright tissue, however bright the scalp is."""
    inside = picture[(brain > 0.5) & (picture > 0)]
    return 1.2 * float(np.percentile(inside, 95)) if inside.size else 1.0


def outline(axes: Axes, picture: np.ndarray, colour: str) -> None:
    if picture.min() < 0.5 < picture.max():
        axes.contour(picture, [0.5], colors=colour, linewidths=0.8)


def title(axes: Axes, text: str, left: float = 0.0) -> None:
    axes.text(left + 0.004, 0.98, text, color="white", va="top", bbox=_GROUND, transform=axes.transAxes)


def colour_bar(figure: Figure, image: AxesImage, label: str) -> None:
    """In the figure's footer."""
    axes = figure.add_axes((0.38, 0.24 / figure.get_figheight(), 0.24, 0.09 / figure.get_figheight()))
    figure.colorbar(image, axes, orientation="horizontal", ticks=MaxNLocator(4))
    axes.tick_params(colors="white", labelsize=8, length=2)
    axes.text(-0.03, 0.5, label, color="white", ha="right", va="center", transform=axes.transAxes)


def _write(axes: Axes, x: float, y: float, text: str, align: str) -> None:
    axes.text(x, y, text, color="#c8ccd2", size=8, ha=align, va="bottom", bbox=_GROUND)
