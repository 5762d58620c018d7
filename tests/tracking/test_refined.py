from dataclasses import replace

import numpy as np
import pytest

from hmt_bids.core.geometry import pose_from_matrix
from hmt_bids.core.motion import Status
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from hmt_bids.tracking.refined.options import TrackerOptions
from tests import blobs


def tracked(series):
    return fit(series, Settings()).motion


def shaking(times):
    burst = np.clip(np.minimum(times - 9, 18 - times), 0, 1)
    return burst * np.sin(2 * np.pi * 2.3 * times + [0, 0, 0, 0, 1, 0.5]) * [0, 0, 0, 4, 2, 16]


@pytest.fixture(scope="module")
def swaying():
    series, truth = blobs.scan(blobs.interleaved(24), blobs.swaying)
    return series, truth, tracked(series)


def test_slice_level_poses_are_far_better_than_volume_level_ones(swaying):
    _, truth, motion = swaying
    by_volume = replace(motion, poses=np.repeat(motion.volume_level_poses[:, None], 18, axis=1))
    assert blobs.errors_mm(motion, truth).mean() < 0.08 < 0.5 < blobs.errors_mm(by_volume, truth).mean()
    assert motion.slice_level
    assert motion.cross_validation.gain > 0.5


def test_the_intervals_hold_the_truth_about_as_often_as_they_claim(swaying):
    _, truth, motion = swaying
    errors = pose_from_matrix(motion.boldref_from_scanner, motion.centre)
    join = np.mean(motion.boldref_from_scanner @ np.linalg.inv(truth.boldref_from_scanner), axis=(0, 1))
    errors -= pose_from_matrix(join @ truth.boldref_from_scanner, motion.centre)
    assert 0.85 < (np.abs(errors) < 1.96 * motion.sd).mean() < 0.995


def test_the_number_of_threads_changes_nothing(swaying):
    series, _, motion = swaying
    with limited_to(1):
        np.testing.assert_array_equal(tracked(series).poses, motion.poses)


def test_the_search_keeps_hold_of_a_shaking_head_where_local_fitting_does_not(monkeypatch):
    def round_and_finely_textured(points, volume):
        outline = 1 - np.tanh((np.linalg.norm(points / [56, 56, 36], axis=-1) - 1) * 7)
        return (
            500
            * outline
            * (1 + 0.06 * np.sin(points @ (blobs.WAVES * [2, 2, 1]).T + blobs.PHASES).sum(axis=-1))
        )

    series, truth = blobs.scan(blobs.interleaved(20), shaking, tissue=round_and_finely_textured)
    with_search = blobs.errors_mm(tracked(series), truth)[6:12, 3:-3].mean()
    monkeypatch.setattr(TrackerOptions, "of", lambda settings: TrackerOptions(search=False))
    assert with_search < 0.3 < 1.0 < blobs.errors_mm(tracked(series), truth)[6:12, 3:-3].mean()


def test_a_still_run_with_a_strong_task_gets_the_volume_level_result_and_no_motion():
    def active(points, volume):
        ball = np.exp(-((np.linalg.norm(points - [35, 10, 15], axis=-1) / 12) ** 2))
        return blobs.head(points) * (1 + 0.08 * ball * (volume // 6 % 2))

    series, truth = blobs.scan(blobs.interleaved(36), blobs.still, tissue=active)
    fitted = fit(series, Settings())
    motion = fitted.motion
    assert not motion.slice_level
    assert "volume-level" in fitted.notes[0].text
    assert np.ptp(motion.poses, axis=1).max() == 0
    assert blobs.errors_mm(motion, truth).mean() < 0.02
    task = np.arange(36) // 6 % 2 == 1
    assert (
        np.abs(motion.poses[task, 0, :3].mean(axis=0) - motion.poses[~task, 0, :3].mean(axis=0)).max() < 0.005
    )


def test_bad_slices_are_flagged_and_do_not_pull_the_poses():
    series, truth = blobs.scan(blobs.interleaved(12), blobs.swaying)
    series.data[:, :, 8, 5] += 300 * np.sin(np.arange(40) * 2.0)  # a spike in k-space
    series.data[:, :, 10, 7], series.usable[7, 10] = 0, False
    series.data[..., 0] *= 1.45
    motion = tracked(replace(series, dummy_scans=1))
    assert (motion.status[5, 8], motion.status[7, 10]) == (Status.OUTLIER, Status.INTERPOLATED)
    assert (motion.status == Status.OUTLIER).sum() <= 3
    assert blobs.errors_mm(motion, truth)[[5, 7, 0], [8, 10, 9]].max() < 0.25


def test_an_empty_volume_takes_the_poses_around_it():
    acquisition = replace(blobs.interleaved(8), slice_offsets_s=np.zeros(18))
    series, truth = blobs.scan(acquisition, lambda times: times * [0.4, 0, 0, 0, 0, 0])
    series.data[..., 6], series.usable[6] = 0, False
    motion = tracked(series)
    assert (motion.status[6] == Status.INTERPOLATED).all()
    assert blobs.errors_mm(motion, truth).max() < 0.1


def test_empty_first_volumes_hold_the_first_measured_pose():
    series, _ = blobs.scan(blobs.interleaved(8), blobs.swaying)
    series.data[..., :2], series.usable[:2] = 0, False
    poses = tracked(series).poses
    assert np.ptp(poses[:2], axis=(0, 1)).max() == 0
    assert np.abs(poses[0, 0] - poses[2, 0]).max() < 0.2


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["noise", "one voxel", "smallest"])
def test_an_image_with_next_to_nothing_to_track_still_gets_finite_results(kind):
    series, _ = blobs.scan(blobs.interleaved(4), blobs.still, tissue=lambda points, volume: 0.0)
    if kind == "one voxel":
        series.data[:] = 0
        series.data[5, 5, 5] = [1, 2, 3, 4]
    if kind == "smallest":
        acquisition = replace(series.acquisition, slice_offsets_s=np.array([0, 0.5, 1]))
        series = replace(series, data=series.data[:8, :8, :3].copy("F"), acquisition=acquisition)
    series = replace(series, usable=series.data.any(axis=(0, 1)).T)
    fitted = fit(series, Settings())
    assert np.isfinite([fitted.motion.poses, fitted.motion.sd]).all()
    assert np.isfinite(apply(fitted, series).to_array()).all()


@pytest.mark.parametrize(
    "acquisition",
    [
        blobs.interleaved(6),
        blobs.interleaved(12, multiband=6),
        replace(
            blobs.interleaved(8), volume_onsets_s=np.cumsum([0, 4, 9, 2, 6, 2, 2, 7.0]), repetition_time_s=4
        ),
        replace(blobs.interleaved(8), slice_offsets_s=np.zeros(18)),
    ],
    ids=["six volumes", "multiband", "sparse and irregular", "no slice times"],
)
def test_any_timing_works(acquisition):
    series, truth = blobs.scan(acquisition, blobs.swaying)
    assert blobs.errors_mm(tracked(series), truth).mean() < 0.2


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_units_of_the_signal_do_not_matter(swaying, scale):
    series, _, motion = swaying
    scaled = tracked(replace(series, data=series.data * np.float32(scale)))
    assert blobs.errors_mm(scaled, motion).mean() < 0.005
