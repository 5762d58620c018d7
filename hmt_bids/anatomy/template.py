"""The MNI152NLin2009aSym template that ships with nilearn, and the grid of all results in standard space."""

from functools import cache

import numpy as np

from hmt_bids.images import Volume
from hmt_bids.registration.coregistration_images import resampled, smoothed

#: A box around the brain in 2 mm voxels, whose centres have even coordinates.
STANDARD_SHAPE = (79, 96, 80)
STANDARD_AFFINE = np.array([[2.0, 0, 0, -78], [0, 2, 0, -112], [0, 0, 2, -72], [0, 0, 0, 1]])


@cache
def standard_template() -> Volume:
    """The skull-stripped T1w template on the standard grid, from 0 to 1."""
    return _on_standard_grid(_shipped("template"))


@cache
def standard_brain() -> Volume:
    """The template's brain mask on the standard grid."""
    template = _shipped("template")
    return Volume(_on_standard_grid(Volume(template.data > 0, template.affine)).data > 0.5, STANDARD_AFFINE)


@cache
def standard_priors() -> tuple[Volume, Volume, Volume]:
    """The probabilities of gray matter, white matter and CSF on the standard grid."""
    gray, white = _on_standard_grid(_shipped("gm_template")), _on_standard_grid(_shipped("wm_template"))
    return gray, white, Volume(np.clip(1 - gray.data - white.data, 0, 1), STANDARD_AFFINE)


def _shipped(name: str) -> Volume:
    from nilearn import datasets  # slow to import, and the grid alone does not need it

    image = getattr(datasets, f"load_mni152_{name}")(resolution=1)
    return Volume(np.asarray(image.dataobj, np.float32), image.affine)


def _on_standard_grid(volume: Volume) -> Volume:
    return resampled(smoothed(volume, 1.5), STANDARD_SHAPE, STANDARD_AFFINE)
