"""What a slice should look like at its pose: the template, times its spin history.

    pixel = template(x) · (1 + sensitivity(x) · change(x, t))

``change`` is predicted from the poses. ``sensitivity`` is regressed from the run itself, voxel by voxel, so it
takes up each tissue's T1 and the true flip angle, and is zero where the data do not bear the prediction out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hmt_bids.compiled import in_threads, inlined, kernel
from hmt_bids.geometry import voxel_sizes
from hmt_bids.images import Series
from hmt_bids.reconstruction.spin_history import SpinHistory, change_at
from hmt_bids.reconstruction.splines import in_plane_coefficients, tricubic
from hmt_bids.reconstruction.template import MARGIN, Template, fit_template, knot_position

TEMPLATE_VOLUMES = 60
_TEMPLATE_BYTES = 300e6
_LEAST_FACTOR = 0.2

NO_SPIN_HISTORY = SpinHistory(np.zeros((0, 0, 2, 2), np.float32), 1.0)


@dataclass(frozen=True, eq=False)
class SignalModel:
    template: Template
    spins: SpinHistory
    sensitivity: np.ndarray  # (slices + 2 MARGIN, rows, columns)

    def expected(self, volume: int, placement: np.ndarray) -> np.ndarray:
        """The template on a volume's slices (slices, rows, columns), given their placement."""
        out = np.empty((len(placement), *self.sensitivity.shape[1:]), np.float32)
        _read_template(self.template.coefficients, placement, out)
        return out


def map_shape(series: Series) -> tuple[int, int, int]:
    columns, rows, slices = series.data.shape[:3]
    return slices + 2 * MARGIN, rows, columns


@inlined
def place(placement: np.ndarray, k: int, column: float, row: float) -> tuple[float, float, float]:
    u, v = np.float32(column), np.float32(row)
    return (
        placement[k, 0, 0] * u + placement[k, 0, 1] * v + placement[k, 0, 2],
        placement[k, 1, 0] * u + placement[k, 1, 1] * v + placement[k, 1, 2],
        placement[k, 2, 0] * u + placement[k, 2, 1] * v + placement[k, 2, 2],
    )


@inlined
def nearest(shape: tuple[int, int, int], x: float, y: float, z: float) -> int:
    """The flat index of the closest voxel in a map that includes the margin."""
    half, zero = np.float32(0.5), np.float32(0)
    i = np.int32(min(max(x + half, zero), np.float32(shape[2] - 1)))
    j = np.int32(min(max(y + half, zero), np.float32(shape[1] - 1)))
    k = np.int32(min(max(z + np.float32(MARGIN + 0.5), zero), np.float32(shape[0] - 1)))
    return np.uint32((k * shape[1] + j) * shape[2] + i)


@inlined
def spin_factor(sensitivity: float, change: float) -> float:
    return max(np.float32(1) + sensitivity * change, np.float32(_LEAST_FACTOR))


@kernel
def _read_template(coefficients: np.ndarray, placement: np.ndarray, out: np.ndarray) -> None:
    for k in range(out.shape[0]):
        for row in range(out.shape[1]):
            for column in range(out.shape[2]):
                x, y, z = place(placement, k, column, row)
                out[k, row, column] = tricubic(coefficients, x, y, knot_position(z))


@kernel
def _read_spins(
    change: np.ndarray,
    lines_per_voxel: float,
    volume: int,
    shape: tuple[int, int, int],
    placement: np.ndarray,
    out: np.ndarray,
    voxels: np.ndarray,
) -> None:
    scale = np.float32(lines_per_voxel)
    for k in range(out.shape[0]):
        for row in range(out.shape[1]):
            for column in range(out.shape[2]):
                x, y, z = place(placement, k, column, row)
                voxels[k, row, column] = nearest(shape, x, y, z)
                out[k, row, column] = change_at(change, volume, k, x * scale, y * scale) if len(change) else 0


def read_spins(spins, shape, volume, placement):
    out = np.empty((len(placement), *shape[1:]), np.float32)
    voxels = np.empty(out.shape, np.intp)
    _read_spins(spins.change, spins.lines_per_voxel, volume, shape, placement, out, voxels)
    return out, voxels


def corrected_for_spins(series, spins, sensitivity, volume, placement):
    data = series.data.T[volume]
    if not len(spins.change):
        return data
    change, voxels = read_spins(spins, sensitivity.shape, volume, placement)
    return data / np.maximum(1 + sensitivity.ravel()[voxels] * change, _LEAST_FACTOR)


def spread_out(weights: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` indices over the whole run, the more likely the greater their weight."""
    if np.count_nonzero(weights) <= count:
        return np.flatnonzero(weights)
    cumulative = np.cumsum(weights)
    return np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1]))


def refit_template(
    series, placement, slice_weights, spins, sensitivity, count=TEMPLATE_VOLUMES
) -> SignalModel:
    count = min(count, max(8, int(_TEMPLATE_BYTES / series.data[..., 0].nbytes)))
    volumes = spread_out(slice_weights.mean(axis=1), count)
    columns, rows, slices = series.data.shape[:3]
    coefficients = np.empty((len(volumes), slices, rows + 4, columns + 4), np.float32)

    def prepare(n: int) -> None:
        coefficients[n] = in_plane_coefficients(
            corrected_for_spins(series, spins, sensitivity, volumes[n], placement[volumes[n]])
        )

    in_threads(prepare, range(len(volumes)))
    return SignalModel(
        fit_template(coefficients, placement[volumes], slice_weights[volumes]), spins, sensitivity
    )


def learn_sensitivity(series, model, placement, spins, slice_weights) -> SignalModel:
    load = np.sqrt((spins.change[:, :, ::2, ::2] ** 2).mean(axis=(1, 2, 3)))
    volumes = spread_out(load, 40)
    shape = model.sensitivity.shape
    size = model.sensitivity.size

    def sums(volume):
        expected = model.expected(volume, placement[volume])
        change, voxels = read_spins(spins, shape, volume, placement[volume])
        x = expected * change
        r = series.data.T[volume] - expected
        w = slice_weights[volume][:, None, None].astype(np.float32)
        return np.stack(
            [np.bincount(voxels.ravel(), (w * x * y).ravel(), size) for y in (x, r)]
            + [np.bincount(voxels.ravel(), (w * r * r).ravel(), size)]
        )

    if not len(volumes):
        return model
    xx, xr, rr = sum(in_threads(sums, volumes)).reshape(3, *shape)
    overall = xr.sum() / xx.sum()
    explained = overall * xr.sum() / rr.sum()
    sigma = 2.0 / voxel_sizes(series.affine)[::-1]
    xx, xr, rr = (ndimage.gaussian_filter(a, sigma) for a in (xx, xr, rr))
    ridge = rr / len(volumes) / (0.35 * max(overall, 1e-3)) ** 2 + 1e-9
    sensitivity = np.clip((xr + ridge * overall) / (xx + ridge), 0, 4).astype(np.float32)
    import os

    if os.environ.get("V"):
        print("   spin", overall, explained, load.mean())
    if overall < 0.1 or explained < 0.002:
        return SignalModel(model.template, NO_SPIN_HISTORY, np.zeros(shape, np.float32))
    return SignalModel(model.template, spins, sensitivity)
