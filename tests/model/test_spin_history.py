"""Spin history, against the Bloch equations followed pixel by pixel."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.settings import Settings
from hmt_bids.model.magnetisation import CHANGE, Pulses
from hmt_bids.model.slice_profile import SliceProfile
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from tests import blobs

POINTS = grid_points(blobs.SHAPE, blobs.AFFINE)
INSIDE = blobs.head(POINTS) > 600
SPATIAL = Settings(ignore=("slicetiming", "standins"))


def nodding(times):
    return np.sin(2 * np.pi * 0.43 * times) * [0, 0, 1, 4, 0, 0]


def one_nod(times):
    return np.clip((times - 45.3) / 0.3, 0, 1) * [0, 0, 0.7, 2.5, 0, 0]


def bloch(motion, acquisition, width=1.0, t1_s=1.2):
    """(j, k, volume): the signal over a still head's, from the pulses that the tissue has met. The head only nods."""
    flip, depths = np.radians(acquisition.flip_angle_deg), np.linspace(-1.1, 1.1, 21)[:, None, None]
    order, times = np.concatenate(acquisition.groups), acquisition.slice_times_s
    shots = [(volume, k) for volume in range(acquisition.n_volumes) for k in order]

    def signal(matrices):
        slab = np.linalg.inv(blobs.AFFINE) @ np.linalg.inv(matrices)
        out = np.ones((blobs.SHAPE[1], *blobs.SHAPE[2:], acquisition.n_volumes))
        for n, (volume, k) in enumerate(shots):
            tissue = transform(matrices[volume, k], POINTS[18, :, k] + depths * [0, 0, 5.0])
            spins, last = 1.0, -1e3
            for shot in (shot for shot in shots[max(n - 72, 0) : n + 1] if abs(shot[1] - k) < 5):
                depth = tissue @ slab[shot][2, :3] + slab[shot][2, 3] - shot[1]
                angle = flip * 0.5 ** np.minimum((2 * depth / width) ** 4, 60)
                found = 1 - (1 - spins) * np.exp((last - times[shot]) / t1_s)
                spins, last = found * np.cos(angle), times[shot]
            out[:, k, volume] = (found * np.sin(angle)).sum(axis=0)
        return out

    return signal(motion.boldref_from_scanner) / signal(np.broadcast_to(np.eye(4), (*times.shape, 4, 4)))


@cache
def nodded(width=1.0, trajectory=nodding, volumes=16):
    series, truth = blobs.scan(blobs.interleaved(volumes), trajectory, noise=3)
    return replace(series, dummy_scans=3), truth, bloch(truth, series.acquisition, width)


def with_history(series, factor):
    return replace(series, data=np.asfortranarray(series.data * factor, np.float32))


def pulses_of(series, motion):
    return Pulses.of(series, PlacedSlices.of(series, motion).voxel_from_pixel)


def test_the_predicted_change_is_that_of_the_bloch_equations():
    series, truth, expected = nodded()
    for volume, k in ((6, 4), (9, 9), (13, 12)):
        lines = transform(
            np.linalg.inv(blobs.AFFINE) @ truth.boldref_from_scanner[volume, k], POINTS[18, :, k]
        )
        changes = pulses_of(series, truth).follow(SliceProfile(1.0, 4.0, np.radians(80), 1.2), lines[:, :2])
        assert np.ptp(expected[:, k, volume]) > 0.15
        np.testing.assert_allclose(1 + changes[volume, k, :, 0, CHANGE], expected[:, k, volume], atol=0.006)


@settings(max_examples=10)
@given(st.floats(-8, 8), st.floats(-3, 3), st.floats(0.7, 1.3), st.sampled_from([1, 3, 6]))
def test_a_head_that_lies_still_has_no_history_at_any_tilt(pitch, depth_mm, width, multiband):
    """From the first volume on, which the lead-in decides."""
    acquisition = blobs.interleaved(4, multiband, tr=0.8)
    series, truth = blobs.scan(acquisition, lambda times: np.array([0, 0, depth_mm, pitch, 0, 0]))
    lines = np.array([[18, 12], [18, 20], [5, 27]])
    changes = pulses_of(series, truth).follow(SliceProfile(width, 4.0, 1.0, 1.1), lines)[..., CHANGE]
    assert np.abs(changes).max() < 0.002


@pytest.mark.parametrize(("width", "stated_flip_deg"), [(0.8, 80), (1.0, 80), (1.13, 90), (1.3, 80)])
def test_the_width_is_learnt_whatever_the_sidecar_says(width, stated_flip_deg):
    series, truth, factor = nodded(width)
    stated = replace(series.acquisition, flip_angle_deg=stated_flip_deg)
    series = with_history(replace(series, acquisition=stated), factor)
    fitted, ignored = (
        fit(series, replace(SPATIAL, ignore=(*SPATIAL.ignore, *more))) for more in ((), ("spinhistory",))
    )
    assert fitted.model.profile_fit.profile.width == pytest.approx(width, rel=0.05)
    assert fitted.model.profile_fit.learnt
    assert blobs.errors_mm(fitted.motion, truth)[3:].mean() < 0.3
    assert ignored.spin_history_strength == 0 and not ignored.spin_history_load.any()
    left, untouched = (
        apply(each, series).to_array()[INSIDE][:, 3:].std(axis=1).mean() for each in (fitted, ignored)
    )
    assert left < 0.35 * untouched


def test_a_run_that_moves_and_shows_none_gets_none():
    series, _, _ = nodded()
    assert not fit(series, SPATIAL).model.spin_history.present


def test_a_quiet_run_gets_none():
    series, _ = blobs.scan(blobs.interleaved(16), lambda times: 0.01 * nodding(times))
    assert fit(series, SPATIAL).model.profile_fit is None


def test_one_nod_in_a_long_quiet_run_is_repaired():
    series, _, factor = nodded(0.85, one_nod, 60)
    series = with_history(series, factor)

    def worst_step(settings):
        corrected = ndimage.gaussian_filter(apply(fit(series, settings), series).to_array(), (1, 1, 0, 0))
        steps = np.sqrt(np.mean(np.diff(corrected[INSIDE][:, 3:]) ** 2, axis=0))
        return steps.max() / np.median(steps)

    assert worst_step(SPATIAL) < 2
    assert worst_step(replace(SPATIAL, ignore=(*SPATIAL.ignore, "spinhistory"))) > 10
