import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hmt_bids.confounds import displacement
from hmt_bids.core.geometry import matrix_from_pose, pose_from_matrix
from hmt_bids.core.motion import SliceMotion


def motion_of(poses, centre=(0.0, 0.0, 0.0)):
    return SliceMotion(poses, np.array(centre), np.zeros(poses.shape[:2], int), "hmt", slice_level=True)


def test_framewise_displacement_adds_shifts_and_arcs():
    poses = np.array([[0, 0, 0, 0, 0, 0], [1, -2, 0, 0.01, 0, -0.02], [1, -2, 0, 0.01, 0, -0.02]])
    np.testing.assert_allclose(displacement.framewise_displacement(poses), [np.nan, 3 + 50 * 0.03, 0])


def test_rms_deviation_agrees_with_points_drawn_in_the_ball():
    rng = np.random.default_rng(0)
    centre = np.array([5.0, -20.0, 30.0])
    points = rng.uniform(-80, 80, (400_000, 3))
    points = points[np.linalg.norm(points, axis=1) < 80] + centre
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec([0.05, -0.02, 0.1]).as_matrix(), [1, 2, -1]
    moved = points @ matrix[:3, :3].T + matrix[:3, 3]
    expected = np.sqrt(np.square(moved - points).sum(axis=1).mean())
    assert displacement.rms_deviation(matrix, np.eye(4), centre) == pytest.approx(expected, rel=0.005)


def test_a_step_inside_a_volume_shows_within_and_between_volumes():
    poses = np.zeros((3, 4, 6))
    poses[1, 2:, 0] = poses[2, :, 0] = 2.0
    np.testing.assert_allclose(displacement.within_volumes(motion_of(poses), np.zeros(3)), [0, 1, 0])
    np.testing.assert_allclose(displacement.between_volumes(motion_of(poses), np.zeros(3)), [np.nan, 1, 1])


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 1000), st.tuples(*[st.floats(-80, 80)] * 3))
def test_displacement_does_not_depend_on_the_rotation_centre(seed, centre):
    poses = np.random.default_rng(seed).normal(size=(4, 5, 6)) * [1, 1, 1, 0.01, 0.01, 0.01]
    same = pose_from_matrix(matrix_from_pose(poses, np.zeros(3)), np.array(centre))
    head = np.array([0.0, 10.0, 40.0])
    for measure in (displacement.within_volumes, displacement.between_volumes):
        np.testing.assert_allclose(
            measure(motion_of(same, centre), head), measure(motion_of(poses), head), atol=0.03
        )
