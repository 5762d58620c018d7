from dataclasses import replace

import numpy as np
import pytest

from hmt_bids.core.geometry import grid_points
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from hmt_bids.tracking.methods import Tracking
from tests import blobs

POINTS = grid_points(blobs.SHAPE, blobs.AFFINE)
HEAD = blobs.head(POINTS)
INSIDE = HEAD > 600
SPATIAL = Settings(ignore=("slicetiming",))


def correct(series, motion, settings, points=None):
    return apply(fit(series, settings, tracking=Tracking(motion)), series, points)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_without_motion_the_series_comes_back_as_it_was():
    series, truth = blobs.scan(blobs.interleaved(5), blobs.still)
    np.testing.assert_allclose(correct(series, truth, SPATIAL).to_array(), series.data, atol=0.02)


def test_moved_slices_give_back_the_head_at_any_points():
    series, truth = blobs.scan(blobs.interleaved(10), blobs.swaying, noise=0)
    correction = correct(series, truth, SPATIAL)
    assert rms((series.data - HEAD[..., None])[INSIDE]) > 40
    assert rms((correction.to_array() - HEAD[..., None])[INSIDE]) < 3
    assert rms((correction.boldref.data - HEAD)[INSIDE]) < 3
    between = np.vstack([POINTS[INSIDE] + [1.3, -0.7, 2.1], [500, 0, 0]])
    volumes = np.array(list(correct(series, truth, SPATIAL, between).volumes()))
    assert rms(volumes[:, :-1] - blobs.head(between[:-1])) < 4
    assert not volumes[:, -1].any()


def test_a_signal_that_changes_at_random_keeps_its_size_and_its_edge():
    amplitudes = np.random.default_rng(0).normal(0, 0.05, 16)

    def ball(points):
        return (1 - np.tanh((np.linalg.norm(points - [10, 5, 3], axis=-1) - 14) / 3)) / 2

    series, truth = blobs.scan(
        blobs.interleaved(16),
        blobs.swaying,
        0,
        tissue=lambda at, v: blobs.head(at) * (1 + amplitudes[v] * ball(at)),
    )
    corrected = correct(series, truth, SPATIAL).to_array()[INSIDE] / HEAD[INSIDE, None]
    kept = np.polyfit(amplitudes, corrected.T, 1)[0]
    assert np.polyfit(ball(POINTS[INSIDE]), kept, 1)[0] == pytest.approx(1, abs=0.03)


def test_global_signal_stays_and_is_moved_to_the_reference_time():
    series, truth = blobs.scan(blobs.interleaved(14), blobs.still, noise=0)
    times = series.acquisition.slice_times_s
    series.data[:] *= 1 + 0.05 * np.sin(0.4 * times.T)
    series.data[..., 0] *= 2
    corrected = correct(replace(series, dummy_scans=1), truth, Settings(slice_time_ref=1.0)).to_array()
    expected = HEAD[..., None] * (1 + 0.05 * np.sin(0.4 * times.max(axis=1)))
    np.testing.assert_allclose(corrected[..., 2:-2], expected[..., 2:-2], atol=2)
    np.testing.assert_allclose(corrected[..., 1], expected[..., 1], atol=8)
    np.testing.assert_allclose(corrected[..., 0], series.data[..., 0], atol=0.05)


def test_a_missing_slice_is_filled_from_its_neighbours():
    series, truth = blobs.scan(blobs.interleaved(8), blobs.still, noise=0)
    series.data[..., 3] *= 1.05
    series.data[:, :, 6, 3], series.usable[3, 6] = 0, False
    corrected = correct(series, truth, SPATIAL).to_array()
    assert rms((corrected[..., 3] / HEAD - 1.05)[INSIDE]) < 0.005


@pytest.mark.parametrize("settings", [SPATIAL, Settings()])
def test_correcting_in_place_changes_no_value(settings):
    series, truth = blobs.scan(blobs.interleaved(21), blobs.swaying)
    correction = correct(replace(series, dummy_scans=2), truth, settings)
    raw, expected = series.data.copy(), correction.to_array()
    np.testing.assert_array_equal(series.data, raw)
    assert correction.to_array(out=series.data) is series.data
    np.testing.assert_array_equal(series.data, expected)
