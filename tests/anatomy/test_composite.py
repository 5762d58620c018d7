"""The transform files, as read by two programs that share no code with ours."""

import nibabel as nib
import nitransforms
import numpy as np
import pytest
import SimpleITK as sitk
from nibabel.affines import from_matvec

from hmt_bids.anatomy.composite import decode, encode
from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import sample
from tests.anatomy.phantoms import far_away

SHAPE, GRID = (21, 25, 19), from_matvec(4 * np.eye(3), [-40, -52, -30])
LPS = np.array([-1, -1, 1])


@pytest.fixture
def warp():
    points = grid_points(SHAPE, GRID)
    fields = [np.sin(points[..., order] / 20) * [3, 2, -4] for order in ([1, 2, 0], [2, 0, 1])]
    matrix = far_away(0) @ np.diag([0.9, 0.8, 1.1, 1])
    return Warp(matrix, *(Volume(field.astype(np.float32), GRID) for field in fields))


@pytest.fixture
def files(warp, tmp_path):
    paths = tmp_path / "to_standard.h5", tmp_path / "to_t1w.h5"
    for path, content in zip(paths, encode(warp), strict=True):
        path.write_bytes(content)
    return [str(path) for path in paths]


def by_itk(path, points):
    transform = sitk.ReadTransform(path)
    return np.array([transform.TransformPoint(point) for point in points * LPS]) * LPS


def by_nitransforms(path, points):
    return nitransforms.manip.load(path, fmt="itk").map(points)


@pytest.mark.filterwarnings("ignore:Reference space not set")
@pytest.mark.parametrize("reader", [by_itk, by_nitransforms])
def test_both_files_map_points_as_we_do(warp, files, reader):
    standard = np.random.default_rng(0).uniform(-18, 18, (50, 3))
    t1w = warp.t1w_points(standard)
    tolerance = 1e-4 if reader is by_itk else 0.1  # nitransforms interpolates the field by cubic splines
    np.testing.assert_allclose(reader(files[0], standard), t1w, atol=tolerance)
    np.testing.assert_allclose(reader(files[1], t1w), warp.standard_points(t1w), atol=tolerance)


def test_itk_resamples_a_t1w_to_standard_space_with_the_file_of_that_name(warp, files, tmp_path):
    affine = far_away(0) @ from_matvec(3 * np.eye(3), [-60, -60, -60])
    t1w = Volume(np.random.default_rng(0).random((40, 41, 42), np.float32), affine)
    nib.save(nib.Nifti1Image(t1w.data, affine), tmp_path / "t1w.nii")
    nib.save(nib.Nifti1Image(np.zeros(SHAPE, np.float32), GRID), tmp_path / "standard.nii")
    images = [sitk.ReadImage(str(tmp_path / name)) for name in ("t1w.nii", "standard.nii")]
    moved = sitk.GetArrayFromImage(sitk.Resample(*images, sitk.ReadTransform(files[0]))).T
    np.testing.assert_allclose(moved, sample(t1w, warp.t1w_points(grid_points(SHAPE, GRID))), atol=1e-3)


def test_decoding_returns_the_warp(warp):
    back = decode(*encode(warp))
    np.testing.assert_allclose(back.t1w_from_aligned, warp.t1w_from_aligned, atol=1e-5)
    for ours, theirs in ((back.to_aligned, warp.to_aligned), (back.to_standard, warp.to_standard)):
        np.testing.assert_array_equal(ours.data, theirs.data)
        np.testing.assert_allclose(ours.affine, theirs.affine)
