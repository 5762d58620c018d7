import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hmt_bids.activation import reliability
from hmt_bids.activation.permutation import ALPHA, draw_orders, is_active, permutation_test

LABELS = (np.arange(40) // 5 % 2).astype(float)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_p_counts_the_reorderings_whose_t_is_as_extreme(rng):
    data = rng.normal(100, 1, (40, 30)) + np.outer(LABELS, np.linspace(-1.5, 1.5, 30))
    orders = draw_orders(40, 200, rng)

    def t_of(labels):
        return stats.ttest_ind(data[labels == 1], data[labels == 0]).statistic

    as_extreme = np.sum(np.abs([t_of(LABELS[order]) for order in orders]) >= np.abs(t_of(LABELS)), axis=0)
    result = permutation_test(data, LABELS, orders)
    np.testing.assert_allclose(result.t, t_of(LABELS))
    np.testing.assert_allclose(result.p, (as_extreme + 1) / 201)


def test_null_p_values_are_uniform_and_a_constant_voxel_has_one(rng):
    data = rng.standard_t(3, (40, 3000))
    data[:, 0] = 7.3
    result = permutation_test(data, LABELS, draw_orders(40, 2000, rng))
    assert (result.p[0], result.t[0]) == (1, 0)
    assert stats.kstest(result.p, "uniform").statistic < 0.03


def test_nuisance_is_removed_from_data_and_labels(rng):
    columns = np.column_stack([np.ones(40), LABELS + rng.normal(0, 0.5, 40)])
    data = rng.normal(size=(40, 2000)) + 5 * columns[:, 1:]
    result = permutation_test(data, LABELS, draw_orders(40, 500, rng), np.linalg.qr(columns)[0])
    np.testing.assert_allclose(result.p, 2 * stats.t.sf(np.abs(result.t), 37), atol=0.1)
    assert np.mean(result.p < 0.05) == pytest.approx(0.05, abs=0.02)


def test_stopping_early_changes_no_decision(rng):
    data = rng.normal(size=(40, 500)) + np.outer(LABELS, np.linspace(0, 2, 500))
    orders = draw_orders(40, 2000, rng)
    active = is_active(data, LABELS, orders)
    assert 100 < active.sum() < 400
    np.testing.assert_array_equal(active, permutation_test(data, LABELS, orders).p < ALPHA)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(2, 60), st.integers(1, 8))
def test_orders_are_permutations_that_keep_blocks_whole(n_volumes, block):
    orders = draw_orders(n_volumes, 20, np.random.default_rng(0), block)
    assert (np.sort(orders) == np.arange(n_volumes)).all()
    assert (np.diff(orders.astype(int)) != 1).sum(axis=1).max() <= n_volumes // block + 1


def test_splits_are_disjoint_and_balanced(rng):
    (splits,) = reliability.draw_splits([LABELS], 10, rng)
    assert sorted(np.concatenate([split.volumes for split in splits])) == list(range(40))
    assert [LABELS[split.volumes].sum() for split in splits] == [5] * 4


@pytest.mark.parametrize(
    "truth", [(0.66, 0.003, 0.03), (0.15, 0.004, 0.1), (1.0, 0.005, 0.01), (0.9, 0.2, 0.7)]
)
def test_the_mixture_recovers_the_rates_that_made_the_counts(truth):
    p_active, p_inactive, share = truth
    shares = share * stats.binom.pmf(range(5), 4, p_active) + (1 - share) * stats.binom.pmf(
        range(5), 4, p_inactive
    )
    fit = reliability.fit_mixture(np.repeat(range(5), np.round(1e6 * shares).astype(int)))
    assert (fit.p_active, fit.p_inactive, fit.active_share) == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize("detected_once", [0, 200])
def test_chance_detections_make_no_active_class(detected_once):
    fit = reliability.fit_mixture(np.repeat([0, 1], [10_000 - detected_once, detected_once]))
    assert (fit.p_active, fit.active_share) == pytest.approx((detected_once / 40_000, 0))
