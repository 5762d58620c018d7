"""The slow changes of brightness that the coils put on a T1w."""

import numpy as np
import SimpleITK as sitk

from hmt_bids.anatomy import itk
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import box_around, coarsened, cropped, resampled

_SPACING_MM, _SHRINK = (6.0, 8.0), 2.5  # the least and most; and in voxels
_ITERATIONS = (25, 25, 25)  # on spline meshes of 1, 2 and 4 cells across the brain


def bias_field(t1w: Volume, brain: np.ndarray) -> Volume:
    """The logarithm of the field, by N4, on a coarse grid around the brain and with a mean of 0 inside it."""
    spacing_mm = float(np.clip(_SHRINK * voxel_sizes(t1w.affine).min(), *_SPACING_MM))
    box = box_around(brain, t1w.affine, 8.0)
    small = coarsened(cropped(t1w, box), spacing_mm)
    inside = coarsened(cropped(Volume(brain, t1w.affine), box), spacing_mm).data > 0.9
    inside &= small.data > 0.3 * np.median(small.data[inside])  # the logarithm of CSF is mostly noise
    image = itk.to_image(Volume(np.where(inside, small.data, 1.0), small.affine))
    with itk.threads(1):  # the spline fit adds up its threads' sums, so its rounding depends on their number
        n4 = sitk.N4BiasFieldCorrectionImageFilter()
        n4.SetMaximumNumberOfIterations(_ITERATIONS)
        n4.SetConvergenceThreshold(1e-4)
        n4.Execute(image, itk.to_image(Volume(inside, small.affine)))
        field = itk.to_volume(n4.GetLogBiasFieldAsImage(image)).data
    return Volume(field - field[inside].mean(), small.affine)


def without_bias(t1w: Volume, log_field: Volume) -> Volume:
    """The T1w divided by the field, which stays constant beyond its own grid."""
    gain = resampled(
        Volume(np.exp(-log_field.data), log_field.affine), t1w.data.shape, t1w.affine, extend=True
    )
    return Volume(t1w.data * gain.data, t1w.affine)
