import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, ndimage

from hmt_bids.core.geometry import MM_AND_DEGREE, matrix_from_pose, transform
from hmt_bids.model.maps import MARGIN
from hmt_bids.model.planes import crossings, pixel_matrices
from hmt_bids.model.reference import KNOTS_PER_SLICE, Reference, ReferenceFit
from hmt_bids.numerics.splines import in_plane_coefficients
from hmt_bids.reconstruction.resampling import Lines, read_slices
from hmt_bids.reconstruction.slice_timing import at_reference_time
from tests import blobs

seeds = st.integers(0, 10_000)


def flat_slices(depths):
    crossing = np.tile(np.eye(3, dtype=np.float32), (len(depths), 1, 1))
    crossing[:, 2, 2] = depths
    return crossing


@settings(max_examples=20)
@given(seeds)
def test_the_reference_is_read_as_scipy_reads_a_spline(seed):
    rng = np.random.default_rng(seed)
    coefficients = rng.normal(size=(30, 11, 13)).astype(np.float32)
    voxels = rng.uniform(-0.5, [8.5, 6.5, 4.5], (50, 3))
    indices = (voxels + np.array([0, 0, MARGIN])) * [1, 1, KNOTS_PER_SLICE] + 2
    expected = ndimage.map_coordinates(coefficients.T, indices.T, prefilter=False)
    np.testing.assert_allclose(Reference(coefficients, coefficients).at(voxels), expected, atol=1e-4)


@settings(max_examples=20)
@given(seeds)
def test_a_slice_is_read_as_scipy_interpolates_it(seed):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(1, 17, 19)).astype(np.float32)
    starts = rng.uniform([-0.5, -0.5, 0], [18.5, 16.5, 0], (40, 3)).astype(np.float32)
    values, _ = read_slices(
        in_plane_coefficients(image), flat_slices([0]), np.ones(1, bool), np.zeros(1), Lines(starts, 1)
    )
    np.testing.assert_allclose(
        values[0], ndimage.map_coordinates(image[0].T, starts.T[:2], mode="reflect"), atol=1e-4
    )


@settings(max_examples=30)
@given(seeds, st.integers(5, 12))
def test_slices_in_any_order_are_joined_by_scipys_smoothing_spline(seed, count):
    rng = np.random.default_rng(seed)
    depths = np.cumsum(rng.uniform(0.3, 2.0, count)).astype(np.float32)
    values, order = rng.normal(size=count), rng.permutation(count)
    overlaps = np.maximum(1 - np.diff(depths), 0)
    smoothing = 0.04 * np.convolve(overlaps**2, [1, 1]) + 1e-7
    planes = (np.ones((count, 8, 8)) * values[order, None, None]).astype(np.float32)
    lines = Lines(np.float32([[1, 1, depths[0] + 0.01]]), int(depths[-1] - depths[0] - 0.01) + 1)
    read, when = read_slices(
        planes, flat_slices(depths[order]), np.ones(count, bool), 2.0 * depths[order].astype(float), lines
    )
    at = lines.starts[0, 2] + np.arange(lines.count)
    spline = interpolate.make_smoothing_spline(depths, values, w=1 / smoothing, lam=1.0)
    np.testing.assert_allclose(read[:, 0], spline(at), atol=1e-3)
    np.testing.assert_allclose(when[:, 0], 2 * at, atol=1e-3)


@settings(max_examples=20)
@given(seeds)
def test_a_line_is_read_the_same_whatever_its_neighbours_meet(seed):
    """The slices cross each other and leave the field of view, so that no two lines meet them alike."""
    rng = np.random.default_rng(seed)
    poses = rng.uniform(-12, 12, (10, 6)) * MM_AND_DEGREE
    crossing = crossings(pixel_matrices(matrix_from_pose(poses, blobs.CENTRE), blobs.AFFINE, np.arange(10)))
    planes = rng.normal(size=(10, 24, 22)).astype(np.float32)
    usable, times = rng.random(10) > 0.1, rng.random(10)
    starts = rng.uniform([-4, -4, -8], [22, 24, 8], (21, 3)).astype(np.float32)
    together = read_slices(planes, crossing, usable, times, Lines(starts, 9))
    alone = [read_slices(planes, crossing, usable, times, Lines(start[None], 9)) for start in starts]
    assert np.abs(together[0]).max() > 0.1
    np.testing.assert_allclose(together, np.concatenate(alone, axis=2), atol=1e-4)


