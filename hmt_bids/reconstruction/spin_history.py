"""Spin history: tissue that moves across slices is excited early or late, and comes out darker or brighter.

The Bloch equations are followed on a coarse set of the boldref's lines, for one typical T1. How strongly each
voxel really answers to this prediction is learnt from the run, in ``signal_model``.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.acquisition import Acquisition
from hmt_bids.compiled import in_threads, inlined, kernel, spans
from hmt_bids.geometry import voxel_sizes
from hmt_bids.images import Series
from hmt_bids.reconstruction.placement import crossings
from hmt_bids.reconstruction.template import MARGIN

_LINE_SPACING_MM = 8.0
_CELLS_PER_SLICE = 8
_PULSE_CELLS = 16
_PULSE_OFFSETS = 64


@dataclass(frozen=True, eq=False)
class SpinHistory:
    change: np.ndarray  # (volumes, slices, line rows, line columns): signal over a still head's, less 1
    lines_per_voxel: float


def tissue_t1_s(acquisition: Acquisition) -> float:
    """Grey matter's: 1.3 s at 3 T, and longer at higher fields."""
    return 1.3 * ((acquisition.field_strength_t or 3.0) / 3.0) ** 0.38


def flip_angle(acquisition: Acquisition) -> float:
    """In radians. Where it is not given, the Ernst angle, which is what protocols aim for."""
    if acquisition.flip_angle_deg:
        return float(np.radians(acquisition.flip_angle_deg))
    return float(np.arccos(np.exp(-acquisition.repetition_time_s / tissue_t1_s(acquisition))))


def predict_spin_history(series: Series, placement: np.ndarray) -> SpinHistory:
    acquisition, sizes = series.acquisition, voxel_sizes(series.affine)
    step = _LINE_SPACING_MM / sizes[:2].mean()
    columns, rows = (np.ceil((np.array(series.data.shape[:2]) - 1) / step) + 1).astype(int)
    thickness = min((acquisition.slice_thickness_mm or sizes[2]) / sizes[2], 1.2)
    cells = (
        np.arange(_PULSE_CELLS) - (_PULSE_CELLS - 2) / 2 - np.arange(_PULSE_OFFSETS)[:, None] / _PULSE_OFFSETS
    )
    flips = flip_angle(acquisition) * 0.5 ** ((2 * cells / _CELLS_PER_SLICE / thickness) ** 4)
    pulse = np.stack([np.sin(flips), np.cos(flips)], axis=1).astype(np.float32)
    order = np.concatenate(acquisition.groups)
    # The head is taken to have lain at its first pose for long enough to reach the steady state.
    lead_in = int(np.ceil(5 * tissue_t1_s(acquisition) / acquisition.repetition_time_s))
    earlier = (
        acquisition.slice_times_s[:1] - acquisition.repetition_time_s * np.arange(lead_in, 0, -1)[:, None]
    )
    times = np.concatenate([earlier, acquisition.slice_times_s])[:, order] / tissue_t1_s(acquisition)
    decays = np.exp(-np.diff(times.ravel(), prepend=times[0, 0])).reshape(times.shape)
    depth = crossings(placement)[:, order, 2] * np.float32([step, step, 1])
    still = np.zeros_like(depth[:1])
    still[..., 2] = order
    depth = np.concatenate([np.repeat(still - still[0, 0] + depth[0, 0], lead_in, axis=0), depth])

    change = np.empty((len(times), acquisition.n_slices, rows, columns), np.float32)
    steady = np.empty((len(times), acquisition.n_slices, 1, 1), np.float32)
    _excite(np.repeat(still, len(times), axis=0), decays, order, pulse, 0, 1, steady)
    in_threads(lambda span: _excite(depth, decays, order, pulse, span.start, span.stop, change), spans(rows))
    change /= steady
    change -= 1
    change[: lead_in + series.dummy_scans] = 0
    return SpinHistory(change[lead_in:], 1 / step)


@kernel
def _excite(
    depth: np.ndarray,
    decays: np.ndarray,
    order: np.ndarray,
    pulse: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """The signal of every slice on the lines of some rows. All but ``out`` list the slices in time order.

    A cell holds its missing magnetisation divided by ``scale``, so that shrinking ``scale`` relaxes all at once.
    """
    volumes, slices, _, columns = out.shape
    cells = (slices + 2 * MARGIN) * _CELLS_PER_SLICE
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
                now, inverse = np.float32(scale), np.float32(1 / scale)
                for i in range(columns):
                    z = depth[volume, n, 0] * i + depth[volume, n, 1] * j + depth[volume, n, 2]
                    position = int(min(max((z + MARGIN) * _CELLS_PER_SLICE, 0), cells) * _PULSE_OFFSETS + 0.5)
                    first, offset = (
                        np.uint64(position // _PULSE_OFFSETS),
                        np.uint64(position % _PULSE_OFFSETS),
                    )
                    signal = np.float32(0)
                    for cell in range(np.uint64(pulse.shape[2])):
                        found = np.float32(1) - missing[i, first + cell] * now
                        signal += found * pulse[offset, 0, cell]
                        missing[i, first + cell] = (np.float32(1) - found * pulse[offset, 1, cell]) * inverse
                    out[volume, order[n], j, i] = signal


@inlined
def change_at(change: np.ndarray, volume: int, k: int, x: float, y: float) -> float:
    """One slice's change at a position given in lines."""
    zero, inside = np.float32(0), np.float32(1.001)
    x = min(max(x, zero), np.float32(change.shape[3]) - inside)
    y = min(max(y, zero), np.float32(change.shape[2]) - inside)
    i, j, one = np.uint32(x), np.uint32(y), np.uint32(1)
    x, y = x - np.float32(i), y - np.float32(j)
    near = change[volume, k, j, i] + x * (change[volume, k, j, i + one] - change[volume, k, j, i])
    far = change[volume, k, j + one, i] + x * (
        change[volume, k, j + one, i + one] - change[volume, k, j + one, i]
    )
    return near + y * (far - near)
