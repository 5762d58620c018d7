"""T2* and the echoes' weights."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from hmt_bids.reconstruction.echoes import echo_weights, fit_t2star, shows_decay

TIMES_S = np.array([0.013, 0.031, 0.048, 0.066])


@given(st.floats(0.008, 0.4), st.floats(1e-3, 1e6), st.integers(2, 4))
def test_a_clean_decay_gives_its_time_at_any_scale(t2star_s, level, echoes):
    times_s = TIMES_S[:echoes]
    found = fit_t2star(level * np.exp(-times_s[:, None] / t2star_s), times_s)
    np.testing.assert_allclose(found, t2star_s, rtol=1e-5)


def test_noisy_echoes_give_nearly_the_exponential_of_least_squares():
    signals = 1000 * np.exp(-TIMES_S[:, None] / 0.04) + np.random.default_rng(0).normal(0, 15, (4, 20))
    fits = [
        curve_fit(lambda t, level, t2: level * np.exp(-t / t2), TIMES_S, each, (900, 0.05))
        for each in signals.T
    ]
    np.testing.assert_allclose(fit_t2star(signals, TIMES_S), [fit[0][1] for fit in fits], rtol=0.01)


def test_echoes_that_have_sunk_into_the_noise_hardly_lengthen_it():
    signals = np.hypot(1000 * np.exp(-TIMES_S[:, None] / 0.01), 10)
    assert abs(fit_t2star(signals, TIMES_S) / 0.01 - 1) < 0.06
    assert -1 / np.polyfit(TIMES_S, np.log(signals), 1)[0] > 0.015


def test_no_other_weights_give_more_contrast_for_their_noise():
    response = TIMES_S * np.exp(-TIMES_S / 0.035)
    weights = echo_weights(np.array(0.035), TIMES_S)
    others = np.vstack([np.random.default_rng(0).dirichlet(np.ones(4), 500), np.eye(4)])
    assert abs(weights.sum() - 1) < 1e-6
    assert weights @ response / np.linalg.norm(weights) > max(
        others @ response / np.linalg.norm(others, axis=1)
    )


def test_air_and_a_rising_signal_get_finite_weights():
    signals = np.array([[0, -3, 5, 1], [0, 2, 0, 2], [0, -1, 0, 3], [0, 0, 0, 4.0]])
    t2star_s = fit_t2star(signals, TIMES_S)
    np.testing.assert_allclose(echo_weights(np.r_[t2star_s, 0], TIMES_S).sum(axis=0), 1, rtol=1e-6)
    assert not shows_decay(t2star_s[3:])
