"""The separable filters against scipy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hmt_bids.numerics.separable import gaussian, greatest_within, squared_distances

SHAPES, ORDERS = st.tuples(*3 * [st.integers(1, 21)]), st.sampled_from("CF")


@given(SHAPES, st.tuples(*3 * [st.sampled_from([0, 0.4, 1.0, 2.7, 9.0])]), ORDERS, st.integers(0, 99))
def test_the_gaussian_is_scipys(shape, sigmas, order, seed):
    data = np.asarray(np.random.default_rng(seed).normal(size=shape), order=order)
    wanted = ndimage.gaussian_filter(data, sigmas, truncate=2.5)
    np.testing.assert_allclose(gaussian(data, np.array(sigmas), 2.5), wanted, atol=1e-5)


@given(SHAPES, st.tuples(*3 * [st.sampled_from([0.9, 1.0, 3.5])]), st.sampled_from([0, 2, 6.8, 40]), ORDERS)
def test_distances_within_reach_are_those_of_the_distance_transform(shape, sizes, distance, order):
    mask = np.asarray(np.random.default_rng(sum(shape)).random(shape) < 0.01, order=order)
    mask[0, -1, 0] = True
    found = np.sqrt(squared_distances(mask, np.array(sizes), distance))
    wanted = ndimage.distance_transform_edt(~mask, sizes)
    np.testing.assert_allclose(np.minimum(found, distance), np.minimum(wanted, distance), atol=1e-5)


@given(SHAPES, st.tuples(*3 * [st.integers(0, 3)]))
def test_the_greatest_is_scipys(shape, reaches):
    data = np.random.default_rng(sum(shape)).normal(size=shape).astype(np.float32)
    assert np.array_equal(
        greatest_within(data, reaches), ndimage.maximum_filter(data, 2 * np.array(reaches) + 1)
    )
