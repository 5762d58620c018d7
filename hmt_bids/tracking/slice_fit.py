"""Slices against the signal model: how well a pose fits, and its Gauss-Newton normal equations.

Pixels are read in tiles of 4×4. A slice has a free gain, and each of its tiles a random gain on top, whose variance
is estimated from that slice. The gains take up whatever changes the signal smoothly (global signal, coil shading,
activation, spin history that the model misses), so that the pose rests on edges. They are eliminated from the
equations and never applied to the data.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.compiled import in_threads, inlined, kernel, spans
from hmt_bids.images import Series
from hmt_bids.reconstruction.signal_model import SignalModel, nearest, spin_effect
from hmt_bids.reconstruction.spin_history import spins_at
from hmt_bids.reconstruction.splines import split, tricubic_with_gradient
from hmt_bids.reconstruction.template import KNOTS_PER_SLICE, knot_position
from hmt_bids.tracking.tiles import TILE, Tiles

_AREA = TILE * TILE
_OUTLYING = 4.0  # a pixel this many mean residuals away counts half


@dataclass(frozen=True, eq=False)
class SliceFit:
    """For each slice. A step is a small shift, then a small turn about the centre, both in the boldref."""

    curvature: np.ndarray  # (..., 6, 6): JᵀWJ
    slope: np.ndarray  # (..., 6): JᵀWr
    squares: np.ndarray  # rᵀWr, which leaves out what the tiles' gains explain
    weight: np.ndarray  # the sum of the pixels' weights
    energy: np.ndarray  # the weighted sum of the squared model
    misfit: np.ndarray  # the weighted sum of the squared residuals, with only the slice's gain
    gain: np.ndarray


def fit_slices(
    series: Series,
    model: SignalModel,
    trust: np.ndarray,
    tiles: Tiles,
    volumes: np.ndarray,
    slices: np.ndarray,
    placement: np.ndarray,
    centre: np.ndarray,
    derivatives: bool = True,
) -> SliceFit:
    """Try each of ``placement`` (..., 3, 3) for the slice that ``volumes`` and ``slices`` broadcast to."""
    shape = placement.shape[:-2]
    which = np.stack([np.broadcast_to(index, shape).ravel() for index in (volumes, slices)], axis=1)
    placement = placement.reshape(-1, 3, 3)
    linear = series.affine[:3, :3]
    gradient = np.linalg.inv(linear).T * [1, 1, KNOTS_PER_SLICE]
    frame = np.ascontiguousarray(
        np.column_stack([linear, series.affine[:3, 3] - centre, gradient]), np.float32
    )
    gram, totals = np.zeros((len(which), 8, 8)), np.zeros((len(which), 4))

    def fill(span: slice) -> None:
        _accumulate(
            series.data.T, series.usable, tiles.positions, tiles.bounds, which[span], placement[span], frame,
            model.template.coefficients, trust, model.sensitivity, model.spins.maps, model.spins.lines_per_voxel,
            model.shading.on_slices, derivatives, gram[span], totals[span],
        )  # fmt: skip

    in_threads(fill, spans(len(which), per_thread=1 if len(which) < 1000 else 4))
    gram = gram.reshape(*shape, 8, 8)
    return SliceFit(
        gram[..., :6, :6], gram[..., :6, 7], np.maximum(gram[..., 7, 7], 0), *totals.T.reshape(4, *shape)
    )


@inlined
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    result = np.float32(0)
    for n in range(count):
        result += a[n] * b[n]
    return result


@inlined
def _tile_dots(a: np.ndarray, b: np.ndarray, tiles: int, out: np.ndarray) -> None:
    for tile in range(tiles):
        out[tile] = 0
    for pixel in range(_AREA):
        left, right = a[pixel * tiles :], b[pixel * tiles :]
        for tile in range(tiles):
            out[tile] += left[tile] * right[tile]


@inlined
def _take_out(column: np.ndarray, model: np.ndarray, share: np.ndarray, tiles: int, work: np.ndarray) -> None:
    """Subtract from each tile its ``share`` of its dot product with the model, times the model."""
    _tile_dots(column, model, tiles, work)
    for tile in range(tiles):
        work[tile] *= share[tile]
    for pixel in range(_AREA):
        left, right = column[pixel * tiles :], model[pixel * tiles :]
        for tile in range(tiles):
            left[tile] -= work[tile] * right[tile]


@inlined
def _apply(
    m: np.ndarray, x0: float, y0: float, z0: float, x: np.ndarray, y: np.ndarray, z: np.ndarray, count: int
) -> None:
    xx, xy, xz, yx, yy, yz, zx, zy, zz = (
        m[0, 0],
        m[0, 1],
        m[0, 2],
        m[1, 0],
        m[1, 1],
        m[1, 2],
        m[2, 0],
        m[2, 1],
        m[2, 2],
    )
    for n in range(count):
        a, b, c = x[n], y[n], z[n]
        x[n], y[n], z[n] = (
            xx * a + xy * b + xz * c + x0,
            yx * a + yy * b + yz * c + y0,
            zx * a + zy * b + zz * c + z0,
        )


@kernel
def _accumulate(
    data: np.ndarray,
    usable: np.ndarray,
    positions: np.ndarray,
    bounds: np.ndarray,
    which: np.ndarray,
    placement: np.ndarray,
    frame: np.ndarray,
    coefficients: np.ndarray,
    trust: np.ndarray,
    sensitivity: np.ndarray,
    spins: np.ndarray,
    lines_per_voxel: float,
    shading: np.ndarray,
    derivatives: bool,
    gram: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Each stage is its own loop over a slice's pixels, so that all but the look-ups vectorise."""
    most = 0
    for k in range(len(bounds) - 1):
        most = max(most, bounds[k + 1] - bounds[k])
    columns, work = np.empty((8, most + 8), np.float32), np.empty((9, most + 8), np.float32)
    factor = work[8]
    indices = np.empty((2, most + 8), np.uint32)
    x, y, z, fx, fy, fz, weight, measured = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
        work[7],
    )
    corner, voxel = indices[0], indices[1]
    gx, gy, gz, expected, residual = columns[0], columns[1], columns[2], columns[6], columns[7]
    knots, rows, width = coefficients.shape
    flat_trust, flat_sensitivity, scale = (
        trust.reshape(-1),
        sensitivity.reshape(-1),
        np.float32(lines_per_voxel),
    )
    zero, one = np.float32(0), np.float32(1)
    for item in range(len(which)):
        volume, k = which[item, 0], which[item, 1]
        if not usable[volume, k]:
            continue
        us, vs = positions[0, bounds[k] : bounds[k + 1]], positions[1, bounds[k] : bounds[k + 1]]
        count, image = len(us), data[volume, k]
        xu, xv, x0 = placement[item, 0, 0], placement[item, 0, 1], placement[item, 0, 2]
        yu, yv, y0 = placement[item, 1, 0], placement[item, 1, 1], placement[item, 1, 2]
        zu, zv, z0 = placement[item, 2, 0], placement[item, 2, 1], placement[item, 2, 2]
        for n in range(count):
            x[n] = xu * us[n] + xv * vs[n] + x0
            y[n] = yu * us[n] + yv * vs[n] + y0
            z[n] = zu * us[n] + zv * vs[n] + z0
        for n in range(count):
            voxel[n] = nearest(trust.shape, x[n], y[n], z[n])
        for n in range(count):
            row, column = np.uint32(vs[n]), np.uint32(us[n])
            weight[n], measured[n], factor[n] = (
                flat_trust[voxel[n]],
                image[row, column],
                shading[k, row, column],
            )
        if len(spins):
            for n in range(count):
                change, shift = spins_at(spins, volume, k, x[n] * scale, y[n] * scale)
                change, shift = spin_effect(flat_sensitivity[voxel[n]], change, shift)
                factor[n] *= change
                z[n] += shift
        for n in range(count):
            i, fx[n] = split(x[n], width)
            j, fy[n] = split(y[n], rows)
            knot, fz[n] = split(knot_position(z[n]), knots)
            corner[n] = (knot * rows + j) * width + i
        for n in range(count):
            expected[n], gx[n], gy[n], gz[n] = tricubic_with_gradient(
                coefficients, corner[n], fx[n], fy[n], fz[n]
            )

        # From here on every column is multiplied by the root of its pixel's weight.
        trusted = _dot(weight, weight, count)
        for n in range(count):
            expected[n] *= weight[n] * factor[n]
            measured[n] *= weight[n]
        energy = _dot(expected, expected, count)
        if not (energy > 1e-20 and trusted > 8):
            continue
        gain = min(max(_dot(expected, measured, count) / energy, np.float32(0.25)), np.float32(4))
        for n in range(count):
            residual[n] = measured[n] - gain * expected[n]
        misfit = _dot(residual, residual, count) + np.float32(1e-10) * energy
        totals[item, 1], totals[item, 2], totals[item, 3] = energy, misfit, gain

        tiles, tile_energy, share, scratch = count // _AREA, fx, fy, fz
        _tile_dots(expected, expected, tiles, tile_energy)
        _tile_dots(expected, residual, tiles, scratch)
        between = zero
        for tile in range(tiles):
            between += scratch[tile] * scratch[tile] / (tile_energy[tile] + np.float32(1e-20))
        noise = max(misfit - between, np.float32(0.01) * misfit) * np.float32(_AREA / (_AREA - 1))
        ridge = noise / trusted * energy / max(misfit - noise, np.float32(1e-6) * misfit)
        for tile in range(tiles):
            share[tile] = one / (tile_energy[tile] + ridge)
        for n in range(count):
            measured[n] = residual[n]
        _take_out(measured, expected, share, tiles, scratch)
        spread = zero
        for n in range(count):
            spread += abs(measured[n]) * weight[n]
        sharpness = trusted / (np.float32(_OUTLYING) * spread + np.float32(1e-20))
        for n in range(count):
            robust = one / np.sqrt(one + (measured[n] * sharpness) * (measured[n] * sharpness))
            weight[n] *= robust
            residual[n] *= robust
            expected[n] *= robust
        totals[item, 0] = _dot(weight, weight, count)

        first = 0 if derivatives else 6
        if derivatives:
            _apply(frame[:, :3], frame[0, 3], frame[1, 3], frame[2, 3], x, y, z, count)
            _apply(frame[:, 4:], zero, zero, zero, gx, gy, gz, count)
            for axis in range(3):
                along = columns[axis]
                for n in range(count):
                    along[n] *= gain * weight[n] * factor[n]
            for axis in range(3):
                turn, a, b = columns[3 + axis], (axis + 1) % 3, (axis + 2) % 3
                lever_a, lever_b, along_a, along_b = work[a], work[b], columns[a], columns[b]
                for n in range(count):
                    turn[n] = lever_a[n] * along_b[n] - lever_b[n] * along_a[n]

        # The tiles' gains are eliminated by Woodbury's identity, then the slice's by a Schur complement.
        _tile_dots(expected, expected, tiles, tile_energy)
        for tile in range(tiles):
            share[tile] = one / np.sqrt(tile_energy[tile] + ridge)
        sums = gram[item]
        for a in range(first, 8):
            along = scratch[a * tiles :]
            _tile_dots(columns[a], expected, tiles, along)
            for tile in range(tiles):
                along[tile] *= share[tile]
            for b in range(first, a + 1):
                sums[a, b] = sums[b, a] = _dot(columns[a], columns[b], count) - _dot(
                    along, scratch[b * tiles :], tiles
                )
        pivot = sums[6, 6] + 1e-5 * energy
        for a in range(first, 8):
            for b in range(first, 8):
                if a != 6 and b != 6:
                    sums[a, b] -= sums[a, 6] * sums[6, b] / pivot
