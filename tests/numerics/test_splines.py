import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, ndimage

from hmt_bids.numerics.splines import (
    in_plane_coefficients,
    read_displaced,
    shifted_planes,
    tricubic_with_gradient,
)

seeds, sizes = st.integers(0, 10_000), st.integers(2, 21)


@settings(max_examples=40)
@given(seeds, sizes, sizes)
def test_coefficients_of_any_shape_pass_through_their_samples_and_are_reflected(seed, rows, columns):
    planes = np.random.default_rng(seed).normal(size=(2, rows, columns)).astype(np.float32)
    coefficients = in_plane_coefficients(planes)
    at_samples = ndimage.correlate(coefficients, np.outer([1, 4, 1], [1, 4, 1])[None] / 36)
    np.testing.assert_allclose(at_samples[:, 2:-2, 2:-2], planes, atol=1e-5)
    reflected = np.pad(coefficients[:, 2:-2, 2:-2], ((0, 0), (2, 2), (2, 2)), mode="symmetric")
    np.testing.assert_array_equal(coefficients, reflected)


def test_blank_voxels_get_no_denormal_coefficients():
    planes = np.zeros((1, 150, 150), np.float32)
    planes[0, 75, 75] = 1000
    sizes = np.abs(in_plane_coefficients(planes))
    assert sizes[sizes > 0].min() ** 2 > np.finfo(np.float32).tiny


@settings(max_examples=20)
@given(seeds)
def test_values_and_gradients_are_those_of_scipys_spline(seed):
    rng = np.random.default_rng(seed)
    coefficients = rng.normal(size=(9, 11, 13)).astype(np.float32)
    position = rng.uniform(-0.5, [8.5, 6.5, 4.5], (24, 3)).astype(np.float32)
    spline = interpolate.NdBSpline(tuple(np.arange(n + 4.0) - 4 for n in (13, 11, 9)), coefficients.T, 3)
    out = np.empty((4, 24), np.float32)
    tricubic_with_gradient(coefficients, position.T.copy(), 24, out)
    np.testing.assert_allclose(
        out, [spline(position, nu=order) for order in np.eye(4, 3, dtype=int)], atol=1e-4
    )


@settings(max_examples=20)
@given(seeds, st.integers(16, 25), st.integers(0, 1))
def test_shifted_planes_and_lines_are_read_as_scipy_reads_them(seed, columns, axis):
    rng = np.random.default_rng(seed)
    plane = rng.normal(size=(1, 17, columns)).astype(np.float32)
    shift = rng.uniform(-0.5, 0.5, plane.shape).astype(np.float32)
    places = np.indices(plane.shape[1:], float)
    places[1 - axis] += shift[0]
    expected = ndimage.map_coordinates(plane[0], places, mode="reflect")
    np.testing.assert_allclose(
        shifted_planes(in_plane_coefficients(plane), shift, axis)[0], expected, atol=1e-4
    )
    lines = (each[0] if axis == 0 else each[0].T for each in (plane, shift))
    np.testing.assert_allclose(read_displaced(*lines)[0], expected if axis == 0 else expected.T, atol=1e-4)
