import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from hmt_bids.tracking.particle_filter import Gaussian, equalised_weights, measurement_update, time_update


def test_with_true_likelihoods_it_is_the_kalman_filter():
    rng = np.random.default_rng(0)
    step, noise = np.array([[0.5, 0.2], [0.2, 0.3]]), np.diag([1.0, 2.0])
    belief = Gaussian(np.zeros(2), np.eye(2))
    mean, covariance = np.zeros(2), np.eye(2)
    for seen in rng.normal(size=(10, 2)):
        particles = belief.draw(40_000, rng)
        weights = np.exp(-0.5 * ((particles - seen) ** 2 / np.diag(noise)).sum(axis=1))
        belief = time_update(measurement_update(particles, weights / weights.sum()), step)
        gain = covariance @ np.linalg.inv(covariance + noise)
        mean, covariance = mean + gain @ (seen - mean), covariance - gain @ covariance + step
        np.testing.assert_allclose(belief.mean, mean, atol=0.03)
        np.testing.assert_allclose(belief.covariance, covariance, atol=0.03)


def test_the_weights_have_the_density_of_equation_8():
    weights = np.sort(equalised_weights(np.random.default_rng(0).random(200_000)))
    peak = (2 * np.pi) ** -3
    z = weights * (peak / 8) / weights.mean()  # the mean of z under eq. 8 is an eighth of the peak
    for share in (0.1, 0.5, 0.9):
        below, _ = integrate.quad(lambda z: np.pi**3 * (-2 * np.log(z / peak)) ** 2, 0, np.quantile(z, share))
        assert below == pytest.approx(share, abs=2e-3)
    assert 1 / (weights**2).sum() / len(weights) == pytest.approx(27 / 64, abs=1e-3)


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=40, unique=True))
def test_only_the_order_of_the_scores_counts(scores):
    scores = np.array(scores, float)
    weights = equalised_weights(scores)
    assert weights.sum() == pytest.approx(1)
    assert np.argsort(weights).tolist() == np.argsort(scores).tolist()
    np.testing.assert_array_equal(equalised_weights(np.stack([scores, np.exp(scores)])), [weights, weights])
