"""The subject's own brain in a bias-corrected T1w."""

import numpy as np
from skimage.segmentation import watershed

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.numerics.separable import greatest_within
from hmt_bids.registration.masks import dilated, eroded, joined_to
from hmt_bids.registration.volumes import smoothed

#: How far an affine alignment may leave the brain's surface inside and outside the template's.
INSIDE_MM, OUTSIDE_MM = 8.0, 11.0
_FAT = 1.25  # of white matter's brightness
_BRIDGE_MM = 2.1  # half the thickness of what joins the brain to dura, marrow and muscle
_GYRUS_MM = 3.5  # how far a thin gyrus reaches beyond what is thicker than that
_SULCUS_MM = 6.8


def strip(t1w: Volume, outside_mm: np.ndarray) -> np.ndarray:
    """The brain, given each voxel's signed distance from about where its surface is.

    The brain and the scalp are flooded from their own sides, and meet in the darkest layer between them. That needs
    no threshold which the skull stays under, and a child's thin skull stays under none.
    """
    core, far = outside_mm < -INSIDE_MM, outside_mm > OUTSIDE_MM
    fluid, gray, white = _levels(t1w, core)
    soft = smoothed(t1w, 1.2).data
    tissue = soft > (fluid + gray) / 2
    # White matter can be as bright near a coil, but it does not reach beyond the expected surface.
    bright = (t1w.data > _FAT * white) & ~core
    scalp = joined_to(far | (bright & (outside_mm > 2.0)), bright)

    sizes = voxel_sizes(t1w.affine)
    darkness = greatest_within(-soft, (sizes < 1.6).astype(int))  # so that no vessel bridges the skull
    relief = np.maximum(darkness, -(fluid + 0.8 * (white - fluid)))
    near = (outside_mm > -INSIDE_MM - 1.5 * sizes.max()) & (outside_mm < OUTSIDE_MM + 1.5 * sizes.max())
    # Given markers in Fortran order, scikit-image returns them unchanged.
    markers, mask = (np.ascontiguousarray(each.T) for each in (core + np.int8(2) * scalp, tissue & near))
    basins = watershed(relief.T, markers, mask=mask).T
    return _outlined(core, basins == 1, bright, t1w.affine)


def without_fluid(t1w: Volume, mask: np.ndarray) -> np.ndarray:
    """A given mask, drawn in to the cortex as ``strip`` would have it. Masks differ in how much fluid they take in."""
    core = eroded(mask, t1w.affine, INSIDE_MM)
    fluid, gray, _ = _levels(t1w, core)
    return mask & _outlined(core, mask & (t1w.data > (fluid + gray) / 2), ~mask, t1w.affine)


def _levels(t1w: Volume, core: np.ndarray) -> np.ndarray:
    """Of fluid, gray and white matter."""
    values = t1w.data[core]
    return np.percentile(values[:: len(values) // 100_000 + 1], [2, 30, 90])


def _outlined(core: np.ndarray, tissue: np.ndarray, barred: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """The core and the tissue that is thickly joined to it, with the sulci closed over."""
    thick = joined_to(core, eroded(core | tissue, affine, _BRIDGE_MM))
    brain = core | (tissue & dilated(thick, affine, _GYRUS_MM))
    brain |= eroded(dilated(brain, affine, _SULCUS_MM), affine, _SULCUS_MM - 0.7) & ~barred
    faces = np.ones_like(brain)
    faces[1:-1, 1:-1, 1:-1] = False
    return joined_to(core, ~joined_to(faces & ~brain, ~brain))
