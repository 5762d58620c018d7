"""The nonlinear part of the registration to the template, by symmetric-forces demons."""

from collections.abc import Sequence

import numpy as np

from hmt_bids.anatomy.demons import improve, inverted
from hmt_bids.anatomy.template import Template
from hmt_bids.anatomy.volume_change import displaced_points, keeping_volume
from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import bias_field, coarsened, resampled, sample

_PADDING = 4  # voxels around the template's grid, over which the displacements fade to zero
LEVELS = ((8.0, 30), (4.0, 60), (2.0, 25))  # voxel size in millimetres, and iterations
_MATCHING_FWHM_MM = 30.0


def deform(
    t1w: Volume, brain: Volume, t1w_from_aligned: np.ndarray, target: Template, lesion: Volume | None = None
) -> Warp:
    """The warp of a bias-corrected T1w, with its brain's share of each voxel. It is no finer than the voxels allow."""
    moving, fixed = comparable_pair(t1w, brain, t1w_from_aligned, target, lesion)
    finest_mm = 0.9 * voxel_sizes(t1w.affine).min()
    levels = [level for level in LEVELS if level[0] >= min(finest_mm, 4.0)]
    aligned_from_t1w = np.linalg.inv(t1w_from_aligned)
    lesion = lesion and Volume(lesion.data, aligned_from_t1w @ lesion.affine)
    to_aligned = demons(fixed, moving, levels, lesion)
    if lesion:
        to_aligned = keeping_volume(to_aligned, lesion, Volume(brain.data, aligned_from_t1w @ brain.affine))
    to_aligned = _faded(to_aligned)
    back = inverted(_in_voxels(to_aligned, to_aligned))
    return Warp(t1w_from_aligned, to_aligned, _in_mm(back, to_aligned.affine))


def comparable_pair(
    t1w: Volume, brain: Volume, t1w_from_aligned: np.ndarray, target: Template, lesion: Volume | None = None
) -> tuple[Volume, Volume]:
    """The subject's brain with the template's intensities, and the template, on one grid."""
    shape, affine = tuple(n + 2 * _PADDING for n in target.image.data.shape), target.image.affine.copy()
    affine[:3, 3] -= _PADDING * voxel_sizes(affine)
    template, expected = np.pad(target.image.data, _PADDING), np.pad(target.brain.data, _PADDING)
    aligned, share = (resampled(each, shape, t1w_from_aligned @ affine).data for each in (t1w, brain))
    seen = in_view(t1w, shape, t1w_from_aligned @ affine)
    if lesion:
        seen &= resampled(lesion, shape, t1w_from_aligned @ affine).data < 0.1
    quantiles = np.linspace(0.02, 0.98, 13)
    ours, theirs = (
        np.quantile(aligned[seen & (share > 0.5)], quantiles),
        np.quantile(template[seen & expected], quantiles),
    )
    matched = np.interp(aligned, [0.0, *ours], [0.0, *theirs]) * share
    # Where the T1w has no data it copies the template, so that nothing pulls there.
    moving = Volume(np.where(seen, matched, template).astype(np.float32), affine)
    fixed = Volume(template, affine)
    # Demons take any difference of brightness for a displacement, even the template's own slow changes.
    wanted, found = (bias_field(image, image.data > 0.4, _MATCHING_FWHM_MM) for image in (fixed, moving))
    return Volume(moving.data * wanted / found, affine), fixed


def in_view(t1w: Volume, shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """The voxels of a grid that lie within the T1w's field of view."""
    return resampled(Volume(np.ones_like(t1w.data), t1w.affine), shape, affine).data > 0.99


def demons(
    fixed: Volume, moving: Volume, levels: Sequence[tuple[float, int]], lesion: Volume | None = None
) -> Volume:
    """Displacements from each point of ``fixed`` to its match in ``moving``."""
    field = Volume(np.zeros((2, 2, 2, 3)), fixed.affine)
    for spacing_mm, iterations in levels:
        target = coarsened(_agreeing_in(lesion, fixed, moving, field) if lesion else fixed, spacing_mm)
        images = (np.ascontiguousarray(each.data.T) for each in (target, coarsened(moving, spacing_mm)))
        steps = _in_voxels(field, target)
        improve(next(images), next(images), steps, iterations)
        field = _in_mm(steps, target.affine)
    return field


def _in_voxels(field: Volume, grid: Volume) -> np.ndarray:
    """As ``demons`` has it, on an upright grid."""
    shape, parts = grid.data.shape[:3], (Volume(each.T, field.affine) for each in field.data.T)
    steps = np.ascontiguousarray([resampled(part, shape, grid.affine, extend=True).data.T for part in parts])
    return steps / np.float32(grid.affine[0, 0])


def _in_mm(steps: np.ndarray, affine: np.ndarray) -> Volume:
    return Volume(steps.T * np.float32(affine[0, 0]), affine)


def _agreeing_in(lesion: Volume, fixed: Volume, moving: Volume, field: Volume) -> Volume:
    """``fixed``, with what it is matched to wherever the field leads into the lesion. So nothing pulls there."""
    points = displaced_points(_in_mm(_in_voxels(field, fixed), fixed.affine))
    return Volume(np.where(sample(lesion, points) > 0.1, sample(moving, points), fixed.data), fixed.affine)


def _faded(field: Volume) -> Volume:
    """Without a jump at the edge of the grid, beyond which ITK takes displacements to be zero."""
    width = _PADDING * LEVELS[-1][0] / voxel_sizes(field.affine)[0]
    x, y, z = (
        np.minimum(np.minimum(np.arange(n), np.arange(n)[::-1]) / width, 1) for n in field.data.shape[:3]
    )
    return Volume(np.einsum("ijkv,i,j,k->ijkv", field.data, x, y, z).astype(np.float32), field.affine)
