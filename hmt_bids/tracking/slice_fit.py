"""Slices against the signal model: the misfit of a pose, and its Gauss-Newton normal equations.

Every slice has a free gain with a free in-plane gradient. They take up global signal, coil shading and what the
spin model misses, and are eliminated from the equations, never applied to the data.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.compiled import in_threads, inlined, kernel, spans
from hmt_bids.geometry import rotation_matrix
from hmt_bids.images import Series
from hmt_bids.reconstruction.signal_model import SignalModel, nearest, place, spin_factor
from hmt_bids.reconstruction.spin_history import change_at
from hmt_bids.reconstruction.splines import split, tricubic_with_gradient
from hmt_bids.reconstruction.template import KNOTS_PER_SLICE, knot_position

_COLUMNS = 10  # six for the pose, three for the gain, and the residual
_OUTLYING = 4.0  # a pixel this many mean residuals away counts half


@dataclass(frozen=True, eq=False)
class Pixels:
    """The pixels that are read in each slice, the same in every volume."""

    positions: np.ndarray  # (2, n) float32: column and row
    bounds: np.ndarray  # (slices + 1,): slice k owns bounds[k]:bounds[k + 1]

    @classmethod
    def of(cls, mask: np.ndarray) -> "Pixels":
        """From a mask (slices, rows, columns)."""
        _, rows, columns = np.nonzero(mask)
        return cls(np.array([columns, rows], np.float32), np.r_[0, np.cumsum(mask.sum(axis=(1, 2)))])


@dataclass(frozen=True, eq=False)
class SliceFit:
    """For each slice. A step is a small shift, then a small turn about the centre, both in the boldref."""

    curvature: np.ndarray  # (n, 6, 6): JᵀWJ
    slope: np.ndarray  # (n, 6): JᵀWr
    squares: np.ndarray  # (n,): rᵀWr
    weight: np.ndarray  # (n,): the trace of W
    energy: np.ndarray  # (n,): the weighted sum of the squared template
    gain: np.ndarray  # (n,)


def fit_slices(
    series: Series,
    model: SignalModel,
    trust: np.ndarray,
    pixels: Pixels,
    which: np.ndarray,
    placement: np.ndarray,
    centre: np.ndarray,
) -> SliceFit:
    """``which`` (n, 2) lists volumes and slices, ``placement`` (n, 3, 3) says where each is tried."""
    linear = series.affine[:3, :3]
    frame = np.column_stack(
        [linear, series.affine[:3, 3] - centre, np.linalg.inv(linear).T * [1, 1, KNOTS_PER_SLICE]]
    )
    frame = frame.astype(np.float32)
    gram, totals = np.zeros((len(which), _COLUMNS, _COLUMNS)), np.zeros((len(which), 2))

    def fill(span: slice) -> None:
        _accumulate(
            series.data.T, pixels.positions, pixels.bounds, which[span], placement[span], frame,
            model.template.coefficients, trust, model.sensitivity, model.spins.change, model.spins.lines_per_voxel,
            gram[span], totals[span],
        )  # fmt: skip

    in_threads(fill, spans(len(which)))
    gram[~series.usable[which[:, 0], which[:, 1]]] = totals[~series.usable[which[:, 0], which[:, 1]]] = 0
    return SliceFit(
        gram[:, :6, :6],
        gram[:, :6, 9],
        np.maximum(gram[:, 9, 9], 0),
        totals[:, 0],
        gram[:, 6, 6],
        totals[:, 1],
    )


def step_from_pose_change(poses: np.ndarray) -> np.ndarray:
    """(..., 6, 6): the step in the boldref that a small change of each pose's parameters makes."""
    axes = np.stack(
        [
            rotation_matrix(poses[..., 3:] * keep)[..., axis]
            for axis, keep in enumerate(([0, 1, 1], [0, 0, 1], [0, 0, 0]))
        ],
        axis=-1,
    )
    jacobian = np.zeros((*poses.shape, 6))
    jacobian[..., :3, :3] = np.eye(3)
    jacobian[..., 3:, 3:] = axes
    jacobian[..., :3, 3:] = np.cross(poses[..., :3, None], axes, axis=-2)
    return jacobian


@inlined
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    result = np.float32(0)
    for n in range(count):
        result += a[n] * b[n]
    return result


