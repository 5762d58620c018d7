"""The demons against ITK's, and their inverse against its definition."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from hmt_bids.anatomy.demons import improve, inverted

SHAPE, INNER = (30, 34, 38), (..., *3 * [slice(6, -6)])
VOXELS = np.indices(SHAPE)
WAVES = (1.5 * np.sin(np.roll(VOXELS, 1, axis=0) / 6 + VOXELS / 9)).astype(np.float32)


def read(image, field):
    return ndimage.map_coordinates(image, VOXELS + field[::-1], order=1, mode="nearest")


def test_the_field_is_itks_and_near_the_truth():
    moving = 5 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2).astype(np.float32)
    fixed, ours = read(moving, WAVES), np.zeros_like(WAVES)
    improve(fixed, moving, ours, 30)
    oracle = sitk.FastSymmetricForcesDemonsRegistrationFilter()
    oracle.SetNumberOfIterations(30)
    oracle.SetMaximumRMSError(0.0)
    oracle.SmoothUpdateFieldOn()
    oracle.SetUpdateFieldStandardDeviations(2.0)
    theirs = np.moveaxis(
        sitk.GetArrayFromImage(oracle.Execute(*map(sitk.GetImageFromArray, (fixed, moving)))), -1, 0
    )
    assert np.abs(ours - theirs)[INNER].mean() < 0.03
    assert np.abs(ours - WAVES)[INNER].mean() < 0.25 * np.abs(WAVES[INNER]).mean()


def test_the_inverse_leads_back():
    inverse = inverted(WAVES)
    assert np.abs(inverse + [read(part, inverse) for part in WAVES])[INNER].max() < 0.01
