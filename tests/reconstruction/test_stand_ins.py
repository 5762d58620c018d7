"""Neighbours in time stand in for what a damaged slice holds beyond any brain's activity, and for nothing else."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hmt_bids.confounds.artifact import find_artifact
from hmt_bids.core.geometry import grid_points
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from hmt_bids.reconstruction.slice_errors import SliceErrors
from hmt_bids.reconstruction.stand_ins import StandIns
from tests import blobs

POINTS = grid_points(blobs.SHAPE, blobs.AFFINE)
HEAD = blobs.head(POINTS)
INSIDE = HEAD > 600
SPATIAL = Settings(ignore=("slicetiming",))


def jerking(times):
    return np.clip((times - 22.6) / 0.3, 0, 1) * [1.5, 0, 0, 0, 0, 0]


def damaged(sizes, tr=1.5):
    """The even slices of some volumes get a smooth and a fine artefact."""
    series, _ = blobs.scan(blobs.interleaved(30, tr=tr), jerking)
    rng = np.random.default_rng(1)
    for volume, size in sizes.items():
        series.data[:, :, ::2, volume] *= 1 + size * rng.normal(1, 0.6, (36, 40, 9))
    return series


def test_a_slice_that_a_jerk_has_damaged_is_recorded_mended_and_counted():
    series = damaged({15: 0.12})
    fitted, without = fit(series, SPATIAL), fit(series, Settings(ignore=("slicetiming", "standins")))
    variance = fitted.errors.variance
    assert variance[15, 4:14:2].min() > 100
    assert variance[15, 5:14:2].max() < 3 and np.delete(variance, 15, axis=0).mean() < 0.3
    errors = [
        np.std((apply(each, series).to_array()[..., 15] - each.boldref.data)[INSIDE])
        for each in (fitted, without)
    ]
    assert errors[0] < 0.5 * errors[1]
    assert 0.1 < fitted.stand_in_fraction[15] <= 0.5 and np.delete(fitted.stand_in_fraction, 15).max() < 0.01
    assert not without.stand_in_fraction.any()
    expected = apply(fitted, series).to_array()
    np.testing.assert_array_equal(apply(fitted, series).to_array(out=series.data), expected)


def test_real_signal_that_comes_with_a_jerk_stays():
    series, _ = blobs.scan(blobs.interleaved(30), jerking)
    series.data[..., 15] += 0.05 * HEAD
    means = apply(fit(series, SPATIAL), series).to_array()[INSIDE].mean(axis=0)
    assert means[15] / np.median(means) > 1.047


def test_a_trial_that_peaks_in_a_damaged_volume_comes_back_or_the_volume_is_not_fit():
    peaks = {5: 0.009, 11: 0.03, 17: -0.06, 23: 0.3}
    series = damaged(peaks, tr=3.0)
    seconds = 3.0 * (np.arange(30)[:, None] - list(peaks)) + 5
    response = 0.02 * stats.gamma.pdf(seconds, 6).sum(axis=1) / stats.gamma.pdf(5, 6)
    distances = np.linalg.norm(POINTS - [10, 5, 3], axis=-1)
    planted = replace(
        series, data=np.asfortranarray(series.data * (1 + (distances < 14)[..., None] * response), np.float32)
    )
    fitted = fit(planted, SPATIAL)
    plain, corrected = apply(fit(series, SPATIAL), series).to_array(), apply(fitted, planted).to_array()
    kept = (corrected[distances < 9].sum(axis=0) / plain[distances < 9].sum(axis=0) - 1)[list(peaks)] / 0.02
    assert fitted.errors.variance[list(peaks)].max(axis=1).min() > 1  # so stand-ins are at work in each
    assert kept[:2].min() > 0.9
    unfit = find_artifact(fitted, replace(planted, data=corrected)).unrepaired[list(peaks)]
    assert unfit[np.abs(kept - 1) > 0.1].all() and unfit[3] and not unfit[0]


@settings(max_examples=30)
@given(st.integers(0, 1000), st.floats(2, 6))
def test_sound_slices_and_lasting_signal_stay_and_a_response_loses_what_the_record_says(seed, spacing_mm):
    rng = np.random.default_rng(seed)
    variance = rng.choice([0, 0, 3, 300], (7, 12)).astype(float)
    stand_ins = StandIns(SliceErrors(variance, 0.005), spacing_mm, dummy_scans=1)
    residuals = rng.normal(size=(7, 12, 2, 2)).astype(np.float32)
    volume, k = rng.integers(1, 7), rng.integers(12)
    sound = variance[volume] == 0
    np.testing.assert_array_equal(
        stand_ins.mended(volume, residuals.__getitem__)[sound], residuals[volume, sound]
    )
    np.testing.assert_allclose(stand_ins.mended(volume, lambda other: residuals[0]), residuals[0], atol=1e-4)

    brief = np.zeros_like(residuals)
    brief[volume] = (
        0.5 ** np.square((np.arange(12) - k) * spacing_mm / 4)[:, None, None]
    )  # 8 mm at half height
    kept = stand_ins.mended(volume, brief.__getitem__)[k, 0, 0]
    assert min(kept, 1) == pytest.approx(1 - stand_ins.borrowed[volume, k], abs=1e-3)


def test_a_neighbour_with_an_error_hardly_lends():
    variance = np.zeros((5, 1))
    variance[[1, 2]] = 1e5
    residuals = np.float32([0, 100, 50, 0, 0]).reshape(5, 1, 1, 1)
    assert abs(StandIns(SliceErrors(variance, 0.005), 3.0, 0).mended(2, residuals.__getitem__)) < 2
