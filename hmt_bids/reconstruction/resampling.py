"""One volume's moved slices, read at any points of the boldref.

Each slice is read once, where it crosses the line along k through a point. A cubic smoothing spline joins those
readings across their gaps and overlaps. With no softness and evenly spaced slices it interpolates them exactly.
"""

from dataclasses import dataclass, field

import numpy as np

from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.splines import bicubic

_REACH = 3.5  # in slices; what lies farther from a point has next to no say in it
_CROWDING = 0.04  # the softness of slices that coincide, whose difference is noise and not a slope
_LEAST_GAP = 0.02


@dataclass(frozen=True, eq=False)
class Lines:
    """Points on lines along k: each line holds ``count`` of them, one slice apart."""

    starts: np.ndarray  # (lines, 3) float32, in boldref voxels
    count: int
    #: (lines, count), or empty: how far along the phase-encoding axis each point is displaced in the reference
    bends: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))


@dataclass(frozen=True, eq=False)
class Shifts:
    """Where the volume's own distortion differs from the reference's."""

    axis: int = 1  # of phase encoding
    pixels: np.ndarray = field(
        default_factory=lambda: np.zeros((0, 0, 0), np.float32)
    )  # as ``Prediction.shift``


def read_slices(
    planes: np.ndarray,
    crossing: np.ndarray,
    softness: np.ndarray,
    times: np.ndarray,
    lines: Lines,
    shifts: Shifts | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Values (count, lines), and the time at which each was measured.

    ``planes`` are in-plane spline coefficients. The spline minimises ``Σ residual² / softness + ∫ curvature²``,
    and a slice of infinite softness is left out. Values fade to zero where no slice came near.
    """
    values, when = np.empty((2, len(lines.starts), lines.count), np.float32)
    order = np.flatnonzero(np.isfinite(softness))
    shifts = shifts or Shifts()
    _read_lines(
        planes,
        crossing,
        softness,
        times,
        order,
        lines.starts,
        lines.bends,
        shifts.pixels,
        shifts.axis,
        values,
        when,
    )
    return values.T, when.T


@inlined
def smoothing_spline(
    count: int, depth: np.ndarray, value: np.ndarray, soft: np.ndarray, work: np.ndarray
) -> None:
    """Reinsch's algorithm. ``value`` becomes the spline's, and ``work[0]`` its second derivative."""
    bend, inverse_gap, first, second = work[0], work[1], work[2], work[3]
    for n in range(count - 1):
        inverse_gap[n] = 1 / (depth[n + 1] - depth[n])
    inverse_gap[count - 1] = inverse_gap[count] = soft[count] = 0.0
    # The pentadiagonal system is factored as it is built; names end in how many rows back they lie.
    pivot1 = pivot2 = first1 = second1 = second2 = right1 = right2 = 0.0
    for n in range(1, count - 1):
        a, c, e = inverse_gap[n - 1], inverse_gap[n], inverse_gap[n + 1]
        b = -a - c
        pivot = (
            (depth[n + 1] - depth[n - 1]) / 3 + soft[n - 1] * a * a + soft[n] * b * b + soft[n + 1] * c * c
        )
        pivot -= first1 * first1 * pivot1 + second2 * second2 * pivot2
        beside = (depth[n + 1] - depth[n]) / 6 + c * (soft[n] * b - soft[n + 1] * (c + e))
        right = a * value[n - 1] + b * value[n] + c * value[n + 1] - first1 * right1 - second2 * right2
        inverse = 1 / pivot
        first[n], second[n] = (beside - first1 * second1 * pivot1) * inverse, soft[n + 1] * c * e * inverse
        bend[n] = right * inverse
        pivot2, pivot1, first1, second2, second1 = pivot1, pivot, first[n], second1, second[n]
        right2, right1 = right1, right
    bend[0] = bend[count - 1] = bend[count] = 0.0
    for n in range(count - 2, 0, -1):
        bend[n] -= first[n] * bend[n + 1] + second[n] * bend[n + 2]
    before = 0.0
    for n in range(count):
        after = (bend[n + 1] - bend[n]) * inverse_gap[n]
        value[n] -= soft[n] * (after - before)
        before = after


@inlined
def _bend_at(bends: np.ndarray, line: int, point: float) -> float:
    last = bends.shape[1] - 1
    held = min(max(point, 0.0), last)
    n = int(held)
    return bends[line, n] + (held - n) * (bends[line, min(n + 1, last)] - bends[line, n])


@kernel
def _read_lines(
    planes: np.ndarray,
    crossing: np.ndarray,
    softness: np.ndarray,
    times: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    bends: np.ndarray,
    shifts: np.ndarray,
    axis: int,
    values: np.ndarray,
    when: np.ndarray,
) -> None:
    last_row, last_column = planes.shape[1] - 4.5, planes.shape[2] - 4.5
    order = order.copy()
    size = len(order) + 2
    depth, value, soft, time, work = (
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.zeros((4, size)),
    )
    depths, bent = np.zeros(len(planes)), np.zeros(len(planes), np.float32)
    along_x, along_y = np.float32(axis == 0), np.float32(axis == 1)
    for line in range(len(starts)):
        x, y, start = starts[line, 0], starts[line, 1], starts[line, 2]
        # Neighbouring lines meet the slices in nearly the same order, so an insertion sort has little to do.
        for n in range(len(order)):
            k, place = order[n], n
            depths[k] = crossing[k, 2, 0] * x + crossing[k, 2, 1] * y + crossing[k, 2, 2]
            if len(bends):
                bent[k] = _bend_at(bends, line, depths[k] - start)
                depths[k] += crossing[k, 2, axis] * bent[k]
            while place > 0 and depths[order[place - 1]] > depths[k]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = k
        count = 0
        for k in order:
            if start - _REACH < depths[k] < start + values.shape[1] - 1 + _REACH:
                u = (
                    crossing[k, 0, 0] * x
                    + crossing[k, 0, 1] * y
                    + crossing[k, 0, 2]
                    + crossing[k, 0, axis] * bent[k]
                )
                v = (
                    crossing[k, 1, 0] * x
                    + crossing[k, 1, 1] * y
                    + crossing[k, 1, 2]
                    + crossing[k, 1, axis] * bent[k]
                )
                if -0.5 <= u <= last_column and -0.5 <= v <= last_row:
                    if len(shifts):
                        shift = shifts[k, np.int32(v + 0.499), np.int32(u + 0.499)]
                        u, v = u - along_x * shift, v - along_y * shift
                    depth[count], value[count] = depths[k], bicubic(planes, k, u, v)
                    soft[count], time[count] = softness[k], times[k]
                    count += 1
        if count == 0:
            values[line, :], when[line, :] = 0.0, times[len(times) // 2]
            continue
        for n in range(1, count):
            depth[n] = max(depth[n], depth[n - 1] + _LEAST_GAP)
            crowding = _CROWDING * max(1 - (depth[n] - depth[n - 1]), 0.0) ** 2
            soft[n - 1] += crowding
            soft[n] += crowding
        smoothing_spline(count, depth, value, soft, work)
        n = 0
        for point in range(values.shape[1]):
            z = start + point
            while n < count - 2 and depth[n + 1] < z:
                n += 1
            if z <= depth[0] or z >= depth[count - 1]:
                end = 0 if z <= depth[0] else count - 1
                fade = min(max((_REACH - abs(z - depth[end])) / 2, 0.0), 1.0)
                values[line, point], when[line, point] = value[end] * fade, time[end]
            else:
                gap, t = depth[n + 1] - depth[n], (z - depth[n]) * work[1, n]
                curve = t * (1 - t) * gap * gap / 6 * ((2 - t) * work[0, n] + (1 + t) * work[0, n + 1])
                values[line, point] = value[n] + t * (value[n + 1] - value[n]) - curve
                when[line, point] = time[n] + t * (time[n + 1] - time[n])
