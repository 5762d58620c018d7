"""The kernels against plain numpy, on a model that was fitted to a run with every effect."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmt_bids.core.geometry import MM_AND_DEGREE, matrix_from_pose
from hmt_bids.core.settings import Settings
from hmt_bids.evaluation.head import template_head
from hmt_bids.evaluation.scenarios import SCENARIOS
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.model.planes import pixel_matrices
from hmt_bids.model.trust import trust
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.fit import fit
from tests.model.forward_model import predict_slice


@pytest.fixture(scope="module")
def series():
    scenario = replace(SCENARIOS["tiny"], motion="restless", readout_s=0.04)
    return simulate(template_head(), scenario, 0).series


@pytest.fixture(scope="module")
def fitted(series):
    return fit(series, Settings())


def test_the_number_of_threads_changes_no_digit(series, fitted):
    with limited_to(5):
        again = fit(series, Settings())
    np.testing.assert_array_equal(again.motion.poses, fitted.motion.poses)
    np.testing.assert_array_equal(again.model.spin_history.maps, fitted.model.spin_history.maps)


def test_the_run_has_every_effect(fitted):
    model = fitted.model
    assert model.spin_history.present and model.field_change.present and model.receive_field.present


@settings(max_examples=20)
@given(st.integers(0, 29), st.lists(st.floats(-4, 4), min_size=6, max_size=6))
def test_the_kernels_predict_what_plain_numpy_does(fitted, volume, mm_deg):
    affine, slices = fitted.boldref.affine, np.arange(fitted.acquisition.n_slices)
    pose = matrix_from_pose(mm_deg * MM_AND_DEGREE, fitted.motion.centre)
    found = fitted.model.predict(
        volume, pixel_matrices(np.tile(pose, (len(slices), 1, 1)), affine, slices)
    ).signal
    in_voxels = np.linalg.inv(affine) @ pose @ affine
    expected = np.array([predict_slice(fitted.model, volume, k, in_voxels) for k in slices])
    brain = fitted.mask.data.T
    # A pixel that is half-way between two voxels may take the other one's shares.
    assert np.percentile(np.abs(found - expected)[brain], 99.5) < 1e-3 * np.median(expected[brain])


@given(st.floats(0, 10), st.floats(0, 0.01), st.floats(0.1, 3))
def test_trust_is_nothing_at_the_floor_and_never_jumps(measured, more, floor):
    assert (trust(floor, floor), trust(2 * floor, floor)) == (0, 1)
    assert 0 <= trust(measured + more, floor) - trust(measured, floor) <= more / floor + 1e-12