@kernel
def _accumulate(
    data: np.ndarray,
    positions: np.ndarray,
    bounds: np.ndarray,
    which: np.ndarray,
    placement: np.ndarray,
    frame: np.ndarray,
    coefficients: np.ndarray,
    trust: np.ndarray,
    sensitivity: np.ndarray,
    change: np.ndarray,
    lines_per_voxel: float,
    gram: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Each stage is its own loop over a slice's pixels, so that all but the look-ups vectorise."""
    most = 0
    for k in range(len(bounds) - 1):
        most = max(most, bounds[k + 1] - bounds[k])
    columns, work = np.empty((_COLUMNS, most), np.float32), np.empty((8, most), np.float32)
    indices = np.empty((2, most), np.uint32)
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
    gx, gy, gz, expected, residual = columns[0], columns[1], columns[2], columns[6], columns[9]
    knots, rows, width = coefficients.shape
    flat_trust, flat_sensitivity, scale = (
        trust.reshape(-1),
        sensitivity.reshape(-1),
        np.float32(lines_per_voxel),
    )
    one, tiny = np.float32(1), np.float32(1e-20)
    for item in range(len(which)):
        volume, k = which[item, 0], which[item, 1]
        us, vs = positions[0, bounds[k] : bounds[k + 1]], positions[1, bounds[k] : bounds[k + 1]]
        count, image = len(us), data[volume, k]
        (xu, xv, x0), (yu, yv, y0), (zu, zv, z0) = placement[item, 0], placement[item, 1], placement[item, 2]
        for n in range(count):
            x[n] = xu * us[n] + xv * vs[n] + x0
            y[n] = yu * us[n] + yv * vs[n] + y0
            z[n] = zu * us[n] + zv * vs[n] + z0
        for n in range(count):
            i, fx[n] = split(x[n], width)
            j, fy[n] = split(y[n], rows)
            knot, fz[n] = split(knot_position(z[n]), knots)
            corner[n] = (knot * rows + j) * width + i
        for n in range(count):
            voxel[n] = nearest(trust.shape, x[n], y[n], z[n])
        for n in range(count):
            expected[n], gx[n], gy[n], gz[n] = tricubic_with_gradient(
                coefficients, corner[n], fx[n], fy[n], fz[n]
            )
            weight[n], measured[n] = flat_trust[voxel[n]], image[np.uint32(vs[n]), np.uint32(us[n])]
        if len(change):
            for n in range(count):
                spin = change_at(change, volume, k, x[n] * scale, y[n] * scale)
                factor = spin_factor(flat_sensitivity[voxel[n]], spin)
                expected[n] *= factor
                gx[n] *= factor
                gy[n] *= factor
                gz[n] *= factor

        cross = energy = spread = trusted = np.float32(0)
        for n in range(count):
            cross += weight[n] * expected[n] * measured[n]
            energy += weight[n] * expected[n] * expected[n]
            trusted += weight[n]
        if not energy > tiny:
            continue
        gain = min(max(cross / energy, np.float32(0.25)), np.float32(4))
        for n in range(count):
            residual[n] = measured[n] - gain * expected[n]
            spread += weight[n] * abs(residual[n])
        sharpness = one / (
            np.float32(_OUTLYING) * spread / trusted + np.float32(1e-6) * np.sqrt(energy / trusted)
        )
        kept = np.float32(0)
        for n in range(count):
            weight[n] /= one + (residual[n] * sharpness) * (residual[n] * sharpness)
            kept += weight[n]
            weight[n] = np.sqrt(weight[n])
            residual[n] *= weight[n]
            expected[n] *= weight[n]
        middle_u, middle_v = np.float32(image.shape[1] / 2), np.float32(image.shape[0] / 2)
        tilt_u, tilt_v = columns[7], columns[8]
        for n in range(count):
            tilt_u[n], tilt_v[n] = expected[n] * (us[n] - middle_u), expected[n] * (vs[n] - middle_v)
        _to_world(frame[:, :3], frame[0, 3], frame[1, 3], frame[2, 3], x, y, z, count)
        _to_world(frame[:, 4:], np.float32(0), np.float32(0), np.float32(0), gx, gy, gz, count)
        for axis in range(3):
            column = columns[axis]
            for n in range(count):
                column[n] *= gain * weight[n]
        for axis in range(3):
            turn, a, b = columns[3 + axis], (axis + 1) % 3, (axis + 2) % 3
            lever_a, lever_b, along_a, along_b = work[a], work[b], columns[a], columns[b]
            for n in range(count):
                turn[n] = lever_a[n] * along_b[n] - lever_b[n] * along_a[n]

        sums = gram[item]
        for a in range(_COLUMNS):
            for b in range(a + 1):
                sums[a, b] = sums[b, a] = _dot(columns[a], columns[b], count)
        for free in range(8, 5, -1):
            pivot = sums[free, free] * 1.0001 + 1e-12
            for a in range(_COLUMNS):
                for b in range(_COLUMNS):
                    if a != free and b != free:
                        sums[a, b] -= sums[a, free] * sums[free, b] / pivot
        sums[6, 6] = energy * kept / trusted
        totals[item, 0], totals[item, 1] = kept, gain


@inlined
def _to_world(
    m: np.ndarray, x0: float, y0: float, z0: float, x: np.ndarray, y: np.ndarray, z: np.ndarray, count: int
) -> None:
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = m[0], m[1], m[2]
    for n in range(count):
        a, b, c = x[n], y[n], z[n]
        x[n], y[n], z[n] = (
            xx * a + xy * b + xz * c + x0,
            yx * a + yy * b + yz * c + y0,
            zx * a + zy * b + zz * c + z0,
        )
