import numpy as np
import pytest

from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.poses import volume_step
from hmt_bids.tracking.refined.start import initialise
from hmt_bids.tracking.refined.trajectory import Trajectory
from tests import blobs


@pytest.fixture(scope="module")
def fitter():
    series, _ = blobs.scan(blobs.interleaved(4), blobs.still, noise=1.0)
    return initialise(series, TrackerOptions()).fitter_for(series)


def test_the_normal_equations_point_at_the_true_pose():
    pose = np.array([3.0, -2, 1, 6, -4, 9])
    series, truth = blobs.scan(blobs.interleaved(5), lambda times: (times >= 6) * pose, noise=1.0)
    fitter = initialise(series, TrackerOptions()).fitter_for(series)
    true = np.zeros((5, 6))
    true[4] = pose
    true[4, :3] = truth.boldref_from_scanner[4, 0, :3] @ [*fitter.centre, 1] - fitter.centre
    miss = np.random.default_rng(0).uniform(-0.2, 0.2, (5, 6))
    np.testing.assert_allclose(
        volume_step(fitter, Trajectory(true + miss, "volume"), fitter.tiles.fine).trajectory.mm_deg,
        true,
        atol=0.04,
    )


def test_a_slices_own_gain_moves_no_pose_but_counts_as_residual(fitter):
    poses = Trajectory(np.zeros((4, 6)), "volume")
    before = fitter.fit(poses, fitter.tiles.fine)
    fitter.series.data[:, :, 9, 3] *= 0.5
    after = fitter.fit(poses, fitter.tiles.fine)
    fitter.series.data[:, :, 9, 3] *= 2
    assert after.gain[3, 9] == pytest.approx(0.5, abs=0.01)
    steps = [np.linalg.solve(fit.information[3, 9], fit.gradient[3, 9]) for fit in (before, after)]
    np.testing.assert_allclose(*steps, atol=1e-3)
    assert fitter.relative_residual(after)[3].argmax() == 9


def test_held_out_pixels_are_in_no_set_that_poses_are_fitted_to(fitter):
    def pixels(tiles):
        slices = np.repeat(np.arange(len(tiles.bounds) - 1), np.diff(tiles.bounds))
        return set(zip(slices, tiles.pixels, strict=True))

    tiles = fitter.tiles
    assert pixels(tiles.sparse) <= pixels(tiles.coarse) <= pixels(tiles.fine)
    assert len(pixels(tiles.held_out)) > 500
    assert not pixels(tiles.held_out) & pixels(tiles.fine)
