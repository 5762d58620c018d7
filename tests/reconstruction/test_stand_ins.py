"""Neighbours in time stand in for damaged slices, and for nothing else."""

import numpy as np

from hmt_bids.core.geometry import grid_points
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from tests import blobs

HEAD = blobs.head(grid_points(blobs.SHAPE, blobs.AFFINE))
INSIDE = HEAD > 600
SPATIAL = Settings(ignore=("slicetiming",))


def jerking(times):
    return np.clip((times - 22.6) / 0.3, 0, 1) * [1.5, 0, 0, 0, 0, 0]


def damaged(volumes):
    """The even slices get a smooth and a fine artefact."""
    series, _ = blobs.scan(blobs.interleaved(30), jerking)
    rng = np.random.default_rng(1)
    for volume in volumes:
        series.data[:, :, ::2, volume] *= 1 + rng.choice([-0.08, 0.08]) + rng.normal(0, 0.05, (36, 40, 9))
    return series


def test_a_slice_that_a_jerk_has_damaged_is_replaced_and_counted():
    series = damaged([15])
    fitted, without = fit(series, SPATIAL), fit(series, Settings(ignore=("slicetiming", "standins")))
    errors = [
        np.std((apply(each, series).to_array()[..., 15] - each.boldref.data)[INSIDE])
        for each in (fitted, without)
    ]
    assert errors[0] < 0.5 * errors[1]
    assert 0.3 < fitted.stand_in_fraction[15] <= 0.5 and np.delete(fitted.stand_in_fraction, 15).max() < 0.01
    assert not without.stand_in_fraction.any()
    expected = apply(fitted, series).to_array()
    np.testing.assert_array_equal(apply(fitted, series).to_array(out=series.data), expected)


def test_only_sound_slices_lend():
    fraction = fit(damaged(range(13, 22)), SPATIAL).stand_in_fraction
    assert fraction[[13, 21]].min() > 0.2 and fraction[15:20].max() < 0.05


def test_real_signal_that_comes_with_a_jerk_stays():
    series, _ = blobs.scan(blobs.interleaved(30), jerking)
    series.data[..., 15] += 0.05 * HEAD
    fitted = fit(series, SPATIAL)
    assert fitted.stand_ins is None
    means = apply(fitted, series).to_array()[INSIDE].mean(axis=0)
    assert means[15] / np.median(means) > 1.047
