"""Spin history: tissue that moves across slices is excited early or late, and comes out darker or brighter.

    pixel = reference(x + sensitivity(x) · shift) · (1 + sensitivity(x) · change)

The ``change`` of signal, and the ``shift`` of depth where one side of the slice profile is more saturated than
the other, are predicted from the poses. The ``sensitivity`` is regressed from the run, voxel by voxel, so it takes
up each tissue's T1 and the true flip angle.
"""

from typing import NamedTuple

import numpy as np

from hmt_bids.model.magnetisation import follow_magnetisation
from hmt_bids.model.maps import MARGIN, map_shape, sum_into_maps
from hmt_bids.model.prediction import FACTOR, SPIN_CHANGE, Predictor, X, Y, Z
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import LANES, add_to, at_least, clip, gather, gather_four, load, store
from hmt_bids.numerics.splines import between, blend

_VOLUMES = 40
_SENSITIVITY_SPREAD = 0.35  # between tissues, as a share of its mean
_LEAST_EXPLAINED = 0.02  # of the residual's variance, for the prediction to count as borne out
_LEAST_FACTOR = 0.2
_MOST_SHIFT_SENSITIVITY = 1.5


class SpinHistory(NamedTuple):
    maps: np.ndarray  # of change and shift, from ``follow_magnetisation``; empty without spin history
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

    def strength(self, reference: np.ndarray) -> float:
        """The typical sensitivity of the tissue in an image (i, j, k)."""
        return float(np.average(self.sensitivity[MARGIN:-MARGIN], weights=reference.T**2))

    def at_poses(self, slices: PlacedSlices) -> "SpinHistory":
        """Predicted anew, with the sensitivity as it was."""
        sensitivity = self.sensitivity if self.present else np.zeros(map_shape(slices.series), np.float32)
        return SpinHistory(*follow_magnetisation(slices.series, slices.voxel_from_pixel), sensitivity)

    def learnt(self, slices: PlacedSlices, predict: Predictor) -> "SpinHistory":
        """With the sensitivity that the residuals show, or none where they do not bear the prediction out.

        ``predict`` must include this spin history.
        """
        series, voxel_from_pixel, weights = slices.series, slices.voxel_from_pixel, slices.weights
        volumes = spread_out(self.load().mean(axis=1) * weights.any(axis=1), _VOLUMES)

        def add(volume: int, sums: np.ndarray) -> None:
            predicted = predict(volume, voxel_from_pixel[volume])
            _add_regression(
                series.data.T[volume], predicted.signal, predicted.spin_change, predicted.voxel,
                self.sensitivity.reshape(-1), np.sqrt(weights[volume]), sums,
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
    spins: SpinHistory, volume: int, k: int, voxel: np.ndarray, located: np.ndarray
) -> None:
    maps, scale = spins.maps, spins.lines_per_voxel
    _, slices, rows, columns, _ = maps.shape
    x, y, z, factor, changes = located[X], located[Y], located[Z], located[FACTOR], located[SPIN_CHANGE]
    start = 2 * (volume * slices + k) * rows * columns
    for n in range(0, len(voxel) if len(maps) else 0, LANES):
        (i, fx), (j, fy) = between(load(x, n) * scale, columns), between(load(y, n) * scale, rows)
        at = (j * columns + i) * 2
        near, far = gather_four(maps, start, at), gather_four(maps, start + 2 * columns, at)
        change = blend(blend(near[0], near[2], fx), blend(far[0], far[2], fx), fy)
        shift = blend(blend(near[1], near[3], fx), blend(far[1], far[3], fx), fy)
        sensitivity = gather(spins.sensitivity, 0, load(voxel, n))
        store(changes, n, change)
        store(factor, n, load(factor, n) * at_least(1 + sensitivity * change, _LEAST_FACTOR))
        add_to(z, n, clip(sensitivity, 0, _MOST_SHIFT_SENSITIVITY) * shift)


@kernel
def _add_regression(
    data: np.ndarray,
    signal: np.ndarray,
    changes: np.ndarray,
    voxel: np.ndarray,
    sensitivity: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Of the residual without spin history, on the change that is predicted."""
    for k in range(len(data)):
        weight = np.float32(weights[k])
        for j in range(data.shape[1]):
            for i in range(data.shape[2]):
                at, change = voxel[k, j, i], changes[k, j, i]
                steady = signal[k, j, i] / max(
                    np.float32(1) + sensitivity[at] * change, np.float32(_LEAST_FACTOR)
                )
                x, y = steady * change, data[k, j, i] - steady
                sums[at, 0] += weight * x * x
                sums[at, 1] += weight * x * y
                sums[at, 2] += weight * y * y
