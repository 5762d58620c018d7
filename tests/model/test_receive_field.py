"""The receive field, learnt beside the brain's own signal."""

import numpy as np
import pytest

from hmt_bids.core.geometry import grid_points
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from hmt_bids.tracking.methods import Tracking
from tests import blobs

POINTS = grid_points(blobs.SHAPE, blobs.AFFINE)
LEAN = np.array([0.1, 0, 0, 0, 0, 0])


def test_networks_are_not_taken_for_the_receive_field():
    """They are twice as strong as what the coil does, and follow the pose only by chance."""
    rng = np.random.default_rng(0)
    centres, courses = rng.uniform(-1, 1, (4, 3)) * [35, 40, 15], rng.normal(0, 0.03, (40, 4))

    def tissue(points, volume):
        maps = np.exp(-np.square((points[..., None, :] - centres) / 22).sum(axis=-1))
        return blobs.head(points) * (1 + maps @ courses[volume])

    series, _ = blobs.scan(blobs.interleaved(40), lambda times: blobs.swaying(times / 4), 3, 0, tissue)
    coil = POINTS[..., 1] / 200 + (POINTS[..., 0] / 120) ** 2
    series.data[:] *= np.exp(coil)[..., None]
    found = np.log(fit(series, Settings()).model.receive_field.on_slices.T)
    inside = blobs.head(POINTS) > 600
    assert (found - coil)[inside].std() < 0.1 * coil[inside].std()


def test_a_nearly_still_head_keeps_the_activation_that_its_pose_follows():
    """It leans by 0.1 mm in every block, and one hemisphere's signal rises by 0.3%."""
    acquisition, task = blobs.interleaved(40), np.arange(40) // 5 % 2

    def tissue(points, volume):
        return blobs.head(points) * (1 + 0.003 * task[volume] * np.exp(-((points[..., 0] / 30 - 1) ** 2)))

    def leaning(times):
        return task[(times // acquisition.repetition_time_s).astype(int)] * LEAN

    series, _ = blobs.scan(acquisition, leaning, 1, 0, tissue)
    assert not fit(series, Settings()).model.receive_field.present


@pytest.mark.parametrize("ignored", [(), ("fieldchange",)])
def test_it_stays_where_it_was_and_stops_flickering(ignored):
    series, _ = blobs.scan(blobs.interleaved(12), lambda times: 3 * blobs.swaying(times / 4), noise=1)
    coil = np.exp(POINTS[..., 1] / 200 + (POINTS[..., 0] / 90) ** 2)
    series.data[:] *= coil[..., None]
    fitted = fit(series, Settings(ignore=("slicetiming", *ignored)))
    without = fit(series, fitted.settings, tracking=Tracking(fitted.motion))
    inside = blobs.head(POINTS) > 600
    ours, plain = (apply(each, series).to_array()[inside] for each in (fitted, without))
    assert ours.std(axis=1).mean() < 0.3 * plain.std(axis=1).mean()
    assert np.sqrt(np.mean((ours.mean(axis=1) / plain.mean(axis=1) - 1) ** 2)) < 0.01
