import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.transform import Rotation

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import best_rigid, matrix_from_pose, pose_from_matrix, transform

poses = arrays(float, 6, elements=st.floats(-1.4, 1.4))
points = arrays(float, 3, elements=st.floats(-100, 100))


@given(poses, points, points)
def test_a_pose_turns_about_the_centre_in_x_y_z_order(pose, centre, point):
    expected = Rotation.from_euler("xyz", pose[3:]).apply(point - centre) + centre + pose[:3]
    np.testing.assert_allclose(transform(matrix_from_pose(pose, centre), point), expected, atol=1e-9)


@given(arrays(float, (2, 3, 6), elements=st.floats(-1.4, 1.4)), points)
def test_poses_come_back_from_their_matrices(many, centre):
    matrices = matrix_from_pose(many, centre)
    np.testing.assert_allclose(matrices[1, 2], matrix_from_pose(many[1, 2], centre), atol=1e-9)
    np.testing.assert_allclose(pose_from_matrix(matrices, centre), many, atol=1e-9)


@given(poses, points)
def test_the_best_rigid_fit_finds_an_exact_one(pose, centre):
    source, matrix = np.random.default_rng(0).normal(0, 50, (20, 3)), matrix_from_pose(pose, centre)
    np.testing.assert_allclose(best_rigid(source, transform(matrix, source)), matrix, atol=1e-8)


def test_slices_a_few_milliseconds_apart_are_one_excitation():
    acquisition = Acquisition(np.array([0.0, 0.5, 0.25, 0.0025, 0.5025]), np.array([0.0, 3.0]), 3.0)
    assert [list(group) for group in acquisition.groups] == [[0, 3], [2], [1, 4]]
    np.testing.assert_allclose(acquisition.excitation_times_s[3:], [3.00125, 3.25, 3.50125])
    assert acquisition.per_slice(np.arange(6)).tolist() == [[0, 2, 1, 0, 2], [3, 5, 4, 3, 5]]
