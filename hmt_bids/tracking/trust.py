"""How much each voxel of the template may say about the pose, as the root of its weight."""

import numpy as np

from hmt_bids.compiled import kernel
from hmt_bids.images import Series
from hmt_bids.reconstruction.learning import spread_out, sum_into_maps
from hmt_bids.reconstruction.signal_model import SignalModel
from hmt_bids.reconstruction.template import MARGIN, Template

_PAIRS = 20
_SLOW_SIGNAL_COST = 30.0


def coverage(template: Template) -> np.ndarray:
    """1 where slices were seen, falling to 0 beyond the slab and at the rim of the field of view."""
    support = template.support
    seen = support[2:-2:2] + (support[1:-3:2] + support[3:-1:2]) / 2
    trust = np.zeros_like(seen)
    trust[1:-1, 1:-1, 1:-1] = np.clip(2 * seen / np.percentile(seen[seen > 0], 75), 0, 1)[1:-1, 1:-1, 1:-1]
    return trust**2


def steadiness(
    series: Series, placement: np.ndarray, weights: np.ndarray, model: SignalModel, brain: np.ndarray
) -> np.ndarray:
    """Low where the signal changes by itself: vessels, eyes, and above all task activation.

    Noise averages out over pixels and time, but a signal that lasts from one volume to the next does not, and would
    leak into the poses. So its variance, found from pairs of volumes without knowing the task, costs many times more.
    """
    pair_weights = np.minimum(weights[:-1], weights[1:])

    def residual(volume: int) -> tuple[np.ndarray, np.ndarray]:
        predicted, data = model.predict(volume, placement[volume]), series.data.T[volume]
        expected = predicted.anatomy * predicted.factor
        gain = np.einsum("kji,kji->k", expected, data) / (np.einsum("kji,kji->k", expected, expected) + 1e-20)
        return data - gain[:, None, None] * expected, predicted.voxel

    def add(volume: int, sums: np.ndarray) -> None:
        (first, voxel), (second, _) = residual(volume), residual(volume + 1)
        _add_products(first, second, voxel, pair_weights[volume], sums)

    count, variance, slow = sum_into_maps(
        add, spread_out(pair_weights.mean(axis=1), _PAIRS), series, sigma_mm=3.0
    )
    variance, slow = variance / (count + 1e-6), slow / (count + 1e-6)
    usual, usual_slow = (np.median(each[MARGIN:-MARGIN][brain.T]) for each in (variance, slow))
    if not usual > 0:
        return np.ones_like(variance)
    excess = np.maximum(slow - usual_slow - 0.1 * usual, 0)
    return np.sqrt(usual / (np.maximum(variance, usual) + _SLOW_SIGNAL_COST * excess))


@kernel
def _add_products(
    first: np.ndarray, second: np.ndarray, voxel: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    for k in range(len(first)):
        weight = np.float32(weights[k])
        for j in range(first.shape[1]):
            for i in range(first.shape[2]):
                a, b, at = first[k, j, i], second[k, j, i], voxel[k, j, i]
                sums[at, 0] += weight
                sums[at, 1] += weight * (a * a + b * b) * np.float32(0.5)
                sums[at, 2] += weight * a * b
