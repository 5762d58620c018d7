"""The paper's random permutation test (section IV-B), as matrix products.

The two-sample t rises with the correlation between a voxel and the labels, so correlations are compared.
nilearn's ``permuted_ols`` gives only family-wise p values, and cannot permute in blocks.
"""

from collections.abc import Iterator

import numpy as np

from hmt_bids.activation.maps import PermutationMaps
from hmt_bids.numerics.linalg import residuals

#: The paper's threshold on the two-sided p value.
ALPHA = 0.005

#: Orderings that give the same statistic may differ by this much in single precision.
_TIE = 1e-6

_ORDERS_AT_ONCE = 128


def draw_orders(n_volumes: int, count: int, rng: np.random.Generator, block: int = 1) -> np.ndarray:
    """Random orders (count, volumes) that keep runs of ``block`` volumes together."""
    orders = np.empty((count, n_volumes), np.min_scalar_type(n_volumes))
    for batch in _batches(orders):
        # Starting the blocks anywhere keeps them from lining up with the task's.
        blocks = (np.arange(n_volumes) + rng.integers(block, size=(len(batch), 1))) // block
        keys = np.take_along_axis(rng.random((len(batch), n_volumes // block + 2)), blocks, axis=1)
        batch[:] = np.argsort(keys, axis=1, kind="stable")
    return orders


def permutation_test(
    data: np.ndarray, labels: np.ndarray, orders: np.ndarray, nuisance: np.ndarray | None = None
) -> PermutationMaps:
    """Test data (volumes, voxels) for a difference between labels (volumes,).

    Without ``nuisance`` this is the paper's test. With it, an orthonormal basis, the labels are permuted
    after it has been removed from them (Smith's scheme in Winkler et al. 2014).
    """
    nuisance = _constant(len(labels)) if nuisance is None else nuisance
    voxels, observed, permuted = _standardise(data, labels, orders, nuisance)
    bar = (np.abs(observed) - _TIE).astype(np.float32)
    as_extreme = sum((_count_as_extreme(batch, voxels, bar) for batch in permuted), np.zeros(len(bar), int))
    dof = len(labels) - nuisance.shape[1] - 1
    t = observed * np.sqrt(dof / np.maximum(1 - observed**2, 1e-12))
    return PermutationMaps(t, (as_extreme + 1) / (len(orders) + 1))


def is_active(data: np.ndarray, labels: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Where the paper's test gives ``p < ALPHA``, dropping each voxel as soon as it cannot."""
    voxels, observed, permuted = _standardise(data, labels, orders, _constant(len(labels)))
    bar = (np.abs(observed) - _TIE).astype(np.float32)
    as_extreme = np.zeros(len(bar), dtype=int)
    active = np.ones(len(bar), dtype=bool)
    for batch in permuted:
        as_extreme[active] += _count_as_extreme(batch, voxels[:, active], bar[active])
        active = (as_extreme + 1) / (len(orders) + 1) < ALPHA
    return active


def _constant(n_volumes: int) -> np.ndarray:
    return np.full((n_volumes, 1), n_volumes**-0.5)


def _standardise(
    data: np.ndarray, labels: np.ndarray, orders: np.ndarray, nuisance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Iterator[np.ndarray]]:
    """Unit voxels (volumes, voxels), their correlations with the labels, and permuted labels by batch."""
    voxels, labels = _unit_residuals(data, nuisance), _unit_residuals(labels, nuisance)
    single_labels, single_nuisance = labels.astype(np.float32), nuisance.astype(np.float32)

    def permute(batch: np.ndarray) -> np.ndarray:
        permuted = single_labels.take(batch)
        # The voxels hold no nuisance, so removing it from the permuted labels only changes their length.
        remaining = 1 - np.square(permuted @ single_nuisance).sum(axis=1, keepdims=True)
        return permuted / np.sqrt(np.maximum(remaining, 1e-6))

    return voxels.astype(np.float32), labels @ voxels, map(permute, _batches(orders))


def _unit_residuals(values: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
    errors = residuals(values, nuisance)
    norms = np.linalg.norm(errors, axis=0)
    return errors / np.where(norms > 1e-9 * np.linalg.norm(values, axis=0), norms, np.inf)


def _batches(orders: np.ndarray) -> list[np.ndarray]:
    return np.split(orders, range(_ORDERS_AT_ONCE, len(orders), _ORDERS_AT_ONCE))


def _count_as_extreme(permuted: np.ndarray, voxels: np.ndarray, bar: np.ndarray) -> np.ndarray:
    correlations = permuted @ voxels
    # A batch is short enough to be counted in bytes, which numpy adds many at a time.
    return (
        (np.abs(correlations, out=correlations) >= bar).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(int)
    )
