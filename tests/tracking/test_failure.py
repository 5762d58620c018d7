"""A stretch that cannot be tracked is named, and is not taken for the subject's motion."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmt_bids.cli.app import main
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.fit import fit
from hmt_bids.tracking.refined.recovery import best_path
from tests import blobs
from tests.datasets import make_dataset, make_image
from tests.report.browser import look_at

VOLUMES, FOREIGN = 30, range(12, 17)


def another_head(points, volume):
    return blobs.head((points + np.array([6, -4, 2]))[..., [1, 0, 2]] * [0.85, 1.2, -1])


def sabotaged(kind, trajectory=blobs.swaying):
    series, truth = blobs.scan(blobs.interleaved(VOLUMES), trajectory)
    other = blobs.scan(blobs.interleaved(len(FOREIGN)), blobs.still, seed=1, tissue=another_head)[0].data
    rng = np.random.default_rng(0)
    series.data[..., FOREIGN] = {
        "another head": other,
        "noise": rng.rayleigh(300, other.shape),
        "shuffled slices": series.data[:, :, rng.permutation(18)][..., FOREIGN],
    }[kind]
    return series, truth


@pytest.mark.parametrize("kind", ["another head", "noise", "shuffled slices"])
def test_the_stretch_fails_and_gets_its_volumes_poses_and_the_rest_is_tracked(kind):
    series, truth = sabotaged(kind)
    fitted = fit(series, Settings())
    motion = fitted.motion
    assert np.flatnonzero(motion.failed.mean(axis=1) > 0.8).tolist() == list(FOREIGN)
    volume, _ = np.nonzero(motion.failed)
    np.testing.assert_array_equal(motion.poses[motion.failed], motion.volume_level_poses[volume])
    sound = np.isin(np.arange(VOLUMES), FOREIGN, invert=True)
    assert motion.failed[sound].sum() < 5
    inner = blobs.errors_mm(motion, truth)[sound, 2:-2]
    assert inner.mean() < 0.1 and inner.max() < 1
    assert np.abs(np.diff(motion.without_failures().poses[..., :3], axis=0)).max() < 4
    assert "Tracking failed" in " ".join(map(str, fitted.notes))


def test_a_head_that_turns_far_and_suddenly_has_not_failed():
    series, truth = blobs.scan(
        blobs.interleaved(VOLUMES), lambda times: np.clip((times - 20.4) / 0.6, 0, 1) * [2, 6, 1, 16, 0, 8]
    )
    motion = fit(series, Settings()).motion
    assert not motion.failed.any()
    assert np.percentile(blobs.errors_mm(motion, truth), 99) < 0.5


def test_nor_has_one_that_slides_a_third_of_the_way_out_of_an_ascending_slab():
    ascending = replace(blobs.interleaved(VOLUMES), slice_offsets_s=np.arange(18) / 12)

    def sliding(times):
        return np.clip((times - 34) / 3, 0, 1) * [0, 0, 28, 0, 0, 0]

    series, truth = blobs.scan(
        ascending, sliding, tissue=lambda points, volume: blobs.head(points * [1, 1, 0.5])
    )
    motion = fit(series, Settings()).motion
    assert not motion.failed.any()
    assert np.median(blobs.errors_mm(motion, truth)[-4:]) < 0.5


def test_the_verdict_the_tables_and_the_page_say_so_and_do_not_blame_a_still_subject(tmp_path):
    series, _ = sabotaged("another head", blobs.still)
    sidecar = {"RepetitionTime": 1.5, "SliceTiming": list(series.acquisition.slice_offsets_s)}
    image = make_image(np.abs(series.data), blobs.AFFINE)
    assert (
        main([make_dataset(tmp_path / "bids", image=image, sidecar=sidecar), tmp_path / "out", "participant"])
        == 0
    )
    stem = tmp_path / "out/sub-01/func/sub-01_task-tap_desc-"
    quality = json.loads(stem.with_name(f"{stem.name}quality_metrics.json").read_text())
    slices, confounds = (
        pd.read_csv(f"{stem}{name}_timeseries.tsv", sep="\t") for name in ("slicemotion", "confounds")
    )

    assert (quality["failed_volumes"], quality["verdict"]) == (5, "check")
    said = " ".join(quality["verdict_text"])
    assert "Tracking failed in 5 volumes" in said and "kept still" in said
    assert quality["max_fd_mm"] < 0.2 and confounds.within_volume_displacement.max() < 0.1
    assert set(slices.volume[slices.status == "failed"]) == set(FOREIGN)
    assert np.flatnonzero(confounds.failed_slice_fraction).tolist() == list(FOREIGN)
    assert set(FOREIGN) <= set(confounds.filter(like="unrepaired_outlier").idxmax())
    assert "Tracking failed in 5 volumes" in look_at(tmp_path / "out/sub-01.html")["text"]


def path_cost(poses, costs):
    """With Student's prior on each change of velocity, of scale 0.5 and two degrees of freedom."""
    return costs.sum() + 8 * np.log1p(np.square(np.diff(poses, 2, axis=0) / 0.5).sum(axis=1) / 2).sum()


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(3, 6))
def test_the_best_path_is_the_cheapest_of_all(seed, length):
    rng = np.random.default_rng(seed)
    candidates, costs = rng.normal(size=(length, 3, 6)), rng.normal(0, 5, (length, 3))
    steps = np.arange(length)
    best = min(
        product(range(3), repeat=length), key=lambda n: path_cost(candidates[steps, n], costs[steps, n])
    )
    np.testing.assert_array_equal(best_path(candidates, costs), candidates[steps, best])


def test_one_slice_does_not_leap_ten_degrees_for_a_fit_that_is_twice_as_good():
    candidates = np.zeros((9, 2, 6))
    candidates[4, 1, 3] = 10
    costs = np.zeros((9, 2))
    costs[4, 1] = -60 * np.log(2)
    assert not best_path(candidates, costs).any()
