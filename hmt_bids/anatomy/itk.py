"""The edge between our arrays, which are in RAS, and SimpleITK's images and transforms, which are in LPS."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import SimpleITK as sitk

from hmt_bids.anatomy.warp import Warp
from hmt_bids.geometry import voxel_sizes
from hmt_bids.images import Volume

_FLIP = np.array([-1.0, -1.0, 1.0])
_LPS_FROM_RAS = _RAS_FROM_LPS = np.diag([*_FLIP, 1.0])


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Limit the filters that are made in the block, and those that they make inside themselves."""
    before = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(count)
    try:
        yield
    finally:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)


def to_image(volume: Volume) -> sitk.Image:
    """The image of a volume, of a mask, or of displacements (i, j, k, 3)."""
    data = np.swapaxes(volume.data, 0, 2)
    if data.ndim == 4:
        image = sitk.GetImageFromArray(data * _FLIP, isVector=True)
    else:
        image = sitk.GetImageFromArray(data.astype(np.uint8 if data.dtype == bool else np.float32))
    affine = _LPS_FROM_RAS @ volume.affine
    image.SetSpacing(voxel_sizes(affine).tolist())
    image.SetDirection((affine[:3, :3] / voxel_sizes(affine)).ravel().tolist())
    image.SetOrigin(affine[:3, 3].tolist())
    return image


def to_volume(image: sitk.Image) -> Volume:
    data = np.swapaxes(sitk.GetArrayViewFromImage(image), 0, 2)
    affine = np.eye(4)
    affine[:3, :3] = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    affine[:3, 3] = image.GetOrigin()
    return Volume(np.array(data * _FLIP if data.ndim == 4 else data, np.float32), _RAS_FROM_LPS @ affine)


def to_transforms(warp: Warp) -> tuple[sitk.Transform, sitk.Transform]:
    """The composite transforms that give a standard point's place in the T1w, and the reverse.

    ITK applies the last part of a composite first. The parts are those that antsRegistration writes.
    """
    matrix = _LPS_FROM_RAS @ warp.t1w_from_aligned @ _RAS_FROM_LPS
    affine, inverse = (
        sitk.AffineTransform(part[:3, :3].ravel().tolist(), part[:3, 3].tolist())
        for part in (matrix, np.linalg.inv(matrix))
    )
    return (
        sitk.CompositeTransform([affine, sitk.DisplacementFieldTransform(to_image(warp.to_aligned))]),
        sitk.CompositeTransform([sitk.DisplacementFieldTransform(to_image(warp.to_standard)), inverse]),
    )


def to_warp(t1w_from_standard: sitk.Transform, standard_from_t1w: sitk.Transform) -> Warp:
    """The reverse of ``to_transforms``."""
    forward, backward = sitk.CompositeTransform(t1w_from_standard), sitk.CompositeTransform(standard_from_t1w)
    affine = sitk.AffineTransform(forward.GetNthTransform(0))
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = np.reshape(affine.GetMatrix(), (3, 3)), affine.GetTranslation()
    to_aligned, to_standard = (
        to_volume(sitk.DisplacementFieldTransform(part).GetDisplacementField())
        for part in (forward.GetNthTransform(1), backward.GetNthTransform(0))
    )
    return Warp(_RAS_FROM_LPS @ matrix @ _LPS_FROM_RAS, to_aligned, to_standard)
