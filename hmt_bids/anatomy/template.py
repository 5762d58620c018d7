"""Templates to register to. MNI152NLin2009aSym (Fonov et al. 2011) ships with nilearn, and is the standard space."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec

from hmt_bids.core.geometry import transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import coarsened, resampled

#: A box around the brain in 2 mm voxels, whose centres have even coordinates.
STANDARD_SHAPE = (79, 96, 80)
STANDARD_AFFINE = np.array([[2.0, 0, 0, -78], [0, 2, 0, -112], [0, 0, 2, -72], [0, 0, 0, 1]])
Grid = tuple[tuple[int, ...], np.ndarray]  # a shape and an affine
STANDARD_GRID: Grid = STANDARD_SHAPE, STANDARD_AFFINE
_T1W_FILE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


@dataclass(frozen=True, eq=False)
class Template:
    """On an upright grid of 2 mm around the brain."""

    image: Volume  # skull-stripped, from 0 to 1
    brain: Volume

    @classmethod
    def of(cls, t1w: Volume, mask: Volume) -> "Template":
        from hmt_bids.anatomy.stripping import without_fluid  # the grid alone does not need scikit-image

        points = transform(mask.affine, np.argwhere(mask.data > 0.5))
        low = 2 * np.floor(points.min(axis=0) / 2) - 4
        shape = tuple(((points.max(axis=0) - low) / 2 + 4).astype(int).tolist())
        affine = from_matvec(2 * np.eye(3), low)
        image, given = _on_grid(t1w, shape, affine), _on_grid(mask, shape, affine).data > 0.5
        brain = without_fluid(image, given)
        return cls(Volume(image.data * brain / image.data[brain].max(), affine), Volume(brain, affine))


def standard_template() -> Volume:
    """The skull-stripped T1w template on the standard grid, from 0 to 1."""
    return bundled_template().image


def standard_brain() -> Volume:
    """The template's brain mask on the standard grid."""
    return bundled_template().brain


@cache
def standard_priors() -> tuple[Volume, Volume, Volume]:
    """The probabilities of gray matter, white matter and CSF on the standard grid."""
    gray, white = (_on_grid(_shipped(name)) for name in ("gm_template", "wm_template"))
    return gray, white, Volume(np.clip(1 - gray.data - white.data, 0, 1), STANDARD_AFFINE)


@cache
def bundled_template() -> Template:
    template = _shipped_t1w()
    brain = _on_grid(Volume(template.data > 0, template.affine)).data > 0.5
    return Template(_on_grid(template), Volume(brain, STANDARD_AFFINE))


def _shipped_t1w() -> Volume:
    """From its file if possible: the anatomy cannot begin without it, and nilearn takes seconds to import."""
    package = find_spec("nilearn")
    if not (package and package.origin and (path := Path(package.origin).parent / _T1W_FILE).is_file()):
        return _shipped("template")
    image = nib.Nifti1Image.from_filename(path)
    data = np.asarray(image.dataobj).astype(np.float32)
    return Volume(data / data.max(), image.affine)


def _shipped(name: str) -> Volume:
    from nilearn import datasets  # slow to import, and the grid alone does not need it

    image = getattr(datasets, f"load_mni152_{name}")(resolution=1)
    return Volume(image.get_fdata(dtype=np.float32), image.affine)


def _on_grid(
    volume: Volume, shape: tuple[int, ...] = STANDARD_SHAPE, affine: np.ndarray = STANDARD_AFFINE
) -> Volume:
    """On a grid of 2 mm. A finer image is averaged over each voxel."""
    if voxel_sizes(volume.affine).min() > 1.5:
        return resampled(volume, shape, affine)
    halves = resampled(
        volume, tuple(2 * n for n in shape), affine @ from_matvec(0.5 * np.eye(3), [-0.25] * 3)
    )
    return Volume(coarsened(halves, 2.0).data, affine)
