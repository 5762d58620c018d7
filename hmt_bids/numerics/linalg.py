"""Linear algebra that several packages share."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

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
    """scipy's solver, for unknowns of any shape."""

    def flat(function: Operator) -> LinearOperator:
        return LinearOperator(
            (right.size,) * 2, lambda x: function(x.reshape(right.shape)).ravel(), dtype=right.dtype
        )

    solution, _ = cg(
        flat(apply), right.ravel(), rtol=1e-4, atol=1e-6, maxiter=iterations, M=flat(precondition)
    )
    return solution.reshape(right.shape)
