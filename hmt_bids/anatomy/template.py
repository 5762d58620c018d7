"""The MNI152NLin2009aSym template that ships with nilearn, and the grid of all results in standard space."""

from functools import cache

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec

from hmt_bids.images import Volume
from hmt_bids.registration.volumes import coarsened, resampled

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
def standard_priors() -> tuple[Volume, Volume, Volume]:
    """The probabilities of gray matter, white matter and CSF on the standard grid."""
    gray, white = (_on_standard_grid(_shipped(name)) for name in ("GM_MNI152", "WM_MNI152"))
    return gray, white, Volume(np.clip(1 - gray.data - white.data, 0, 1), STANDARD_AFFINE)


@cache
def _template_and_brain() -> tuple[Volume, Volume]:
    template = _shipped("MNI152")
    brain = _on_standard_grid(Volume(template.data > 0, template.affine)).data > 0.5
    return _on_standard_grid(template), Volume(brain, STANDARD_AFFINE)


def _shipped(name: str) -> Volume:
    from nilearn import datasets  # slow to import, and the grid alone does not need it

    image = nib.Nifti1Image.from_filename(getattr(datasets, f"{name}_FILE_PATH"))
    data = image.get_fdata(dtype=np.float32)
    return Volume(data / data.max(), image.affine)


def _on_standard_grid(volume: Volume) -> Volume:
    """The mean over each 2 mm voxel of an image with 1 mm voxels."""
    finer = STANDARD_AFFINE @ from_matvec(0.5 * np.eye(3), [-0.25] * 3)
    halves = resampled(volume, tuple(2 * n for n in STANDARD_SHAPE), finer)
    return Volume(coarsened(halves, 2.0).data, STANDARD_AFFINE)
