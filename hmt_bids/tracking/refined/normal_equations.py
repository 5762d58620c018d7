"""One slice's least squares, with its gains eliminated.

A slice has a free gain, and each of its tiles a random gain on top, whose variance is estimated from that slice.
The gains take up whatever changes the signal smoothly (global signal, activation, spin history that the model
misses), so that the pose rests on edges. They are never applied to the data.

The work is done in a table with a column for each pixel, eight pixels at a time.
"""

import numpy as np

from hmt_bids.model.prediction import FACTOR
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import (
    LANES,
    Lanes,
    added,
    doubles,
    floats,
    load,
    magnitude,
    rows_times,
    square_root,
    store,
    total,
    totals,
)
from hmt_bids.tracking.refined.tiles import TILE

#: The table's rows. The first six become the Jacobian; before that, three of them hold the reference's gradient.
GRADIENT, MODEL, DATA, WEIGHT, ROWS = 3, 6, 7, 8, 9

_AREA = TILE * TILE
_ROUNDING = 1e-5  # added to the diagonal, so that float32 sums cannot leave the equations indefinite
_OUTLYING = 4.0  # a pixel this many mean residuals away counts half


@inlined
def _tile_dot(table: np.ndarray, first: int, second: int) -> Lanes:
    """Of two rows over one tile, given where it starts in each. The lanes are still to be added."""
    return load(table, first) * load(table, second) + load(table, first + LANES) * load(table, second + LANES)


@inlined
def _row_of(matrix: np.ndarray, row: int, column: int, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    return x * matrix[row, column] + y * matrix[row, column + 1] + z * matrix[row, column + 2]


@kernel
def normal_equations(
    table: np.ndarray,
    located: np.ndarray,
    count: int,
    frame: np.ndarray,
    derivatives: bool,
    scratch: np.ndarray,
    gram: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill ``gram`` (8, 8), the weighted products of the table's rows, and ``sums`` in ``SliceFit``'s order.

    ``located`` is as ``locate`` left it, and as wide as the table. ``frame`` (3, 7) takes its positions to
    millimetres from the centre, and then gradients likewise.
    """
    stride, tiles = table.shape[1], count // _AREA
    model, data, weight, factor = MODEL * stride, DATA * stride, WEIGHT * stride, FACTOR * stride
    weight_sum = energy_sum = cross_sum = floats(0)
    for n in range(0, count, LANES):
        root = load(table, weight + n)
        expected = load(table, model + n) * load(located, factor + n) * root
        measured = load(table, data + n) * root
        store(table, model + n, expected)
        store(table, data + n, measured)
        weight_sum += root * root
        energy_sum += expected * expected
        cross_sum += expected * measured
    total_weight, energy = total(weight_sum), total(energy_sum)
    if not (energy > 1e-20 and total_weight > 8):
        return
    gain = min(max(total(cross_sum) / energy, 0.25), 4.0)

    # The residual's variance between tiles, against that within them, says how free their gains are.
    squares, between = 1e-10 * energy, 0.0
    for tile in range(tiles):
        at = tile * _AREA
        for n in range(at, at + _AREA, LANES):
            store(table, data + n, load(table, data + n) - load(table, model + n) * gain)
        along = scratch[tile] = total(_tile_dot(table, model + at, data + at))
        scratch[tiles + tile] = total(_tile_dot(table, model + at, model + at)) + 1e-20
        squares += total(_tile_dot(table, data + at, data + at))
        between += along / scratch[tiles + tile] * along
    within = max(squares - between, 0.01 * squares) * _AREA / (_AREA - 1)
    ridge = within / total_weight * energy / max(squares - within, 1e-6 * squares)

    # Cauchy weights, from what the tiles' gains leave.
    spread = kept = floats(0)
    for tile in range(tiles):
        scratch[tile] /= scratch[tiles + tile] + ridge
        for n in range(tile * _AREA, (tile + 1) * _AREA, LANES):
            left = load(table, data + n) - load(table, model + n) * scratch[tile]
            spread += magnitude(left) * load(table, weight + n)
    sharpness = total_weight / (_OUTLYING * total(spread) + 1e-6 * np.sqrt(energy))
    for n in range(0, count, LANES):
        expected, residual = load(table, model + n), load(table, data + n)
        left = (residual - expected * scratch[n // _AREA]) * sharpness
        robust = 1 / square_root(left * left + 1.0)
        root = load(table, weight + n) * robust
        store(table, model + n, expected * robust)
        store(table, data + n, residual * robust)
        store(table, weight + n, root * gain)
        kept += root * root
    sums[0], sums[1], sums[2], sums[3] = total(kept), energy, squares, gain

    for n in range(0, count if derivatives else 0, LANES):
        by = load(table, weight + n) * load(located, factor + n)
        a = load(table, 3 * stride + n) * by
        b = load(table, 4 * stride + n) * by
        c = load(table, 5 * stride + n) * by
        gx = _row_of(frame, 0, 4, a, b, c)
        gy = _row_of(frame, 1, 4, a, b, c)
        gz = _row_of(frame, 2, 4, a, b, c)
        a, b, c = load(located, n), load(located, stride + n), load(located, 2 * stride + n)
        x, y = _row_of(frame, 0, 0, a, b, c) + frame[0, 3], _row_of(frame, 1, 0, a, b, c) + frame[1, 3]
        z = _row_of(frame, 2, 0, a, b, c) + frame[2, 3]
        jacobian = gx, gy, gz, y * gz - z * gy, z * gx - x * gz, x * gy - y * gx
        for row in range(6):
            store(table, row * stride + n, jacobian[row])
    _eliminate_gains(table, tiles, 0 if derivatives else MODEL, ridge, scratch, gram)


@inlined
def _eliminate_gains(
    table: np.ndarray, tiles: int, first: int, ridge: float, scratch: np.ndarray, gram: np.ndarray
) -> None:
    """The tiles' by Woodbury's identity, then the slice's by a Schur complement."""
    stride = table.shape[1]
    for tile in range(tiles):
        at, model = tile * _AREA, MODEL * stride + tile * _AREA
        along = totals(
            added(
                rows_times(table, at, stride, load(table, model)),
                rows_times(table, at + LANES, stride, load(table, model + LANES)),
            )
        )
        store(scratch, LANES * tile, along * (1 / np.sqrt(along[MODEL] + ridge)))
    for a in range(first, DATA + 1):
        products, explained = rows_times(table, 0, stride, load(table, a * stride)), doubles(0)
        for n in range(LANES, tiles * _AREA, LANES):
            products = added(products, rows_times(table, n, stride, load(table, a * stride + n)))
        for at in range(0, LANES * tiles, LANES):
            explained += doubles(load(scratch, at)) * scratch[at + a]
        plain = doubles(totals(products))
        store(gram, LANES * a, plain - explained)
        gram[a, a] += _ROUNDING * plain[a]
    for a in range(first, DATA + 1):
        for b in range(first, DATA + 1):
            if a != MODEL and b != MODEL:
                gram[a, b] -= gram[a, MODEL] * gram[MODEL, b] / gram[MODEL, MODEL]
