"""Mutual information (eq. 2) between scattered samples of one image and another image, under many matrices."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.images import Volume
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.threads import in_threads, spans

_BLOCK = 256
_SAMPLES_WORTH_A_THREAD = 100_000


def unit_range(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """``low`` to ``high`` mapped onto [0, 1), and the rest clipped."""
    return np.clip((values - low) / max(high - low, 1e-12), 0.0, 0.9999).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Target:
    """The image that is interpolated. Beyond its grid it keeps the value at its edge."""

    levels: np.ndarray  # (k, j, i) float32 in [0, 1)
    voxel_from_world: np.ndarray

    @classmethod
    def of(cls, volume: Volume, low: float, high: float) -> "Target":
        """Intensities from ``low`` to ``high`` span the histogram."""
        levels = np.ascontiguousarray(unit_range(volume.data, low, high).T)
        return cls(levels, np.linalg.inv(volume.affine))


@dataclass(frozen=True, eq=False)
class Samples:
    """Pixels of the other image."""

    points: np.ndarray  # (3, n) float32, in its world
    levels: np.ndarray  # (n,) float32 in [0, 1)

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray, low: float, high: float) -> "Samples":
        """From points (n, 3). Intensities from ``low`` to ``high`` span the histogram."""
        return cls(np.ascontiguousarray(points.T, dtype=np.float32), unit_range(values, low, high))


def similarity(
    target: Target,
    samples: Samples,
    target_from_samples: np.ndarray,
    bins: int = 32,
    measure: str = "mi",
) -> np.ndarray:
    """``mi`` in nats, or ``nmi``, which is (H(X) + H(Y)) / H(X, Y), under each world matrix (m, 4, 4).

    The target is interpolated linearly and shared between its two nearest bins, so that the result is
    continuous in the matrix. Large batches run in threads.
    """
    voxel_from_samples = (target.voxel_from_world @ target_from_samples).astype(np.float32)
    count = len(voxel_from_samples)
    entropies = np.empty((count, 2))

    def fill(span: slice) -> None:
        _entropies(
            target.levels, samples.points, samples.levels, voxel_from_samples[span], bins, entropies[span]
        )

    large = count * len(samples.levels) > _SAMPLES_WORTH_A_THREAD
    in_threads(fill, spans(count, per_thread=1) if large else [slice(None)])
    marginal, joint = entropies.T
    return {"mi": marginal - joint, "nmi": marginal / np.maximum(joint, 1e-12)}[measure]


@kernel
def _entropies(
    image: np.ndarray,
    points: np.ndarray,
    levels: np.ndarray,
    matrices: np.ndarray,
    bins: int,
    out: np.ndarray,
) -> None:
    """``out[m]`` is the sum of the two marginal entropies, and the joint entropy."""
    nz, ny, nx = image.shape
    flat = image.reshape(-1)
    zero, one, inside = np.float32(0), np.float32(1), np.float32(1.001)
    last_x, last_y, last_z = np.float32(nx) - inside, np.float32(ny) - inside, np.float32(nz) - inside
    right, row, plane = np.uint64(1), np.uint64(nx), np.uint64(nx * ny)
    histogram = np.empty(bins * bins, np.float32)
    corner = np.empty(_BLOCK, np.uint32)
    fractions = np.empty((3, _BLOCK), np.float32)
    fx, fy, fz = fractions[0], fractions[1], fractions[2]
    first_cell = np.empty(len(levels), np.uint32)
    for n in range(len(levels)):
        first_cell[n] = np.int32(levels[n] * np.float32(bins)) * bins
    for m in range(len(matrices)):
        xx, xy, xz, x0 = matrices[m, 0]
        yx, yy, yz, y0 = matrices[m, 1]
        zx, zy, zz, z0 = matrices[m, 2]
        histogram[:] = 0
        for start in range(0, len(levels), _BLOCK):
            cells = first_cell[start : start + _BLOCK]
            px, py, pz = points[0, start:], points[1, start:], points[2, start:]
            # The arithmetic has a loop of its own, which vectorises. The look-ups below cannot.
            for n in range(len(cells)):
                x = min(max(xx * px[n] + xy * py[n] + xz * pz[n] + x0, zero), last_x)
                y = min(max(yx * px[n] + yy * py[n] + yz * pz[n] + y0, zero), last_y)
                z = min(max(zx * px[n] + zy * py[n] + zz * pz[n] + z0, zero), last_z)
                i, j, k = np.int32(x), np.int32(y), np.int32(z)
                fx[n], fy[n], fz[n] = x - np.float32(i), y - np.float32(j), z - np.float32(k)
                corner[n] = (k * ny + j) * nx + i
            for n in range(len(cells)):
                a = np.uint64(corner[n])
                b, c, d = a + row, a + plane, a + plane + row
                va = flat[a] + fx[n] * (flat[a + right] - flat[a])
                vb = flat[b] + fx[n] * (flat[b + right] - flat[b])
                vc = flat[c] + fx[n] * (flat[c + right] - flat[c])
                vd = flat[d] + fx[n] * (flat[d + right] - flat[d])
                va += fy[n] * (vb - va)
                vc += fy[n] * (vd - vc)
                fx[n] = (va + fz[n] * (vc - va)) * np.float32(bins - 1)
            for n in range(len(cells)):
                lower = np.int32(fx[n])
                share = fx[n] - np.float32(lower)
                cell = np.uint64(cells[n]) + np.uint64(lower)
                histogram[cell] += one - share
                histogram[cell + right] += share
        joint = marginal = 0.0
        for first in range(bins):
            across = down = zero
            for second in range(bins):
                count = histogram[first * bins + second]
                across += count
                down += histogram[second * bins + first]
                if count > 0:
                    joint += count * np.log(count)
            if across > 0:
                marginal += across * np.log(across)
            if down > 0:
                marginal += down * np.log(down)
        total = len(levels)
        out[m, 0] = 2 * np.log(total) - marginal / total
        out[m, 1] = np.log(total) - joint / total
