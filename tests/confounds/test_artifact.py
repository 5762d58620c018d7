"""What is left after correction, in cells whose signal and artefact are known."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from hmt_bids.confounds.artifact import assess, find_artifact
from hmt_bids.confounds.causes import Causes
from hmt_bids.confounds.cells import Cells
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.confounds.unrepaired import worth_keeping
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from tests import blobs

SHAPE, VOLUMES, JERKS = (12, 14, 10), 120, [20, 45, 70, 100]
MASK = Volume(np.ones(SHAPE, bool), np.diag([6.5, 6.5, 6.5, 1]))
POSTURE = np.repeat([0, 2, -1, 3, 0.5], np.diff([0, *JERKS, VOLUMES])) - 0.8


def smooth(rng, shape, sigma):
    values = ndimage.gaussian_filter(rng.normal(size=shape), sigma)
    return values / values.std()


def brain(seed=0, size=0.5, volumes=VOLUMES):
    """In percent: five networks, of which one is global; breathing; and noise."""
    rng = np.random.default_rng(seed)
    maps = smooth(rng, (*SHAPE, 5), (2, 2, 2, 0))
    maps[..., 0] = 1
    breathing = np.linspace(0.1, 0.4, SHAPE[2])[:, None] * np.sin(2.1 * np.arange(volumes))
    return (
        size * maps @ smooth(rng, (5, volumes), (0, 1.5)) + breathing + rng.normal(0, 0.4, (*SHAPE, volumes))
    )


def causes(moves=True, **changes):
    moved = 2.0 * np.isin(np.arange(VOLUMES), JERKS) * moves
    others = smooth(np.random.default_rng(9), (VOLUMES, 4), (3, 0))
    courses = 0.3 * np.column_stack([POSTURE, others]) * (1 if moves else 0.01)
    nothing = np.zeros(VOLUMES)
    found = Causes(
        courses - courses.mean(axis=0),
        courses[:, :0],
        moved + np.roll(moved, 1),
        nothing,
        nothing,
        nothing,
        nothing > 0,
    )
    return replace(found, **changes)


def assessed(percent, given):
    drift = cosine_basis(blobs.interleaved(percent.shape[3], tr=2.0), 0)
    return assess(Cells.of(np.asfortranarray(1000 + 10 * percent, np.float32), MASK), given, drift, 2.0)


def pattern(seed=1):
    return smooth(np.random.default_rng(seed), (*SHAPE, 1), (0.7, 0.7, 0.7, 0))


def test_cells_are_the_mean_changes_of_blocks_that_are_at_least_half_in_the_brain():
    data = np.asfortranarray(np.random.default_rng(0).uniform(900, 1100, (4, 2, 2, 5)), np.float32)
    mask = np.ones((4, 2, 2), bool)
    mask[2:], mask[3, 0, 0], mask[0, 0, 0] = False, True, False
    expected = data[:2][mask[:2]].mean(axis=0)
    found = Cells.of(data, Volume(mask, np.diag([3.2, 3.2, 3.5, 1]))).percent
    np.testing.assert_allclose(found, 100 * (expected / expected.mean() - 1)[:, None], atol=1e-3)


def test_an_artefact_that_follows_the_posture_is_measured_and_gets_one_regressor():
    true = 0.5 * pattern() * (POSTURE - POSTURE.mean())
    found, size = assessed(brain() + true, causes()), np.sqrt(np.square(true).mean(axis=(0, 1, 2)))
    assert np.corrcoef(found.percent, size)[0, 1] > 0.95
    assert found.percent.mean() == pytest.approx(size.mean(), rel=0.15)
    assert found.components.shape[1] == 1 and abs(np.corrcoef(found.components[:, 0], POSTURE)[0, 1]) > 0.98
    assert not found.unrepaired.any()  # the regressor mends the steps


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.2, 2), st.booleans())
def test_networks_breathing_and_noise_are_no_artefact(seed, size, moves):
    found = assessed(brain(seed, size), causes(moves))
    assert np.median(found.percent) < 0.1 and not found.unrepaired.any()
    assert moves or found.components.size == 0


def test_a_damaged_volume_is_marked_and_one_that_only_moved_is_kept():
    percent = brain()
    percent[..., 45:46] += 1.2 * pattern()
    found = assessed(percent, causes(error=0.5 * np.isin(np.arange(VOLUMES), [45, 70])))
    assert np.flatnonzero(found.unrepaired).tolist() == [45]
    assert found.percent[45] == pytest.approx(1.2, rel=0.2)


@pytest.mark.parametrize("count", [8, 20, 30])
def test_as_many_volumes_are_marked_as_are_damaged(count):
    damaged = np.isin(np.arange(VOLUMES), 2 + 4 * np.random.default_rng(0).permutation(30)[:count])
    percent = brain() + 1.4 * damaged * smooth(
        np.random.default_rng(1), (*SHAPE, VOLUMES), (0.7, 0.7, 0.7, 0)
    )
    found = assessed(percent, causes(False, error=5.0 * damaged))
    np.testing.assert_array_equal(found.unrepaired, damaged)


@settings(max_examples=50)
@given(st.lists(st.sampled_from([1, 1, 1.7, 2.6, 4.3, 31]), min_size=1, max_size=8))
def test_no_other_choice_of_volumes_has_a_mean_that_errs_less(variances):
    variances = np.array(variances)
    choices = [np.array(each) for each in product([False, True], repeat=len(variances)) if any(each)]
    kept = worth_keeping(1 / variances)
    least = min(variances[each].sum() / each.sum() ** 2 for each in choices)
    assert variances[kept].sum() / kept.sum() ** 2 == pytest.approx(least)


def test_copies_of_one_volume_are_no_yardstick():
    percent = brain(size=0.2)
    percent[..., 60:95] = percent[..., 60:61]
    assert not assessed(percent, causes(error=np.full(VOLUMES, 2.0))).unrepaired[:95].any()


@pytest.mark.parametrize("volume", [0, 60, VOLUMES - 1])
def test_a_volume_whose_slices_have_errors_is_marked_without_any_motion(volume):
    percent = brain()
    percent[..., volume : volume + 1] += 3 * pattern()
    found = assessed(percent, causes(False, error=20.0 * (np.arange(VOLUMES) == volume)))
    assert np.flatnonzero(found.unrepaired).tolist() == [volume]


def test_a_burst_of_the_brains_own_signal_during_a_jerk_is_kept():
    percent = brain()
    percent += 2 * np.exp(
        -0.5 * np.square((np.arange(VOLUMES) - 46) / 1.5)
    )  # as brief as a haemodynamic response
    found = assessed(percent, causes())
    assert not found.unrepaired.any() and found.percent[45] < 0.4


def test_a_dip_of_the_whole_brain_that_is_over_with_the_jerk_is_marked():
    percent = brain()
    percent[..., 45] -= 2
    assert assessed(percent, causes(error=0.5 * (np.arange(VOLUMES) == 45))).unrepaired[45]


def test_a_volume_that_is_blurred_from_its_neighbours_is_no_success():
    percent = brain()
    percent[..., 45] = (percent[..., 44] + percent[..., 46]) / 2
    found = assessed(percent, causes(borrowed=0.7 * (np.arange(VOLUMES) == 45)))
    assert np.flatnonzero(found.unrepaired).tolist() == [45] and found.percent.argmax() == 45


def test_a_volume_that_has_lost_signal_in_a_few_slices_is_not_fit():
    most_borrowed = np.zeros(VOLUMES)
    most_borrowed[[30, 50]] = 0.05, 0.4
    found = assessed(brain(), causes(borrowed=most_borrowed / 10, most_borrowed=most_borrowed))
    assert np.flatnonzero(found.unrepaired).tolist() == [50] and found.weights[30] < 1


def test_more_motion_is_modelled_where_the_fit_has_not_removed_its_effects():
    movements = 0.03 * np.random.default_rng(0).normal(size=(VOLUMES, 3))

    def columns(**changes):
        return assessed(brain(), causes(False, **changes)).courses.shape[1]

    assert columns(movements=movements) == 1  # the main movement, for the brain's rim
    assert columns(movements=movements, spin_history_removed=False) == 3
    assert columns(movements=movements, field_change_removed=False) == 3
    assert columns(courses=0 * movements, spin_history_removed=False) == 0


def test_a_short_run_keeps_ten_volumes_for_each_regressor():
    rng = np.random.default_rng(3)
    courses, still = smooth(rng, (26, 6), (1, 0)), np.zeros(26)
    percent = brain(volumes=26) + smooth(rng, (*SHAPE, 6), (1, 1, 1, 0)) @ courses.T
    assert assessed(
        percent, Causes(courses, courses[:, :0], still, still, still, still, still > 0)
    ).components.shape == (
        26,
        2,
    )


def test_a_whole_run_has_its_damaged_volume_marked_and_its_dummy_scans_left_alone():
    def jerks(times):
        return (np.clip((times - 22.6) / 0.3, 0, 1) - np.clip((times - 45.1) / 0.3, 0, 1)) * [
            1.5,
            0,
            0,
            0,
            0,
            0,
        ]

    series = replace(blobs.scan(blobs.interleaved(44), jerks)[0], dummy_scans=2)
    series.data[..., :2] *= 1.3
    series.data[..., 15] *= 1 + 0.03 * smooth(np.random.default_rng(0), blobs.SHAPE, 1)
    fitted = fit(series, Settings(ignore=("slicetiming", "standins")))
    found = find_artifact(fitted, replace(series, data=apply(fitted, series).to_array()))
    assert found.unrepaired[15 - 2] and set(np.flatnonzero(found.unrepaired) + 2) <= {15, 16}
    assert found.percent.argmax() == 15 - 2 and len(found.percent) == 44 - 2


@settings(max_examples=60)
@given(
    st.integers(6, 30), st.integers(1, 6), st.floats(0.3, 70), st.sampled_from([0, 1e-3, 50]), st.floats(0, 9)
)
def test_any_small_or_flat_run_gets_finite_answers(volumes, side, tr, noise, mm):
    rng, mask = np.random.default_rng(volumes), Volume(np.ones((side,) * 3, bool), MASK.affine)
    data, moved = (
        np.asfortranarray(rng.normal(100, noise, (side, side, side, volumes)), np.float32),
        mm * rng.random(volumes),
    )
    given = Causes(
        mm * rng.normal(size=(volumes, 12)),
        np.eye(volumes, 2),
        moved,
        moved,
        moved / 10,
        moved / 10,
        moved > 4.5,
    )
    with np.errstate(all="raise", under="ignore"):
        found = assess(Cells.of(data, mask), given, cosine_basis(blobs.interleaved(volumes, tr=tr), 0), tr)
    assert np.isfinite(found.percent).all() and np.isfinite(found.components).all()
    assert np.isfinite(found.courses).all() and ((found.weights >= 0) & (found.weights <= 1)).all()
    assert 10 * found.components.shape[1] <= np.count_nonzero(~found.unrepaired)
