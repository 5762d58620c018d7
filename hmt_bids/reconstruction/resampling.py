"""One volume's moved slices, read at any points of the boldref.

Each slice is read once, where it crosses the line along k through a point. A cubic smoothing spline joins those
readings across their gaps and overlaps. It interpolates evenly spaced slices exactly.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hmt_bids.model.planes import in_view, mapped
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import (
    LANES,
    Lanes,
    add_to,
    any_of,
    at_least,
    clip,
    doubles,
    floats,
    gather,
    integers,
    lane_numbers,
    load,
    padded,
    store,
    where,
)
from hmt_bids.numerics.splines import between, bicubic, blend

_REACH = 3.5  # in slices; what lies farther from a point has next to no say in it
_CROWDING = 0.04  # the smoothing weight of slices that coincide, whose difference is noise and not a slope
_LEAST_GAP = 0.02

#: Kernels take eight lines side by side, and keep a record for each reading in order of depth. These are its fields.
#: A line that has fewer readings than its neighbours ends in some that are ``_NOWHERE``.
_DEPTH, _VALUE, _SMOOTHING, _TIME, _LINEAR, _SQUARE, _CUBIC, _TIME_SLOPE, _RECORD = range(0, 9 * LANES, LANES)
_NOWHERE = 1e6
#: The fields of the spline's working records, which are in double precision and as long.
_INVERSE_GAP, _FIRST, _SECOND, _BEND = range(0, 4 * LANES, LANES)


@dataclass(frozen=True, eq=False)
class Lines:
    """Points on lines along k: each line holds ``count`` of them, one slice apart."""

    starts: np.ndarray  # (lines, 3) float32, in boldref voxels; neighbours should be close in depth
    count: int
    #: (count, lines), or empty: how far along the phase-encoding axis each point is displaced in the reference
    static_shift: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))

    @cached_property
    def in_lanes(self) -> tuple[np.ndarray, np.ndarray]:
        return padded(self.starts.T), padded(self.static_shift)


@dataclass(frozen=True, eq=False)
class DynamicShift:
    """Where the volume's own distortion differs from the reference's."""

    axis: int = 1  # of phase encoding
    #: as ``Prediction.shift``, or empty
    pixels: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))


def read_slices(
    planes: np.ndarray,
    crossing: np.ndarray,
    usable: np.ndarray,
    times: np.ndarray,
    lines: Lines,
    dynamic_shift: DynamicShift | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Values (count, lines), and the time at which each was measured.

    ``planes`` are in-plane spline coefficients. The spline minimises ``Σ residual² / smoothing + ∫ curvature²`` over
    the ``usable`` slices, with smoothing only for those that overlap. Values fade to zero where no slice came near.
    """
    (starts, static_shift), dynamic_shift = lines.in_lanes, dynamic_shift or DynamicShift()
    values, when = np.empty((2, lines.count, starts.shape[1]), np.float32)
    order = np.argsort(crossing[:, 2] @ [planes.shape[2] / 2, planes.shape[1] / 2, 1], kind="stable")
    order = order[usable[order]]
    shifts = static_shift, dynamic_shift.pixels, dynamic_shift.axis
    _read_lines(planes, crossing, times, order, starts, *shifts, values, when)
    return values[:, : len(lines.starts)], when[:, : len(lines.starts)]


