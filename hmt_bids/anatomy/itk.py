"""The edge between our arrays, which are in RAS, and SimpleITK's images, which are in LPS."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume

_LPS_FROM_RAS = _RAS_FROM_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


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
    """The image of a volume or a mask."""
    data = np.swapaxes(volume.data, 0, 2)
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
    return Volume(np.array(data, np.float32), _RAS_FROM_LPS @ affine)


def read_affine(path: Path) -> np.ndarray:
    """The matrix of a linear transform's file."""
    transform = sitk.ReadTransform(str(path))
    origin, *ends = (np.array(transform.TransformPoint(point.tolist())) for point in np.eye(4, 3, -1))
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([*(end - origin for end in ends), origin])
    return _RAS_FROM_LPS @ matrix @ _LPS_FROM_RAS
