import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hmt_bids.core.geometry import grid_points, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import coarsened, flattened, resampled, sample

seeds = st.integers(0, 10_000)


def random_volume(seed, shape=(7, 9, 5)):
    rng = np.random.default_rng(seed)
    axes = Rotation.random(rng=rng).as_matrix() * rng.uniform(0.5, 3, 3) * rng.choice([-1, 1], 3)
    return Volume(rng.normal(size=shape).astype(np.float32), from_matvec(axes, rng.normal(size=3)))


@settings(max_examples=20)
@given(seeds, st.sampled_from([0, 1]))
def test_sampling_equals_scipy_inside_at_the_edge_and_outside(seed, order):
    volume = random_volume(seed)
    indices = np.random.default_rng(seed).uniform(-2, 10, (20, 30, 3))
    expected = ndimage.map_coordinates(
        volume.data, np.moveaxis(indices, -1, 0), order=order, mode="grid-constant"
    )
    np.testing.assert_allclose(
        sample(volume, apply_affine(volume.affine, indices), order), expected, atol=1e-5
    )


@settings(max_examples=20)
@given(seeds, st.booleans())
def test_resampling_equals_scipy(seed, extend):
    volume, grid = random_volume(seed), random_volume(seed + 1).affine
    matrix, mode = (np.linalg.inv(volume.affine) @ grid)[:3], "nearest" if extend else "grid-constant"
    expected = ndimage.affine_transform(volume.data, matrix, output_shape=(4, 6, 8), order=1, mode=mode)
    np.testing.assert_allclose(resampled(volume, (4, 6, 8), grid, extend).data, expected, atol=1e-5)


def test_points_that_are_not_finite_read_no_memory_outside_the_image():
    points = np.array([[np.nan, 0, 0], [np.inf, 0, 0], [1e30, -1e30, 0]])
    assert not np.nan_to_num(sample(random_volume(0), points)).any()


def test_coarsening_by_a_whole_factor_averages_blocks():
    data = random_volume(0, (8, 12, 5)).data
    coarse = coarsened(Volume(data, np.diag([1.0, 0.5, 2.0, 1.0])), 2.0)
    np.testing.assert_allclose(coarse.data, data.reshape(4, 2, 3, 4, 5).mean(axis=(1, 3)), atol=1e-6)
    np.testing.assert_allclose(coarse.affine, from_matvec(2 * np.eye(3), [0.5, 0.75, 0.0]))


@settings(max_examples=10)
@given(seeds)
def test_coarsening_moves_nothing(seed):
    affine = random_volume(seed).affine
    ramp = Volume((grid_points((40, 37, 45), affine) @ [0.6, -0.48, 0.64]).astype(np.float32), affine)
    coarse = coarsened(ramp, 4.3)
    errors = coarse.data - grid_points(coarse.data.shape, coarse.affine) @ [0.6, -0.48, 0.64]
    assert voxel_sizes(coarse.affine) == pytest.approx(4.3)
    assert np.abs(errors[1:-1, 1:-1, 1:-1]).max() < 1e-3


def test_flattening_removes_shading_and_keeps_detail():
    x, y, _ = np.indices((60, 40, 20))
    detail = 1 + 0.2 * (-1.0) ** y
    flat = flattened(Volume(500 * np.exp(x / 60) * detail, np.diag([2.0, 2, 2, 1])), 18.0)
    np.testing.assert_allclose(flat.data[8:-8, 8:-8], detail[8:-8, 8:-8], atol=0.02)
