"""The nonlinear part of the registration to the template, by symmetric-forces demons."""

from collections.abc import Sequence

import numpy as np
import SimpleITK as sitk

from hmt_bids.anatomy import itk
from hmt_bids.anatomy.stripping import strip
from hmt_bids.anatomy.template import Template
from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import bias_field, coarsened, resampled

_PADDING = 4  # voxels around the template's grid, over which the displacements fade to zero
LEVELS = ((8.0, 30), (4.0, 60), (2.0, 25))  # voxel size in millimetres, and iterations
_FIELD_SIGMA = 1.0  # in voxels: how stiff the deformation is
_UPDATE_SIGMA = 2.0
_MATCHING_FWHM_MM = 30.0


def deform(t1w: Volume, t1w_from_aligned: np.ndarray, target: Template) -> Warp:
    """The warp of a bias-corrected T1w. It is no finer than the T1w's voxels allow."""
    moving, fixed = comparable_pair(t1w, t1w_from_aligned, target)
    finest_mm = 0.9 * voxel_sizes(t1w.affine).min()
    levels = [level for level in LEVELS if level[0] >= min(finest_mm, 4.0)]
    to_aligned = _faded(demons(fixed, moving, levels))
    return Warp(t1w_from_aligned, to_aligned, _inverse(to_aligned))


def comparable_pair(t1w: Volume, t1w_from_aligned: np.ndarray, target: Template) -> tuple[Volume, Volume]:
    """The subject's brain with the template's intensities, and the template, on one grid."""
    shape, affine = tuple(n + 2 * _PADDING for n in target.image.data.shape), target.image.affine.copy()
    affine[:3, 3] -= _PADDING * voxel_sizes(affine)
    template, expected = np.pad(target.image.data, _PADDING), np.pad(target.brain.data, _PADDING)
    aligned = resampled(t1w, shape, t1w_from_aligned @ affine).data
    seen = in_view(t1w, shape, t1w_from_aligned @ affine)
    expected &= seen
    brain = strip(Volume(aligned, affine), expected) & seen
    quantiles = np.linspace(0.02, 0.98, 13)
    ours, theirs = np.quantile(aligned[brain], quantiles), np.quantile(template[expected], quantiles)
    matched = np.interp(aligned, [0.0, *ours], [0.0, *theirs]) * brain
    # Where the T1w has no data it copies the template, so that nothing pulls there.
    moving = Volume(np.where(seen, matched, template).astype(np.float32), affine)
    fixed = Volume(template, affine)
    # Demons take any difference of brightness for a displacement, even the template's own slow changes.
    wanted, found = (bias_field(image, image.data > 0.4, _MATCHING_FWHM_MM) for image in (fixed, moving))
    return Volume(moving.data * wanted / found, affine), fixed


def in_view(t1w: Volume, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """The voxels of a grid that lie within the T1w's field of view."""
    return resampled(Volume(np.ones_like(t1w.data), t1w.affine), shape, affine).data > 0.99


def demons(fixed: Volume, moving: Volume, levels: Sequence[tuple[float, int]]) -> Volume:
    """Displacements from each point of ``fixed`` to its match in ``moving``."""
    field = itk.to_image(Volume(np.zeros((2, 2, 2, 3)), fixed.affine))
    for spacing_mm, iterations in levels:
        images = [itk.to_image(coarsened(volume, spacing_mm)) for volume in (fixed, moving)]
        step = sitk.FastSymmetricForcesDemonsRegistrationFilter()
        step.SetNumberOfIterations(iterations)
        step.SetMaximumRMSError(0.0)  # the error is summed over threads, so it must not decide when to stop
        step.SetStandardDeviations(_FIELD_SIGMA)
        step.SmoothUpdateFieldOn()
        step.SetUpdateFieldStandardDeviations(_UPDATE_SIGMA)
        field = step.Execute(*images, sitk.Resample(field, images[0], useNearestNeighborExtrapolator=True))
    return itk.to_volume(field)


def _faded(field: Volume) -> Volume:
    """Without a jump at the edge of the grid, beyond which ITK takes displacements to be zero."""
    width = _PADDING * LEVELS[-1][0] / voxel_sizes(field.affine)[0]
    x, y, z = (
        np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) / width, 1) for n in field.data.shape[:3]
    )
    return Volume(np.einsum("ijkv,i,j,k->ijkv", field.data, x, y, z).astype(np.float32), field.affine)


def _inverse(field: Volume) -> Volume:
    inverse = sitk.InvertDisplacementField(
        itk.to_image(field), 12, maxErrorToleranceThreshold=0.0, meanErrorToleranceThreshold=0.0
    )
    return itk.to_volume(inverse)
