"""One slice's least squares, with its gains eliminated.

A slice has a free gain, and each of its tiles a random gain on top, whose variance is estimated from that slice.
The gains take up whatever changes the signal smoothly (global signal, activation, spin history that the model
misses), so that the pose rests on edges. They are never applied to the data.

The work is done in a table with a column for each pixel, four pixels at a time.
"""

from typing import Any

import numpy as np

from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import inverse_root, load, magnitude, quad, store, total
from hmt_bids.tracking.refined.tiles import TILE

#: The table's rows. Rows 0-2 are the position and 3-5 the model's gradient, in voxels; they become the Jacobian.
MODEL, DATA, WEIGHT, ROWS = 6, 7, 8, 9

_AREA = TILE * TILE
_ROUNDING = 1e-5  # added to the diagonal, so that float32 sums cannot leave the equations indefinite
_OUTLYING = 4.0  # a pixel this many mean residuals away counts half


@inlined
def _tile_dot(table: np.ndarray, first: int, second: int) -> Any:
    """Of two rows over one tile, given where it starts in each. The lanes are still to be added."""
    near = load(table, first) * load(table, second) + load(table, first + 4) * load(table, second + 4)
    return (
        near
        + load(table, first + 8) * load(table, second + 8)
        + load(table, first + 12) * load(table, second + 12)
    )


@inlined
def _row_of(matrix: np.ndarray, row: int, column: int, x: Any, y: Any, z: Any) -> Any:
    return x * matrix[row, column] + y * matrix[row, column + 1] + z * matrix[row, column + 2]


@kernel
def normal_equations(
    table: np.ndarray,
    count: int,
    frame: np.ndarray,
    derivatives: bool,
    scratch: np.ndarray,
    gram: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Fill ``gram`` (8, 8), the weighted products of the table's rows, and ``totals`` in ``SliceFit``'s order.

    ``frame`` (3, 7) takes voxels to millimetres from the centre, and then gradients likewise.
    """
    stride, tiles = table.shape[1], count // _AREA
    model, data, weight = MODEL * stride, DATA * stride, WEIGHT * stride
    weight_sum = energy_sum = cross_sum = quad(0, 0, 0, 0)
    for n in range(0, count, 4):
        root = load(table, weight + n)
        expected, measured = load(table, model + n) * root, load(table, data + n) * root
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
        for n in range(at, at + _AREA, 4):
            store(table, data + n, load(table, data + n) - load(table, model + n) * gain)
        along = scratch[tile] = total(_tile_dot(table, model + at, data + at))
        scratch[tiles + tile] = total(_tile_dot(table, model + at, model + at)) + 1e-20
        squares += total(_tile_dot(table, data + at, data + at))
        between += along / scratch[tiles + tile] * along
    within = max(squares - between, 0.01 * squares) * _AREA / (_AREA - 1)
    ridge = within / total_weight * energy / max(squares - within, 1e-6 * squares)

    # Cauchy weights, from what the tiles' gains leave.
    spread = kept = quad(0, 0, 0, 0)
    for tile in range(tiles):
        scratch[tile] /= scratch[tiles + tile] + ridge
        for n in range(tile * _AREA, (tile + 1) * _AREA, 4):
            left = load(table, data + n) - load(table, model + n) * scratch[tile]
            spread += magnitude(left) * load(table, weight + n)
    sharpness = total_weight / (_OUTLYING * total(spread) + 1e-6 * np.sqrt(energy))
    for n in range(0, count, 4):
        expected, residual = load(table, model + n), load(table, data + n)
        left = (residual - expected * scratch[n // _AREA]) * sharpness
        robust = inverse_root(left * left + 1.0)
        root = load(table, weight + n) * robust
        store(table, model + n, expected * robust)
        store(table, data + n, residual * robust)
        store(table, weight + n, root * gain)
        kept += root * root
    totals[0], totals[1], totals[2], totals[3] = total(kept), energy, squares, gain

    for n in range(0, count if derivatives else 0, 4):
        by = load(table, weight + n)
        a, b, c = (
            load(table, 3 * stride + n) * by,
            load(table, 4 * stride + n) * by,
            load(table, 5 * stride + n) * by,
        )
        gx, gy, gz = (
            _row_of(frame, 0, 4, a, b, c),
            _row_of(frame, 1, 4, a, b, c),
            _row_of(frame, 2, 4, a, b, c),
        )
        a, b, c = load(table, n), load(table, stride + n), load(table, 2 * stride + n)
        x, y = _row_of(frame, 0, 0, a, b, c) + frame[0, 3], _row_of(frame, 1, 0, a, b, c) + frame[1, 3]
        z = _row_of(frame, 2, 0, a, b, c) + frame[2, 3]
        for row, value in enumerate((gx, gy, gz, y * gz - z * gy, z * gx - x * gz, x * gy - y * gx)):
            store(table, row * stride + n, value)
    _eliminate_gains(table, tiles, 0 if derivatives else MODEL, ridge, scratch, gram)


@inlined
def _eliminate_gains(
    table: np.ndarray,
    tiles: int,
    first: int,
    ridge: float,
    scratch: np.ndarray,
    gram: np.ndarray,
) -> None:
    """The tiles' by Woodbury's identity, then the slice's by a Schur complement."""
    stride = table.shape[1]
    for tile in range(tiles):
        model = MODEL * stride + tile * _AREA
        share = 1 / np.sqrt(total(_tile_dot(table, model, model)) + ridge)
        for row in range(first, DATA + 1):
            scratch[8 * tile + row] = share * total(_tile_dot(table, row * stride + tile * _AREA, model))
    for a in range(first, DATA + 1):
        for b in range(first, a + 1):
            products, explained = quad(0, 0, 0, 0), 0.0
            for tile in range(tiles):
                products += _tile_dot(table, a * stride + tile * _AREA, b * stride + tile * _AREA)
                explained += scratch[np.uint64(8 * tile + a)] * scratch[np.uint64(8 * tile + b)]
            gram[a, b] = gram[b, a] = total(products) * (1 + _ROUNDING * (a == b)) - explained
    for a in range(first, DATA + 1):
        for b in range(first, DATA + 1):
            if a != MODEL and b != MODEL:
                gram[a, b] -= gram[a, MODEL] * gram[MODEL, b] / gram[MODEL, MODEL]
