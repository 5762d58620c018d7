import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from hmt_bids.numerics.linalg import conjugate_gradients, shares_that_fit


@settings(max_examples=50)
@given(st.integers(0, 10_000), st.integers(1, 5))
def test_shares_are_scipys_bounded_least_squares(seed, count):
    rng = np.random.default_rng(seed)
    columns, target = rng.normal(size=(6, count)), rng.normal(0, 2, 6)
    expected = optimize.lsq_linear(columns, target, (0, 1), method="bvls").x
    np.testing.assert_allclose(shares_that_fit(columns, target), expected, atol=1e-8)


@settings(max_examples=20)
@given(st.integers(0, 10_000))
def test_conjugate_gradients_solve_n_unknowns_in_n_steps(seed):
    rng = np.random.default_rng(seed)
    root, right = rng.normal(size=(12, 30)), rng.normal(size=(3, 4))
    matrix = root @ root.T
    found = conjugate_gradients(
        lambda x: (matrix @ x.ravel()).reshape(3, 4), right, lambda r: r / np.diag(matrix).reshape(3, 4), 12
    )
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(matrix, right.ravel()), atol=1e-4)
    assert not conjugate_gradients(lambda x: x, np.zeros(3), lambda r: r, 5).any()
