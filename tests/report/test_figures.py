import matplotlib
import numpy as np
import pytest

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.motion import SliceMotion
from hmt_bids.report.motion_figure import draw_motion
from hmt_bids.report.overlays import draw_mask
from hmt_bids.report.series_figures import draw_volume
from tests.datasets import AFFINE, phantom


def test_motion_is_drawn_in_time_order_and_in_degrees():
    acquisition = Acquisition(np.array([0.0, 1.0, 0.5, 1.5]), 2.0 * np.arange(30), 2.0)
    poses = np.zeros((30, 4, 6))
    poses[..., 5] = np.radians(acquisition.slice_times_s / 10)
    sd = np.full_like(poses, np.radians(0.5))
    motion = SliceMotion(
        poses, np.zeros(3), np.zeros((30, 4), int), "hmt", True, sd, volume_level_poses=poses.mean(axis=1)
    )

    whole, zoom = draw_motion.__wrapped__(motion, acquisition, 20, 20).axes[-2:]

    times, degrees = whole.lines[1].get_data()
    np.testing.assert_allclose(times, np.arange(0, 60, 0.5))
    np.testing.assert_allclose(degrees, times / 10)
    assert whole.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(-0.98)
    assert 30 < zoom.get_xlim()[0] < 40 and 42 < zoom.get_xlim()[1] < 50


def test_before_and_after_share_one_scale_and_a_perfect_volume_leaves_no_difference():
    reference = Volume(phantom().astype(np.float32), AFFINE)
    striped = reference.data * (1 + 0.2 * (np.arange(12) % 2))
    figure = draw_volume.__wrapped__(striped, reference.data, reference, reference.data > 300)
    before, after = (axes.images[0] for axes in figure.axes)
    assert before.get_clim() == after.get_clim()
    assert np.ptp(np.hsplit(after.get_array(), 2)[1]) == 0 < np.ptp(np.hsplit(before.get_array(), 2)[1])


def test_the_users_matplotlib_settings_change_nothing():
    boldref, mask = Volume(phantom(), AFFINE), Volume(phantom() > 300, AFFINE)
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "font.size": 30}):
        with_settings = draw_mask(boldref, mask)
    assert with_settings == draw_mask(boldref, mask)
