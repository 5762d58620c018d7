"""Voxel weights: how much each voxel of the reference says about the pose. Maps hold their roots."""

import numpy as np

from hmt_bids.model.maps import MARGIN, sum_into_maps
from hmt_bids.model.reference import Reference
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.compiled import kernel

_PAIRS = 20
_SLOW_SIGNAL_COST = 30.0


def coverage(reference: Reference) -> np.ndarray:
    """1 where slices were seen, falling to 0 beyond the slab and at the rim of the field of view."""
    support = reference.support
    seen = support[2:-2:2] + (support[1:-3:2] + support[3:-1:2]) / 2
    weights = np.zeros_like(seen)
    weights[1:-1, 1:-1, 1:-1] = np.clip(2 * seen / np.percentile(seen[seen > 0], 75), 0, 1)[1:-1, 1:-1, 1:-1]
    return weights**2


def noise_weights(slices: PlacedSlices, model: SignalModel, brain: np.ndarray) -> np.ndarray:
    """Low where the signal changes by itself: vessels, eyes, and above all task activation.

    Noise averages out over pixels and time, but a signal that lasts from one volume to the next does not, and would
    leak into the poses. So its variance, found from pairs of volumes without knowing the task, costs many times more.
    """
    series, voxel_from_pixel = slices.series, slices.voxel_from_pixel
    pair_weights = np.minimum(slices.weights[:-1], slices.weights[1:])

    def residual(volume: int) -> tuple[np.ndarray, np.ndarray]:
        predicted, data = model.predict(volume, voxel_from_pixel[volume]), series.data.T[volume]
        expected = predicted.signal
        gain = np.einsum("kji,kji->k", expected, data) / (np.einsum("kji,kji->k", expected, expected) + 1e-20)
        return data - gain[:, None, None] * expected, predicted.voxel

    def add(volume: int, sums: np.ndarray) -> None:
        (first, voxel), (second, _) = residual(volume), residual(volume + 1)
        _add_products(first, second, voxel, pair_weights[volume], sums)

    count, variance, slow = sum_into_maps(
        add, spread_out(np.sqrt(pair_weights.mean(axis=1)), _PAIRS), series, sigma_mm=3.0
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
