import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmt_bids.confounds.quality import signal_quality
from hmt_bids.confounds.summary import breathing_metrics, quality_metrics
from hmt_bids.confounds.table import motion_confounds
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.motion import SliceMotion
from hmt_bids.tracking.breathing import find_breathing

BREATH = np.array([0.01, 0.15, 0.05, 0.0005, 0, 0])
MASK = Volume(np.ones((3, 3, 3), bool), np.eye(4))


def run(repetition_time_s, rate, excitations=10):
    """The acquisition, poses of drift and jerks, and those with breathing on top."""
    onsets = np.arange(0, 180, repetition_time_s)
    acquisition = Acquisition(
        np.arange(excitations) * repetition_time_s / excitations, onsets, repetition_time_s
    )
    times, rng = acquisition.excitation_times_s[:, None], np.random.default_rng(0)
    head = times * [1e-3, 0, 2e-3, 0, 0, 0] + rng.normal(size=(len(times), 6)) * np.repeat([3e-3, 5e-5], 3)
    for onset in (30.1, 77.7, 140.4):
        head += np.clip((times - onset) / 0.3, 0, 1) * rng.choice([-1, 1], 6) * [0.3, 1, 0.5, 0.02, 0, 0]
    return (
        acquisition,
        head,
        head + bool(rate) * BREATH * np.sin(2 * np.pi * rate / 60 * times + np.sin(times / 7)),
    )


@settings(max_examples=12)
@given(st.sampled_from([0.8, 2.0]), st.floats(11, 36))
def test_breathing_is_found_and_removed_without_touching_the_jerks(repetition_time_s, rate):
    acquisition, head, poses = run(repetition_time_s, rate)
    breathing = find_breathing(acquisition, poses)
    assert 60 * breathing.rate_hz == pytest.approx(rate, abs=0.5)
    left = (poses - breathing.poses.reshape(-1, 6) - head)[:, 1]
    assert np.abs(left[50:-50]).max() < 0.03


@pytest.mark.parametrize("repetition_time_s", [0.8, 2.0])
def test_drift_and_jerks_are_not_breathing(repetition_time_s):
    acquisition, _, poses = run(repetition_time_s, 0)
    assert find_breathing(acquisition, poses).rate_hz is None


def test_real_swaying_at_the_pace_of_breathing_is_not_excused():
    acquisition, head, poses = run(0.8, 15)
    assert find_breathing(acquisition, head + 10 * (poses - head)).rate_hz is None


def test_volumes_alone_serve_only_where_breathing_does_not_alias():
    acquisition, _, poses = run(0.8, 18, excitations=1)
    assert 60 * find_breathing(acquisition, poses).rate_hz == pytest.approx(18, abs=0.5)
    acquisition, _, poses = run(2.0, 18, excitations=1)
    assert find_breathing(acquisition, poses) is None


def test_only_the_filtered_columns_and_keys_are_filtered():
    acquisition, _, poses = run(0.8, 20)
    per_slice = acquisition.per_slice(poses)
    status = np.zeros(per_slice.shape[:2], int)
    motion = SliceMotion(
        per_slice, np.zeros(3), status, "hmt-refined", True, breathing=find_breathing(acquisition, poses)
    )
    table = motion_confounds(motion, MASK, 0)
    np.testing.assert_array_equal(table.columns["trans_y"], per_slice[..., 1].mean(axis=1))
    quality = signal_quality(
        np.random.default_rng(0).random((3, 3, 3, len(status)), np.float32), MASK.data, 0
    )
    metrics = quality_metrics(table, motion, quality, quality) | breathing_metrics(table, motion, acquisition)
    assert metrics["mean_fd_filtered_mm"] < 0.4 * metrics["mean_fd_mm"]
    assert metrics["max_fd_filtered_mm"] > 0.85 * metrics["max_fd_mm"]
    remaining = metrics["minutes_remaining"]
    assert remaining["unfiltered"]["0.2"] < 2.5 < 2.9 < remaining["filtered"]["0.2"] < 3
