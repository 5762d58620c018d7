from dataclasses import replace

import numpy as np
import pytest

from hmt_bids.core.errors import MissingInputError
from hmt_bids.core.geometry import grid_points, matrix_from_pose
from hmt_bids.core.images import Volume
from hmt_bids.core.motion import Status
from hmt_bids.core.settings import Settings
from hmt_bids.tracking.interpolation import interpolate_poses
from hmt_bids.tracking.methods import track
from hmt_bids.tracking.paper import methods as paper
from tests import blobs


@pytest.fixture(scope="module")
def t1w():
    affine = np.array([[2.0, 0, 0, -75], [0, 2, 0, -85], [0, 0, 2, -55], [0, 0, 0, 1]])
    tissue = blobs.head(grid_points((76, 86, 56), affine))
    return Volume(np.interp(tissue, [0, 600, 1600], [0, 900, 200]).astype(np.float32), affine)


def test_hmt_beats_every_baseline(t1w):
    series, truth = blobs.scan(blobs.interleaved(6, tr=2.5), blobs.swaying, noise=30)
    errors = []
    for method in ("none", "v2v", "s2v", "hmt"):
        motion = track(series, Settings(method=method, particles=300), t1w).motion
        errors.append(blobs.errors_mm(motion, truth).mean())
    none, v2v, s2v, hmt = errors
    assert max(v2v, s2v) < none
    assert hmt < 0.6 * min(v2v, s2v)
    assert (motion.status[:, 0] == Status.INTERPOLATED).all()
    assert (motion.status[:, 9] == Status.TRACKED).all()


def test_a_bright_scalp_in_the_t1w_does_not_move_a_still_head(t1w):
    radius = np.linalg.norm(grid_points(t1w.data.shape, t1w.affine) / [52, 62, 36], axis=-1)
    whole_head = Volume(
        (t1w.data + 1500 * np.exp(-(((radius - 1.3) / 0.08) ** 2))).astype(np.float32), t1w.affine
    )
    series, truth = blobs.scan(blobs.interleaved(4), blobs.still)
    assert (
        blobs.errors_mm(track(series, Settings(method="hmt", particles=100), whole_head).motion, truth).mean()
        < 0.4
    )


def test_slices_excited_together_share_a_pose(t1w):
    series, truth = blobs.scan(blobs.interleaved(4, multiband=3), blobs.swaying)
    motion = track(series, Settings(method="hmt", particles=100, similarity="nmi"), t1w).motion
    np.testing.assert_array_equal(motion.poses[:, :6], motion.poses[:, 12:])
    assert blobs.errors_mm(motion, truth).mean() < 0.6


def test_without_slice_times_hmt_says_that_it_used_v2v(t1w):
    acquisition = replace(blobs.interleaved(4), slice_offsets_s=np.zeros(18))
    series, truth = blobs.scan(acquisition, blobs.swaying)
    tracking = track(series, Settings(method="hmt"), t1w)
    motion = tracking.motion
    assert (motion.method, motion.slice_level) == ("v2v", False)
    assert "v2v was used" in tracking.notes[0].text
    assert blobs.errors_mm(motion, truth).mean() < 0.3
    with pytest.raises(MissingInputError, match="needs a T1w"):
        track(series, Settings(method="hmt"), None)


def turns(angles, pivot):
    return matrix_from_pose(np.c_[np.tile([3.0, -2, 1], (len(angles), 1)), angles], pivot)


def test_the_rotation_centre_is_found_where_the_turns_show_it():
    rng, pivot, prior = np.random.default_rng(0), np.array([5.0, -20, -70]), np.array([0.0, 0, -50])
    angles = rng.normal(0, 0.1, (70, 3))
    np.testing.assert_allclose(paper.rotation_centre(turns(angles, pivot), prior), pivot, atol=0.1)
    about_x = paper.rotation_centre(turns(angles * [1, 0, 0], pivot), prior)
    np.testing.assert_allclose(about_x, [0, -20, -70], atol=0.1)
    np.testing.assert_allclose(paper.rotation_centre(turns(angles * 1e-5, pivot), prior), prior, atol=0.1)


def test_the_motion_covariance_is_that_of_one_step_even_across_gaps():
    rng, sd = np.random.default_rng(0), np.array([1, 2, 0.5, 0.01, 0.02, 0.03])
    walk, steps = np.cumsum(rng.normal(size=(8000, 6)) * sd, axis=0), np.flatnonzero(rng.random(8000) < 0.6)
    np.testing.assert_allclose(np.sqrt(np.diag(paper.motion_covariance(walk[steps], steps))), sd, rtol=0.05)


def test_interpolation_is_exact_for_constant_acceleration_and_holds_at_the_ends():
    times = np.array([0, 0.1, 0.3, 0.4, 0.5, 0.9, 1.0, 1.2, 1.3])
    poses, measured = (
        np.outer(1 + times - 3 * times**2, np.arange(6.0)),
        np.isin(np.arange(9), [1, 2, 5, 6, 7]),
    )
    filled = interpolate_poses(times, np.where(measured[:, None], poses, np.nan), measured)
    np.testing.assert_allclose(filled, poses[[1, 1, 2, 3, 4, 5, 6, 7, 7]], atol=1e-9)


def test_screening_follows_the_15_percent_rule_unless_the_head_is_small():
    assert paper.screen(np.array([0.05, 0.149, 0.15, 0.4, 0.5])).tolist() == [False, False, True, True, True]
    assert paper.screen(np.array([0.01, 0.09, 0.1, 0.1])).tolist() == [False, True, True, True]
