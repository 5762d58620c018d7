"""Longitudinal magnetisation, followed through a run's pulses along a coarse set of the boldref's lines.

This is the physics behind ``spin_history``, for one typical T1.
"""

import numpy as np

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Series
from hmt_bids.model.maps import MARGIN
from hmt_bids.model.planes import crossings
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.simd import LANES, floats, load, store, total
from hmt_bids.numerics.threads import in_threads, spans

_CELLS_PER_SLICE = 8
_PULSE_CELLS = 16
_PULSE_OFFSETS = 64
_WIDEST_SPACING_MM = 14.0
_MOST_BYTES = 130e6


def tissue_t1_s(acquisition: Acquisition) -> float:
    """Grey matter's: 1.3 s at 3 T, and longer at higher fields."""
    return 1.3 * ((acquisition.field_strength_t or 3.0) / 3.0) ** 0.38


def flip_angle(acquisition: Acquisition) -> float:
    """In radians. Where it is not given, the Ernst angle, which is what protocols aim for."""
    if acquisition.flip_angle_deg:
        return float(np.radians(acquisition.flip_angle_deg))
    return float(np.arccos(np.exp(-acquisition.repetition_time_s / tissue_t1_s(acquisition))))


def follow_magnetisation(series: Series, voxel_from_pixel: np.ndarray) -> tuple[np.ndarray, float]:
    """Maps (volumes, slices, line rows, line columns, 2), and the lines per voxel.

    Against a still head, they hold the relative change of each slice's signal, and its shift of depth in slices.
    """
    acquisition = series.acquisition
    order = np.concatenate(acquisition.groups)
    depth = crossings(voxel_from_pixel)[:, order, 2]
    step = _line_spacing(series, depth)
    columns, rows = (np.ceil((np.array(series.data.shape[:2]) - 1) / step) + 1).astype(int)
    depth *= np.array([step, step, 1], np.float32)
    still = np.zeros_like(depth[:1])
    still[..., 2] = order

    # The head is taken to have lain at its first pose for long enough to reach the steady state.
    t1_s, tr_s = tissue_t1_s(acquisition), acquisition.repetition_time_s
    lead_in = int(np.ceil(5 * t1_s / tr_s))
    depth = np.concatenate([np.repeat(still - still[0, 0] + depth[0, 0], lead_in, axis=0), depth])
    earlier = acquisition.slice_times_s[:1] - tr_s * np.arange(lead_in, 0, -1)[:, None]
    times = np.concatenate([earlier, acquisition.slice_times_s])[:, order] / t1_s
    decays = np.exp(-np.diff(times.ravel(), prepend=times[0, 0])).reshape(times.shape)

    pulse = _pulse(series)
    steady = np.empty((*times.shape, 1, 1, 2), np.float32)
    maps = np.empty((*times.shape, rows, columns, 2), np.float32)
    neutral = np.tile(np.array([1, 0], np.float32), (*times.shape, 1))
    _excite(np.repeat(still, len(times), axis=0), decays, order, pulse, neutral, 0, 1, steady)
    steady = steady[:, :, 0, 0] + neutral
    in_threads(
        lambda span: _excite(depth, decays, order, pulse, steady, span.start, span.stop, maps), spans(rows, 1)
    )
    maps[: lead_in + series.dummy_scans] = 0
    return maps[lead_in:], 1 / step


def _line_spacing(series: Series, depth: np.ndarray) -> float:
    """In voxels: close enough to resolve the bands in which a slice cuts across those before it."""
    tilt = depth[..., :2].reshape(-1, 2)
    lag = series.acquisition.n_slices // 2
    slices_per_voxel = np.percentile(np.linalg.norm(tilt[lag:] - tilt[: len(tilt) - lag], axis=1), 98)
    wanted = min(0.15 / (slices_per_voxel + 1e-9), _WIDEST_SPACING_MM / voxel_sizes(series.affine)[:2].mean())
    return float(max(wanted, 1.0, np.sqrt(2 * series.data.nbytes / _MOST_BYTES)))


def _pulse(series: Series) -> np.ndarray:
    """(offsets, 3, cells): the flip's sine, its cosine, and the sine times the depth, for a soft-edged box."""
    spacing = voxel_sizes(series.affine)[2]
    thickness = min((series.acquisition.slice_thickness_mm or spacing) / spacing, 1.2)
    cells = (
        np.arange(_PULSE_CELLS) - (_PULSE_CELLS - 2) / 2 - np.arange(_PULSE_OFFSETS)[:, None] / _PULSE_OFFSETS
    )
    depths = cells / _CELLS_PER_SLICE
    flips = flip_angle(series.acquisition) * 0.5 ** np.minimum((2 * depths / thickness) ** 4, 30)
    return np.stack([np.sin(flips), np.cos(flips), np.sin(flips) * depths], axis=1).astype(np.float32)


@kernel
def _excite(
    depth: np.ndarray,
    decays: np.ndarray,
    order: np.ndarray,
    pulse: np.ndarray,
    steady: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """Every slice's maps on some rows of lines. ``depth`` and ``decays`` list the slices in time order.

    A cell holds its missing magnetisation divided by ``scale``, so that shrinking ``scale`` relaxes all at once.
    """
    volumes, slices, _, columns, _ = out.shape
    cells = (slices + 2 * MARGIN) * _CELLS_PER_SLICE
    one = np.float32(1)
    for j in range(start, stop):
        missing, scale = np.zeros((columns, cells + _PULSE_CELLS), np.float32), 1.0
        for volume in range(volumes):
            for n in range(slices):
                scale *= decays[volume, n]
                if scale < 1e-4:
                    for i in range(columns):
                        for cell in range(cells + _PULSE_CELLS):
                            left = missing[i, cell] * scale
                            missing[i, cell] = left if left > 1e-9 else 0.0
                    scale = 1.0
                now, inverse, k = np.float32(scale), np.float32(1 / scale), order[n]
                for i in range(columns):
                    z = depth[volume, n, 0] * i + depth[volume, n, 1] * j + depth[volume, n, 2]
                    position = int(min(max((z + MARGIN) * _CELLS_PER_SLICE, 0), cells) * _PULSE_OFFSETS + 0.5)
                    at = i * missing.shape[1] + position // _PULSE_OFFSETS
                    table = position % _PULSE_OFFSETS * 3 * _PULSE_CELLS
                    signal = moment = floats(0)
                    for cell in range(0, _PULSE_CELLS, LANES):
                        found = one - load(missing, at + cell) * now
                        signal += found * load(pulse, table + cell)
                        moment += found * load(pulse, table + 2 * _PULSE_CELLS + cell)
                        store(
                            missing,
                            at + cell,
                            (one - found * load(pulse, table + _PULSE_CELLS + cell)) * inverse,
                        )
                    out[volume, k, j, i, 0] = total(signal) / steady[volume, k, 0] - one
                    out[volume, k, j, i, 1] = (
                        total(moment) / (total(signal) + np.float32(1e-6)) - steady[volume, k, 1]
                    )
