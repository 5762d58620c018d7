"""Spin history: tissue that moves across slices is excited early or late, and comes out darker or brighter.

    pixel = reference(x + sensitivity(x) · shift) · (1 + sensitivity(x) · change)

The ``change`` of signal, and the ``shift`` of depth where one side of the slice profile is more saturated than
the other, are predicted from the poses. The ``sensitivity`` is regressed from the run, voxel by voxel, so it takes
up each tissue's T1 and the true flip angle.
"""

from typing import NamedTuple

import numpy as np

from hmt_bids.model.magnetisation import follow_magnetisation
from hmt_bids.model.maps import map_shape, sum_into_maps
from hmt_bids.model.placement import along_row
from hmt_bids.model.prediction import Predictor
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.compiled import Scalar, inlined, kernel
from hmt_bids.numerics.simd import load

_VOLUMES = 40
_SENSITIVITY_SPREAD = 0.35  # between tissues, as a share of its mean
_LEAST_EXPLAINED = 0.02  # of the residual's variance, for the prediction to count as borne out
_LEAST_FACTOR = 0.2
_MOST_SHIFT_SENSITIVITY = 1.5


class SpinHistory(NamedTuple):
    maps: (
        np.ndarray
    )  # of change and shift, from ``follow_magnetisation``; empty where there is no spin history
    lines_per_voxel: float
    sensitivity: np.ndarray  # a map

    @property
    def present(self) -> bool:
        return len(self.maps) > 0

    def load(self) -> np.ndarray:
        """(volumes, slices): the root mean square change, over the middle of the field of view."""
        rows, columns = self.maps.shape[2:4]
        middle = self.maps[
            :, :, rows // 5 : rows - rows // 5 : 2, columns // 5 : columns - columns // 5 : 2, 0
        ]
        return np.sqrt(np.einsum("vkji,vkji->vk", middle, middle) / np.prod(middle.shape[2:]))

    def at_poses(self, slices: PlacedSlices) -> "SpinHistory":
        """Predicted anew, with the sensitivity as it was."""
        sensitivity = self.sensitivity if self.present else np.zeros(map_shape(slices.series), np.float32)
        return SpinHistory(*follow_magnetisation(slices.series, slices.placement), sensitivity)

    def learnt(self, slices: PlacedSlices, predict: Predictor) -> "SpinHistory":
        """With the sensitivity that the residuals show, or none where they do not bear the prediction out.

        ``predict`` must include this spin history.
        """
        series, placement, weights = slices.series, slices.placement, slices.weights
        volumes = spread_out(self.load().mean(axis=1) * weights.any(axis=1), _VOLUMES)

        def add(volume: int, sums: np.ndarray) -> None:
            predicted = predict(volume, placement[volume])
            _add_regression(
                self, volume, placement[volume], series.data.T[volume], predicted.signal, predicted.voxel,
                np.sqrt(weights[volume]), sums,
            )  # fmt: skip

        xx, xy, yy = sum_into_maps(add, volumes, series, sigma_mm=2.0).astype(float)
        overall = xy.sum() / (xx.sum() + 1e-30)
        if overall <= 0 or overall * xy.sum() < _LEAST_EXPLAINED * yy.sum():
            return NO_SPIN_HISTORY
        ridge = yy / len(volumes) / (_SENSITIVITY_SPREAD * overall) ** 2 + 1e-9 * xx.mean()
        return self._replace(
            sensitivity=np.clip((xy + ridge * overall) / (xx + ridge), 0, 4).astype(np.float32)
        )


NO_SPIN_HISTORY = SpinHistory(np.zeros((0, 0, 2, 2, 2), np.float32), 1.0, np.zeros((0, 0, 0), np.float32))


@inlined
def apply_spin_history(
    spins: SpinHistory, volume: int, k: int, voxel: np.ndarray, position: np.ndarray, factor: np.ndarray
) -> None:
    maps, scale, sensitivity = spins.maps, np.float32(spins.lines_per_voxel), spins.sensitivity.reshape(-1)
    x, y, z = position[0], position[1], position[2]
    for n in range(len(voxel) if len(maps) else 0):
        change, shift = _change_and_shift(maps, volume, k, x[n] * scale, y[n] * scale)
        factor[n] *= _factor(sensitivity[voxel[n]], change)
        z[n] += min(sensitivity[voxel[n]], np.float32(_MOST_SHIFT_SENSITIVITY)) * shift


@inlined
def _factor(sensitivity: Scalar, change: Scalar) -> Scalar:
    return max(np.float32(1) + sensitivity * change, np.float32(_LEAST_FACTOR))


@inlined
def _change_and_shift(maps: np.ndarray, volume: int, k: int, x: Scalar, y: Scalar) -> tuple[Scalar, Scalar]:
    """Of one slice, at a position given in lines."""
    _, slices, rows, columns, _ = maps.shape
    zero, inside = np.float32(0), np.float32(1.001)
    x, y = min(max(x, zero), np.float32(columns) - inside), min(max(y, zero), np.float32(rows) - inside)
    i, j = np.int32(x), np.int32(y)
    at = 2 * (((volume * slices + k) * rows + j) * columns + i)
    near = load(maps, at)
    both, x = near + (load(maps, at + 2 * columns) - near) * (y - np.float32(j)), x - np.float32(i)
    return both[0] + x * (both[2] - both[0]), both[1] + x * (both[3] - both[1])


@kernel
def _add_regression(
    spins: SpinHistory,
    volume: int,
    placement: np.ndarray,
    data: np.ndarray,
    signal: np.ndarray,
    voxel: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Of the residual without spin history, on the change that is predicted."""
    maps, scale, sensitivity = spins.maps, np.float32(spins.lines_per_voxel), spins.sensitivity.reshape(-1)
    position = np.empty((3, data.shape[2]), np.float32)
    for k in range(len(data)):
        weight = np.float32(weights[k])
        for j in range(data.shape[1]):
            along_row(placement, k, j, position)
            for i in range(data.shape[2]):
                change, _ = _change_and_shift(maps, volume, k, position[0, i] * scale, position[1, i] * scale)
                at = voxel[k, j, i]
                steady = signal[k, j, i] / _factor(sensitivity[at], change)
                x, y = steady * change, data[k, j, i] - steady
                sums[at, 0] += weight * x * x
                sums[at, 1] += weight * x * y
                sums[at, 2] += weight * y * y