@kernel
def _read_lines(
    planes: np.ndarray,
    crossing: np.ndarray,
    times: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    static_shift: np.ndarray,
    dynamic_shift: np.ndarray,
    axis: int,
    values: np.ndarray,
    when: np.ndarray,
) -> None:
    (points, lines), (_, rows, columns) = values.shape, dynamic_shift.shape
    records, work = np.zeros((len(order) + 3, _RECORD), np.float32), np.zeros((len(order) + 3, _RECORD))
    for line in range(0, lines, LANES):
        x, y, start = load(starts, line), load(starts, lines + line), load(starts, 2 * lines + line)
        end = 0
        for k in order:
            matrix = crossing[k]
            u, v, depth = mapped(matrix, x, y)
            if len(static_shift):
                point, fraction = between(depth - start, points)
                at = point * lines + integers(lane_numbers())
                static = blend(
                    gather(static_shift, line, at), gather(static_shift, line + lines, at), fraction
                )
                u = u + static * matrix[0, axis]
                v = v + static * matrix[1, axis]
                depth = depth + static * matrix[2, axis]
            near = (start - _REACH < depth) & (depth < start + (points - 1 + _REACH)) & in_view(planes, u, v)
            if not any_of(near):
                continue
            if len(dynamic_shift):
                pixel = integers(clip(v + 0.499, 0, rows - 1)) * columns + integers(
                    clip(u + 0.499, 0, columns - 1)
                )
                shift = gather(dynamic_shift, k * rows * columns, pixel)
                u, v = u - shift * (1 - axis), v - shift * axis
            store(records, end + _DEPTH, where(near, depth, _NOWHERE))
            store(records, end + _VALUE, bicubic(planes, k, u, v))
            store(records, end + _SMOOTHING, floats(0))
            store(records, end + _TIME, floats(times[k]))
            _sort_in(records, end)
            end += _RECORD
        store(records, end + _DEPTH, floats(_NOWHERE))
        store(records, end + _RECORD + _DEPTH, floats(_NOWHERE))
        _keep_apart(records, end)
        _smoothing_spline(records, end, work)
        last = _as_polynomials(records, end, work, times[len(times) // 2])
        _evaluate(records, end, start, last, line, values, when)


@inlined
def _sort_in(records: np.ndarray, new: int) -> None:
    """One step of an insertion sort, which has little to do unless slices cross."""
    for at in range(new, 0, -_RECORD):
        swapped = load(records, at + _DEPTH) < load(records, at - _RECORD + _DEPTH)
        if not any_of(swapped):
            break
        for own in range(at + _DEPTH, at + _TIME + LANES, LANES):
            earlier, later = load(records, own - _RECORD), load(records, own)
            store(records, own - _RECORD, where(swapped, later, earlier))
            store(records, own, where(swapped, earlier, later))


@inlined
def _exists(records: np.ndarray, at: int) -> Lanes:
    return load(records, at + _DEPTH) < _NOWHERE


@inlined
def _keep_apart(records: np.ndarray, end: int) -> None:
    for at in range(_RECORD, end, _RECORD):
        before = load(records, at - _RECORD + _DEPTH)
        depth = at_least(load(records, at + _DEPTH), before + _LEAST_GAP)
        overlap = at_least(1 - (depth - before), 0)
        store(records, at + _DEPTH, depth)
        add_to(records, at - _RECORD + _SMOOTHING, overlap * overlap * _CROWDING)
        add_to(records, at + _SMOOTHING, overlap * overlap * _CROWDING)


@inlined
def _field(records: np.ndarray, at: int) -> Lanes:
    return doubles(load(records, at))


@inlined
def _gap(records: np.ndarray, at: int) -> Lanes:
    return _field(records, at + _RECORD + _DEPTH) - _field(records, at + _DEPTH)


@inlined
def _smoothing_spline(records: np.ndarray, end: int, work: np.ndarray) -> None:
    """Reinsch's algorithm. The values become the spline's, and ``work`` gets its second derivatives."""
    zero = doubles(0)
    for at in range(0, end + _RECORD, _RECORD):
        store(work, at + _INVERSE_GAP, where(_exists(records, at + _RECORD), 1 / _gap(records, at), 0))
    # The pentadiagonal system is factored as it is built; names end in how many rows back they lie.
    pivot1 = pivot2 = first1 = second1 = second2 = right1 = right2 = zero
    for at in range(_RECORD, end, _RECORD):
        before, after = at - _RECORD, at + _RECORD
        a = load(work, before + _INVERSE_GAP)
        c = load(work, at + _INVERSE_GAP)
        e = load(work, after + _INVERSE_GAP)
        b, own, ahead = (
            zero - a - c,
            _field(records, at + _SMOOTHING),
            _field(records, after + _SMOOTHING) * c,
        )
        pivot = (_gap(records, before) + _gap(records, at)) * (1 / 3)
        pivot += _field(records, before + _SMOOTHING) * a * a + own * b * b + ahead * c
        pivot = pivot - second2 * second2 * pivot2 - first1 * pivot1 * first1
        beside = _gap(records, at) * (1 / 6) + c * own * b - ahead * (c + e)
        right = a * _field(records, before + _VALUE) + b * _field(records, at + _VALUE)
        right += c * _field(records, after + _VALUE) - first1 * right1 - second2 * right2
        inverse = where(_exists(records, after), 1 / pivot, 0)
        first, second = (beside - first1 * second1 * pivot1) * inverse, ahead * e * inverse
        store(work, at + _FIRST, first)
        store(work, at + _SECOND, second)
        store(work, at + _BEND, right * inverse)
        pivot2, pivot1, first1, second2, second1 = pivot1, pivot, first, second1, second
        right2, right1 = right1, right
    bend1 = bend2 = zero
    store(work, end + _BEND, zero)
    for at in range(end - _RECORD, 0, -_RECORD):
        bend = load(work, at + _BEND) - load(work, at + _SECOND) * bend2 - load(work, at + _FIRST) * bend1
        store(work, at + _BEND, bend)
        bend1, bend2 = bend, bend1
    left = zero
    for at in range(0, end, _RECORD):
        third = (load(work, at + _RECORD + _BEND) - load(work, at + _BEND)) * load(work, at + _INVERSE_GAP)
        add_to(records, at + _VALUE, floats(_field(records, at + _SMOOTHING) * (left - third)))
        left = third


@inlined
def _as_polynomials(records: np.ndarray, end: int, work: np.ndarray, usual_time: float) -> Lanes:
    """In the distance from each reading. Past a line's last they are constant. Returns that reading's depth."""
    last, value, time = floats(0), floats(0), floats(usual_time)
    for at in range(0, max(end, _RECORD), _RECORD):
        exists, after = _exists(records, at), at + _RECORD
        last = where(exists, load(records, at + _DEPTH), last)
        value = where(exists, load(records, at + _VALUE), value)
        time = where(exists, load(records, at + _TIME), time)
        inverse = floats(load(work, at + _INVERSE_GAP))
        bend, next_bend = floats(load(work, at + _BEND)), floats(load(work, after + _BEND))
        gap = where(_exists(records, after), load(records, after + _DEPTH) - last, 0)
        slope = (load(records, after + _VALUE) - value) * inverse
        store(records, at + _VALUE, value)
        store(records, at + _LINEAR, slope - gap * (bend * (1 / 3) + next_bend * (1 / 6)))
        store(records, at + _SQUARE, bend * 0.5)
        store(records, at + _CUBIC, (next_bend - bend) * inverse * (1 / 6))
        store(records, at + _TIME, time)
        store(records, at + _TIME_SLOPE, (load(records, after + _TIME) - time) * inverse)
    return last


@inlined
def _polynomial(records: np.ndarray, at: int, z: Lanes) -> tuple[Lanes, Lanes]:
    """The value and the time."""
    d = at_least(z - load(records, at + _DEPTH), 0)
    curve = load(records, at + _LINEAR) + d * (load(records, at + _SQUARE) + d * load(records, at + _CUBIC))
    return load(records, at + _VALUE) + d * curve, load(records, at + _TIME) + d * load(
        records, at + _TIME_SLOPE
    )


@inlined
def _evaluate(
    records: np.ndarray, end: int, start: Lanes, last: Lanes, line: int, values: np.ndarray, when: np.ndarray
) -> None:
    first, lowest = load(records, _DEPTH), 0
    for point in range(len(values)):
        z = start + point
        while lowest + _RECORD < end and not any_of(
            _exists(records, lowest + _RECORD) & (z < load(records, lowest + _RECORD + _DEPTH))
        ):
            lowest += _RECORD
        value, time = _polynomial(records, lowest, z)
        for at in range(lowest + _RECORD, end, _RECORD):
            reached = load(records, at + _DEPTH) <= z
            if not any_of(reached):
                break
            later_value, later_time = _polynomial(records, at, z)
            value, time = where(reached, later_value, value), where(reached, later_time, time)
        fade = clip((_REACH - at_least(first - z, z - last)) * 0.5, 0, 1)
        store(values, point * values.shape[1] + line, value * fade)
        store(when, point * values.shape[1] + line, time)
