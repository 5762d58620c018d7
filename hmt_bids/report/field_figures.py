"""The main field: the distortion that was undone, and how it changes as the head tilts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.model.field_change import SHIFTS, FieldChange
from hmt_bids.pipeline.fit import Fitted
from hmt_bids.registration.volumes import flattened
from hmt_bids.report.cuts import (
    AXIAL,
    BLUE,
    COLOUR_BAR_IN,
    RED,
    SAGITTAL,
    Box,
    Cuts,
    colour_bar,
    outline,
    show_gray,
    title,
    white_level,
)
from hmt_bids.report.drawing import picture

_MM_PER_DEGREE = 0.25  # the limit of the colours, which is the same for all runs


@picture
def draw_distortion(fitted: Fitted, anatomy: Anatomy | None = None) -> Figure:
    """The reference before and after under the T1w's outline, or without one the corrected brain's, and the shift."""
    assert fitted.distortion
    mask, found = fitted.mask, fitted.coregistration
    affine = found.t1w_from_boldref @ mask.affine if found else mask.affine
    brain = Volume(mask.data, affine)
    cuts = _cuts(brain)
    figure, (*rows, last) = cuts.figure(3, COLOUR_BAR_IN)
    inside = cuts.of(brain)
    for axes, name, reference in zip(
        rows, ("Before", "After"), (fitted.distorted_boldref, fitted.boldref), strict=True
    ):
        image = cuts.of(Volume(flattened(reference, 40.0).data, affine))
        show_gray(axes, image, white_level(image, inside))
        if anatomy:
            outline(axes, cuts.of(Volume(anatomy.white, anatomy.t1w.affine)), BLUE)
        outline(axes, cuts.of(Volume(anatomy.brain, anatomy.t1w.affine)) if anatomy else inside, RED)
        title(axes, name)
    voxel_mm = voxel_sizes(affine)[fitted.distortion.encoding.axis]
    field = cuts.of(Volume(fitted.distortion.shift * voxel_mm, affine))
    colour_bar(figure, _show_signed(last, field, inside, _limit(field, inside)), "mm")
    title(last, "Shift")
    cuts.annotate(last)
    return figure


@picture
def draw_field_change(change: FieldChange, mask: Volume) -> Figure:
    cuts = _cuts(mask)
    scale, offset = change.node_from_voxel
    voxel_from_node = np.diag([*(1 / scale), 1.0])
    voxel_from_node[:3, 3] = -offset / scale
    shifts_mm = change.nodes[..., SHIFTS + 3 : SHIFTS + 5].T * voxel_sizes(mask.affine)[change.axis]
    images = [cuts.of(Volume(each, mask.affine @ voxel_from_node)) for each in shifts_mm]
    inside = cuts.of(mask)
    figure, rows = cuts.figure(2, COLOUR_BAR_IN)
    for axes, name, image in zip(rows, ("Pitch", "Roll"), images, strict=True):
        shown = _show_signed(axes, image, inside, _MM_PER_DEGREE)
        title(axes, name)
    colour_bar(figure, shown, "mm per degree")
    cuts.annotate(rows[-1])
    return figure


def _cuts(brain: Volume) -> Cuts:
    """Low and near the midline, where the sinuses and ears are."""
    box = Box.around(brain)
    sagittal = [box.at(SAGITTAL, share) for share in (0.12, 0.45)]
    return Cuts(box, sagittal + [box.at(AXIAL, share) for share in (0.15, 0.35, 0.7)])


def _limit(image: np.ndarray, inside: np.ndarray) -> float:
    values = np.abs(image[inside > 0.5])
    return max(float(np.percentile(values, 98)), 1e-3) if values.size else 1.0


def _show_signed(axes: Axes, image: np.ndarray, inside: np.ndarray, limit: float) -> AxesImage:
    return axes.imshow(
        np.ma.array(image, mask=inside < 0.5), cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower"
    )
