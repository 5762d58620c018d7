from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from hmt_bids.activation.analysis import analyse_run
from hmt_bids.activation.contrasts import plan_contrasts
from hmt_bids.activation.events import Events
from hmt_bids.confounds.artifact import Artifact
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.images import Volume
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


def notes_of(result):
    return [*result.notes, *(note for notes in result.contrast_notes.values() for note in notes)]


def analyse(changes, events=EVENTS, settings=SETTINGS, dummy_scans=0, **known):
    """``known`` is what has been found of the artefact."""
    n_volumes = changes.shape[3]
    wandering = np.cumsum(np.random.default_rng(1).normal(size=(n_volumes - dummy_scans, 3)), axis=0)
    artifact = replace(Artifact.not_judged(n_volumes - dummy_scans), **{"courses": wandering} | known)
    acquisition = Acquisition(np.linspace(0, 1.8, SHAPE[2]), 2.0 * np.arange(n_volumes), 2.0)
    series = np.asfortranarray(1000 + changes, np.float32)
    contrasts, _ = plan_contrasts(events.names, settings.contrasts)
    return analyse_run(series, MASK, acquisition, dummy_scans, events, contrasts, artifact, settings)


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
    assert notes_of(result) == []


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
    courses = np.column_stack([moving, np.diff(moving, prepend=0), np.diff(moving, prepend=[0, 0])[:-1]])
    changes = noise() * (1 + 4 * moving) + edges * (moving + spin_history)
    result = analyse(changes, courses=courses, weights=(1 + 4 * moving) ** -2)
    assert max(false_positive_rates(result, 0.005)) < 0.01


def test_motion_columns_take_the_artefact_where_it_is_and_leave_the_activation_elsewhere():
    moving = response("go right", delayed=False)
    courses = np.column_stack([moving, np.diff(moving, prepend=0), np.roll(np.diff(moving, prepend=0), 1)])
    rim = np.s_[-2:]
    changes = planted(noise(), 2.0)
    silent = analyse(changes, courses=courses[:, :0]).maps["side"].z
    changes[rim] += np.random.default_rng(2).normal(0, 25, (2, *SHAPE[1:], 1)) * moving
    with_columns, without = (
        analyse(changes, courses=each).maps["side"].z for each in (courses, courses[:, :0])
    )
    assert with_columns[ACTIVE].mean() > 0.9 * silent[ACTIVE].mean()
    assert np.mean(np.abs(with_columns[rim]) > 3.29) < 0.01 < 0.1 < np.mean(np.abs(without[rim]) > 3.29)


def test_a_column_that_was_expected_to_be_weak_is_fitted_where_the_whole_brain_shows_it():
    moving = response("go right", delayed=False)
    others = np.random.default_rng(3).normal(size=VOLUMES)
    maps = np.random.default_rng(2).normal(0, 12, (2, *SHAPE, 1))
    result = analyse(
        noise() + maps[0] * moving + maps[1] * others, courses=np.column_stack([others, moving / 100])
    )
    assert false_positive_rates(result, 0.005)[0] < 0.01


def test_censored_volumes_count_for_nothing_and_borrowed_signal_costs_degrees_of_freedom():
    weights = np.where(np.arange(VOLUMES) % 10 == 0, 0.0, 1.0)
    whole, clean = analyse(planted(noise())), analyse(planted(noise()), weights=weights)
    changes = planted(noise())
    spikes = np.random.default_rng(2).normal(0, 150, (*SHAPE, 12))
    changes[..., ::10] += spikes - spikes.mean(axis=3, keepdims=True)
    spoilt = analyse(changes, weights=weights)
    np.testing.assert_allclose(spoilt.maps["side"].t, clean.maps["side"].t, atol=0.01)
    np.testing.assert_allclose(spoilt.permutation["side"].t, clean.permutation["side"].t, atol=0.01)
    assert false_positive_rates(analyse(noise(0.5), weights=weights), 0.05) == pytest.approx(
        [0.05] * 2, abs=0.015
    )
    borrowing = analyse(changes, weights=weights, borrowed=np.full(VOLUMES, 1 / 36))
    assert [whole.maps["side"].dof - each.maps["side"].dof for each in (spoilt, borrowing)] == [12, 15]


def test_a_task_whose_responses_are_censored_is_declared_unusable():
    result = analyse(planted(noise()), weights=1.0 * (response("go right") < 0.3))
    assert not result.maps
    (note,) = notes_of(result)
    assert "unusable for contrast 'side'" in note.text and note.severity == "warning"


def test_dummy_scans_and_the_number_of_threads_change_nothing():
    changes, results = noise(), []
    for threads in (1, 2):
        changes[..., :2] += 400
        with limited_to(threads):
            results.append(analyse(changes, settings=replace(SETTINGS, smoothing_fwhm=5), dummy_scans=2))
    np.testing.assert_array_equal(*(result.maps["side"].z for result in results))
    np.testing.assert_array_equal(*(result.permutation["side"].p for result in results))
    assert len(results[0].design.weights) == VOLUMES - 2


def test_conditions_that_cannot_be_modelled_are_named_and_the_rest_go_ahead():
    events = Events(
        np.array([10.0, 60, 60, 900]), np.array([0.0, 20, 20, 20]), ("brief", "twin", "other twin", "late")
    )
    result = analyse(noise()[..., :60], events, Settings(permutations=50))
    assert list(result.maps) == ["brief"]
    for name in ("'late'", "'twin'", "'other twin'", "suits only blocks"):
        assert any(name in note.text for note in notes_of(result))


@pytest.mark.parametrize(("conditions", "labels"), [(("a", "a"), ["a"]), (("a", "b", "c"), [])])
def test_six_volumes_give_maps_or_say_why_not(conditions, labels):
    events = Events(np.arange(float(len(conditions))) * 2, np.ones(len(conditions)), conditions)
    result = analyse(noise()[..., :6], events, Settings())
    assert list(result.maps) == labels
    assert all(np.isfinite(maps.z).all() for maps in result.maps.values())
    assert any(("only 4 degrees" if labels else "too few") in note.text for note in notes_of(result))


@pytest.mark.parametrize(("block_s", "warned"), [(16.0, False), (100.0, True)])
def test_a_contrast_that_the_high_pass_takes_is_named(block_s, warned):
    onsets = np.arange(10, 230, 2 * block_s)
    events = Events(onsets, np.full(len(onsets), block_s), ("task",) * len(onsets))
    notes = notes_of(analyse(noise(), events, Settings(smoothing_fwhm=0, permutations=10)))
    assert any("high-pass" in note.text for note in notes) == warned
