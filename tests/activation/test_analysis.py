from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from hmt_bids.activation.analysis import analyse_run
from hmt_bids.activation.events import Events
from hmt_bids.confounds.table import motion_confounds
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
from hmt_bids.core.motion import SliceMotion
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.threads import limited_to

SHAPE, VOLUMES = (22, 20, 18), 120
MASK = Volume(np.indices(SHAPE)[0] > 0, np.diag([3.0, 3.0, 3.0, 1.0]))
ACTIVE = np.s_[3:7, 3:7, 3:7]
TIMES = 2.0 * np.arange(VOLUMES) + 0.9
EVENTS = Events(np.arange(10.0, 230, 30), np.full(8, 16.0), ("go-left", "go right") * 4)
SETTINGS = Settings(smoothing_fwhm=0, permutations=400, contrasts=(("side", "go right - go-left"),))


def response(condition, delayed=True):
    def step(seconds):
        return (
            (stats.gamma.cdf(seconds, 6) - stats.gamma.cdf(seconds, 16) / 6) * 1.2
            if delayed
            else 1.0 * (seconds > 0)
        )

    since = TIMES[:, None] - EVENTS.timing(condition)[0]
    return (step(since) - step(since - 16)).sum(axis=1)


def noise(rho=0.3):
    """1% of a signal of 1000."""
    return lfilter(
        [10 * np.sqrt(1 - rho**2)], [1, -rho], np.random.default_rng(0).normal(size=(*SHAPE, VOLUMES))
    )


def analyse(changes, events=EVENTS, settings=SETTINGS, nod=None, dummy_scans=0):
    n_volumes = changes.shape[3]
    poses = np.cumsum(np.random.default_rng(1).normal(0, 0.01, (n_volumes, 1, 6)), axis=0)
    if nod is not None:
        poses[:, 0, 3] = nod
    motion = SliceMotion(poses, np.zeros(3), np.zeros((n_volumes, 1), int), "v2v", slice_level=False)
    acquisition = Acquisition(np.linspace(0, 1.8, SHAPE[2]), 2.0 * np.arange(n_volumes), 2.0)
    series = np.asfortranarray(1000 + changes, np.float32)
    confounds = motion_confounds(motion, MASK, dummy_scans)
    return analyse_run(series, MASK, acquisition, dummy_scans, events, confounds, settings)


def false_positive_rates(result, alpha):
    glm = 2 * stats.norm.sf(np.abs(result.maps["side"].z[MASK.data]))
    return [np.mean(p < alpha) for p in (glm, result.permutation["side"].p[MASK.data])]


def planted(changes, percent=4.0):
    changes[ACTIVE] += 10 * percent * response("go right")
    return changes


def test_a_planted_effect_comes_back_in_percent_with_its_reliability():
    result = analyse(planted(noise(), 6.0))
    maps = result.maps["side"]
    assert maps.effect[ACTIVE].mean() == pytest.approx(6 / (1 + 0.06 * response("go right").mean()), rel=0.03)
    assert maps.effect[ACTIVE].std() == pytest.approx(np.sqrt(maps.variance[ACTIVE].mean()), rel=0.25)
    assert (result.permutation["side"].p[ACTIVE] < 0.005).mean() > 0.9
    assert (maps.z[0] == 0).all() and (result.permutation["side"].p[0] == 1).all()
    assert result.reliability["side"].p_active > 0.3 and result.reliability["side"].p_inactive < 0.01
    assert result.notes == ()


@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_the_false_positive_rate_holds_under_drift_and_autocorrelation(rho):
    drift = np.random.default_rng(2).normal(0, 20, (*SHAPE, 1)) * np.cos(np.pi * TIMES / 240)
    result = analyse(noise(rho) + drift)
    assert false_positive_rates(result, 0.05) == pytest.approx([0.05, 0.05], abs=0.015)
    assert max(false_positive_rates(result, 0.005)) < 0.008


def test_the_false_positive_rate_holds_when_motion_and_noise_follow_the_task():
    moving = response("go right", delayed=False)
    edges = np.random.default_rng(2).normal(0, 30, (*SHAPE, 1))
    spin_history = np.convolve(np.diff(moving, prepend=0), [0.3, 1.0])[:VOLUMES]
    result = analyse(noise() * (1 + 4 * moving) + edges * (moving + spin_history), nod=0.1 * moving)
    assert max(false_positive_rates(result, 0.005)) < 0.01


def test_spoilt_volumes_lose_their_weight():
    clean = analyse(planted(noise()))
    changes = planted(noise())
    changes[..., ::10] += np.random.default_rng(2).normal(0, 150, (*SHAPE, 12))
    spoilt = analyse(changes)
    # With equal weights the noise would be five times as large, and t a fifth.
    assert spoilt.maps["side"].t[ACTIVE].mean() > 0.8 * clean.maps["side"].t[ACTIVE].mean()
    assert spoilt.volume_weights[::10].max() < 0.02 and (spoilt.volume_weights[1::10] == 1).all()


def test_dummy_scans_and_the_number_of_threads_change_nothing():
    changes, results = noise(), []
    for threads in (1, 2):
        changes[..., :2] += 400
        with limited_to(threads):
            results.append(analyse(changes, settings=replace(SETTINGS, smoothing_fwhm=5), dummy_scans=2))
    np.testing.assert_array_equal(*(result.maps["side"].z for result in results))
    np.testing.assert_array_equal(*(result.permutation["side"].p for result in results))
    assert results[0].volume_weights[:3].tolist() == [0, 0, 1]


def test_conditions_that_cannot_be_modelled_are_named_and_the_rest_go_ahead():
    events = Events(
        np.array([10.0, 60, 60, 900]), np.array([0.0, 20, 20, 20]), ("brief", "twin", "other twin", "late")
    )
    result = analyse(noise()[..., :60], events, Settings(permutations=50))
    assert list(result.maps) == ["brief"]
    for name in ("'late'", "'twin'", "'other twin'", "No reliability"):
        assert any(name in note.text for note in result.notes)


@pytest.mark.parametrize(("conditions", "labels"), [(("a", "a"), ["a"]), (("a", "b", "c"), [])])
def test_six_volumes_give_maps_or_say_why_not(conditions, labels):
    events = Events(np.arange(float(len(conditions))) * 2, np.ones(len(conditions)), conditions)
    result = analyse(noise()[..., :6], events, Settings())
    assert list(result.maps) == labels
    assert all(np.isfinite(maps.z).all() for maps in result.maps.values())
    assert any("too few" in note.text for note in result.notes)


@pytest.mark.parametrize(("block_s", "warned"), [(16.0, False), (100.0, True)])
def test_a_contrast_that_the_high_pass_takes_is_named(block_s, warned):
    onsets = np.arange(10, 230, 2 * block_s)
    events = Events(onsets, np.full(len(onsets), block_s), ("task",) * len(onsets))
    notes = analyse(noise(), events, Settings(smoothing_fwhm=0, permutations=10)).notes
    assert any("high-pass" in note.text for note in notes) == warned
