"""The MNI152NLin2009aSym template that ships with nilearn, and the grid of all results in standard space."""

from functools import cache

import numpy as np

from hmt_bids.images import Volume
from hmt_bids.registration.coregistration_images import resampled, smoothed

#: A box around the brain in 2 mm voxels, whose centres have even coordinates.
STANDARD_SHAPE = (79, 96, 80)
STANDARD_AFFINE = np.array([[2.0, 0, 0, -78], [0, 2, 0, -112], [0, 0, 2, -72], [0, 0, 0, 1]])


def standard_template() -> Volume:
    """The skull-stripped T1w template on the standard grid, from 0 to 1."""
    return _template_and_brain()[0]


def standard_brain() -> Volume:
    """The template's brain mask on the standard grid."""
    return _template_and_brain()[1]


@cache
def _template_and_brain() -> tuple[Volume, Volume]:
    from nilearn.datasets import load_mni152_template  # slow to import, and the grid alone does not need it

    image = load_mni152_template(resolution=1)
    t1w = Volume(np.asarray(image.dataobj, np.float32), image.affine)
    template = resampled(smoothed(t1w, 1.5), STANDARD_SHAPE, STANDARD_AFFINE)
    brain = resampled(Volume(t1w.data > 0, t1w.affine), STANDARD_SHAPE, STANDARD_AFFINE).data > 0.5
    template.data.flags.writeable = brain.flags.writeable = False
    return template, Volume(brain, STANDARD_AFFINE)
