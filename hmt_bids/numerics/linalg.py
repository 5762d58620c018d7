"""Linear algebra that several packages share."""

from collections.abc import Callable
from itertools import product

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]


def orthonormal_basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the same space, whatever the units and however many repeat."""
    norms = np.linalg.norm(columns, axis=0)
    left, singular, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return left[:, singular > 1e-6]


def with_constant(columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns)), columns])


def residuals(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Values (volumes, ...) less their projection on an orthonormal basis."""
    return values - basis @ (basis.T @ values)


def apply_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(n, a), from matrices (n, a, b) and vectors (n, b)."""
    return np.einsum("nab,nb->na", matrices, vectors)


def conjugate_gradients(
    apply: Operator, right: np.ndarray, precondition: Operator, iterations: int
) -> np.ndarray:
    """For unknowns of any shape. scipy's would add a tenth of a second of imports to every run."""
    solution, residual, direction, before = np.zeros_like(right), right.copy(), np.zeros_like(right), 1.0
    enough = max(1e-4 * float(np.linalg.norm(right)), 1e-6)
    for _ in range(iterations):
        if np.linalg.norm(residual) < enough:
            break
        eased = precondition(residual)
        size = np.vdot(residual, eased)
        direction = eased + size / before * direction
        applied, before = apply(direction), size
        step = size / np.vdot(direction, applied)
        solution += step * direction
        residual -= step * applied
    return solution


def shares_that_fit(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares on a few independent columns, with every coefficient from 0 to 1.

    Each is 0, 1 or free at the optimum, and all such cases are tried.
    """
    cases = np.array(list(product((0.0, 1.0, np.nan), repeat=columns.shape[1])))
    free = np.isnan(cases)
    equations = np.where(free[..., None], columns.T @ columns, np.eye(columns.shape[1]))
    shares = np.linalg.solve(equations, np.where(free, target @ columns, cases)[..., None])[..., 0].clip(0, 1)
    return shares[np.square(shares @ columns.T - target).sum(axis=1).argmin()]
