"""Removing the scalp, so that a whole head can be compared with the stripped template."""

import numpy as np
from scipy import ndimage

from hmt_bids.core.images import Volume
from hmt_bids.registration.masks import dilated

_DOUBT_MM = 7.0  # how far an affine alignment may leave the brain's surface from the template's
_BRIDGE_MM = 2.9  # half the thickness of what joins the brain to dura, marrow and muscle
_SULCUS_MM = 6.0


def strip(t1w: Volume, expected: np.ndarray) -> np.ndarray:
    """The brain in a bias-corrected T1w, given a mask of about where it is.

    Near the expected surface, brain is what is as bright as gray or white matter and thickly joined to the
    core. The sulci between are then closed over.
    """

    def grown(mask: np.ndarray, distance_mm: float) -> np.ndarray:
        return dilated(mask, t1w.affine, distance_mm)

    core = ~grown(~expected, _DOUBT_MM)
    fluid, white = np.percentile(t1w.data[core], [2, 90])
    brightness = (t1w.data - fluid) / max(white - fluid, 1e-6)
    tissue = (brightness > 0.25) & (t1w.data < 1.2 * white) & grown(expected, _DOUBT_MM)
    solid = core | (tissue & (brightness > 0.35))  # a thin skull, blurred, is brighter than fluid
    thick = ndimage.binary_propagation(core, mask=core | ~grown(~solid, _BRIDGE_MM))
    brain = core | (tissue & grown(thick, 1.3 * _BRIDGE_MM))
    return ndimage.binary_fill_holes(brain | ~grown(~grown(brain, _SULCUS_MM), _SULCUS_MM - 1.5))
