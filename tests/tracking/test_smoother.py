import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from hmt_bids.tracking.smoothing import prior as priors
from hmt_bids.tracking.smoothing.posterior import Measurements, Posterior, Prior
from hmt_bids.tracking.smoothing.slice_bias import periodic_bias, slow_bias

TIMES = np.arange(1200) * 0.05
PERIOD = 30
NOISE = 0.05


def positive(rng, count):
    roots = rng.normal(size=(count, 6, 6))
    return roots @ roots.mT + 0.1 * np.eye(6)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(3, 14))
def test_the_banded_solution_is_the_dense_one(seed, count):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.05, 1.0, count))
    measured = Measurements(times, *rng.normal(size=(2, count, 6)), positive(rng, count))
    prior = Prior(
        rng.uniform(0.1, 5, count - 2), positive(rng, 2), np.arange(count - 2) % 2, rng.uniform(0.2, 1, count)
    )
    velocity = np.diff(np.eye(count), axis=0) / np.diff(times)[:, None]
    innovation = np.kron(
        np.diff(velocity, axis=0) / np.sqrt((times[2:] - times[:-2]) / 2)[:, None], np.eye(6)
    )
    innovation_covariance = linalg.block_diag(*(prior.level[:, None, None] * prior.shape[prior.window]))
    information = linalg.block_diag(*(prior.weight[:, None, None] * measured.information))
    covariance = np.linalg.inv(
        information + innovation.T @ np.linalg.solve(innovation_covariance, innovation)
    )
    natural = (prior.weight[:, None] * measured.gradient).ravel() + information @ measured.at_mm_deg.ravel()

    posterior, offset = Posterior(measured, prior), rng.normal(size=(count, 6))
    np.testing.assert_allclose(posterior.mm_deg.ravel(), covariance @ natural, atol=1e-3)
    shifted = covariance @ (natural + information @ offset.ravel())
    np.testing.assert_allclose(posterior.shifted(offset).mm_deg.ravel(), shifted, atol=1e-3)
    for blocks, dense in zip(
        posterior.covariances(), (covariance, innovation @ covariance @ innovation.T), strict=True
    ):
        expected = [dense[6 * n : 6 * n + 6, 6 * n : 6 * n + 6] for n in range(len(blocks))]
        np.testing.assert_allclose(blocks, expected, rtol=1e-3, atol=1e-3)


def learnt(truth, claimed_noise=NOISE):
    seen = truth + np.random.default_rng(1).normal(0, NOISE, (len(TIMES), 6))
    measured = Measurements(TIMES, seen, 0 * seen, np.tile(np.eye(6) / claimed_noise**2, (len(TIMES), 1, 1)))
    posterior = Posterior(measured, priors.diffuse(TIMES))
    for _ in range(12):
        posterior = Posterior(measured, priors.learn(posterior))
    return posterior


def test_one_start_keeps_a_jerk_sharp_and_the_stillness_around_it_still():
    truth = np.outer(np.clip((TIMES - 30) / 0.2, 0, 1), [0, 1, 0, 2, 0, 0])
    errors = learnt(truth).mm_deg - truth
    assert np.abs(errors).max() < 4 * NOISE
    assert errors[np.abs(TIMES - 30) > 3].std() < NOISE / 5


def test_measurements_that_overstate_their_precision_lose_weight():
    posterior = learnt(np.outer(np.sin(TIMES), np.ones(6)), claimed_noise=NOISE / 3)
    assert np.median(posterior.prior.weight) == pytest.approx(1 / 9, rel=0.25)


def test_a_lone_wild_measurement_is_not_followed():
    wild = np.zeros((len(TIMES), 6))
    wild[600] = 0.5
    assert np.abs(learnt(wild).mm_deg).max() < NOISE


def test_a_bias_that_repeats_is_told_from_motion():
    warp = np.outer(np.sin(2 * np.pi * np.arange(len(TIMES)) / PERIOD), [0.2, 0, 0, 0, 0.1, 0])
    found = periodic_bias(learnt(np.outer(np.sin(TIMES), np.ones(6)) + warp), PERIOD)
    np.testing.assert_allclose(found, warp, atol=0.04)


def test_a_bias_of_a_few_slices_that_comes_and_goes_is_lessened():
    leak = np.outer((np.arange(len(TIMES)) % PERIOD < 4) * np.sin(TIMES / 8), np.full(6, 3 * NOISE))
    found = slow_bias(learnt(leak), PERIOD)
    assert (leak - found).std() < 0.8 * leak.std()
