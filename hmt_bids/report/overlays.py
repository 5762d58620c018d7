"""Pictures of one image laid over another: registrations and tissues."""

import numpy as np
from matplotlib.figure import Figure

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.core.geometry import transform
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import flattened
from hmt_bids.report.cuts import (
    BLUE,
    RED,
    YELLOW,
    Box,
    Cuts,
    outline,
    show_gray,
    title,
    white_level,
)
from hmt_bids.report.drawing import picture


@picture
def draw_mask(boldref: Volume, mask: Volume) -> Figure:
    return _outlined({"Reference image": boldref}, mask)


@picture
def draw_coregistration(
    boldref: Volume, mask: np.ndarray, anatomy: Anatomy, t1w_from_boldref: np.ndarray
) -> Figure:
    """The run's mask and the T1w's white matter on both images."""
    moved = t1w_from_boldref @ boldref.affine
    # The bias field would hide the faint contrast of white matter that the picture is for.
    rows = {
        "Reference image, bias-corrected": Volume(flattened(boldref, 40.0).data, moved),
        "T1w": anatomy.t1w,
    }
    return _outlined(rows, Volume(mask, moved), Volume(anatomy.white, anatomy.t1w.affine), anatomy.lesion)


@picture
def draw_tissues(t1w: Volume, brain: Volume, white: Volume, lesion: Volume | None = None) -> Figure:
    return _outlined({"T1w": t1w}, brain, white, lesion)


@picture
def draw_normalisation(
    t1w: Volume, template: Volume, template_brain: Volume, lesion: Volume | None = None
) -> Figure:
    """The template's outline and its brightest third, which is white matter, on both images."""
    bright = np.quantile(template.data[template_brain.data], 2 / 3)
    white = Volume(0.5 * template.data / bright, template.affine)
    return _outlined({"T1w in standard space": t1w, "Template": template}, template_brain, white, lesion)


def _outlined(
    rows: dict[str, Volume], brain: Volume, white: Volume | None = None, lesion: Volume | None = None
) -> Figure:
    """With a lesion, one cut along each axis passes through it."""
    box = Box.around(brain)
    planes = box.survey()
    if lesion and (inside := lesion.data > 0.5).any():
        points = transform(lesion.affine, np.argwhere(inside))
        middle = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
        for axis, place in enumerate(middle.tolist()):
            nearest = min((each for each in planes if each[0] == axis), key=lambda each: abs(each[1] - place))
            planes[planes.index(nearest)] = axis, place
    cuts = Cuts(box, planes)
    figure, all_axes = cuts.figure(len(rows))
    inside = cuts.of(brain)
    for axes, (name, volume) in zip(all_axes, rows.items(), strict=True):
        image = cuts.of(volume)
        show_gray(axes, image, white_level(image, inside))
        if white is not None:
            outline(axes, cuts.of(white), BLUE)
        outline(axes, inside, RED)
        if lesion:
            outline(axes, cuts.of(lesion), YELLOW)
        title(axes, name)
    cuts.annotate(all_axes[-1])
    return figure