@settings(max_examples=5)
@given(seeds)
def test_the_reference_is_the_least_squares_spline_on_each_line(seed):
    rng, slices = np.random.default_rng(seed), 5
    poses = rng.uniform(-3, 3, (6, slices, 6)) * MM_AND_DEGREE
    placement = pixel_matrices(matrix_from_pose(poses, blobs.CENTRE), blobs.AFFINE, np.arange(slices))
    values, weights = rng.normal(size=(6, slices)), rng.uniform(0.2, 1, (6, slices))
    planes = (np.ones((6, slices, 23, 25)) * values[..., None, None]).astype(np.float32)
    fit = ReferenceFit((21, 19, slices))
    for batch in (slice(4), slice(4, 6)):
        fit.add(planes[batch], placement[batch], weights[batch])
    reference = fit.solved(0.05)

    knots, (i, j) = len(reference.coefficients), rng.integers(7, 13, 2)
    depths = (crossings(placement)[:, :, 2] @ [i, j, 1]).ravel()
    basis = interpolate.BSpline(np.arange(knots + 4.0) - 4, np.eye(knots), 3)
    design = basis(KNOTS_PER_SLICE * (depths + MARGIN))
    bend, stretch = (np.diff(np.eye(knots), order, axis=0) for order in (2, 1))
    penalty = 0.05 * weights.sum() / slices * (bend.T @ bend + 0.01 * stretch.T @ stretch)
    weighted = design.T * weights.ravel()
    line = np.linalg.solve(weighted @ design + penalty, weighted @ values.ravel())
    expected = basis(KNOTS_PER_SLICE * (np.arange(slices) + MARGIN)) @ line
    np.testing.assert_allclose(reference.on_grid()[i, j], expected, atol=1e-3)
    np.testing.assert_allclose(reference.support[:, j, i], weighted.sum(axis=1), atol=1e-3)


def test_slices_that_coincide_are_averaged_and_do_not_ring():
    planes = np.ones((4, 8, 8), np.float32) * np.float32([0, 1, -1, 0])[:, None, None]
    lines = Lines(np.float32([[1, 1, 0.5]]), 2)
    read, _ = read_slices(planes, flat_slices([0, 1, 1.001, 2]), np.ones(4, bool), np.zeros(4), lines)
    assert np.abs(read).max() < 0.15


@given(seeds)
def test_a_line_crosses_a_slice_where_that_pixel_lies(seed):
    rng = np.random.default_rng(seed)
    matrix = matrix_from_pose(rng.uniform(-20, 20, 6) * MM_AND_DEGREE, blobs.CENTRE)
    pixel = np.array([*rng.uniform(0, 30, 2), 7])
    voxel = transform(np.linalg.inv(blobs.AFFINE) @ matrix @ blobs.AFFINE, pixel)
    placement = pixel_matrices(matrix[None], blobs.AFFINE, np.array([7]))
    np.testing.assert_allclose(placement[0] @ [*pixel[:2], 1], voxel, atol=1e-3)
    np.testing.assert_allclose(crossings(placement)[0] @ [*voxel[:2], 1], [*pixel[:2], voxel[2]], atol=1e-3)


@given(seeds)
def test_slice_timing_follows_a_slow_wave_whatever_each_voxels_times(seed):
    rng, onsets = np.random.default_rng(seed), 10 + 2.0 * np.arange(5)
    offsets = rng.uniform(0, 1.9, (5, 200)).astype(np.float32)
    values = np.sin(0.2 * (onsets[:, None] + offsets)).astype(np.float32)
    np.testing.assert_allclose(
        at_reference_time(values, offsets, onsets, 0.9), np.sin(0.2 * 14.9), atol=0.025
    )
