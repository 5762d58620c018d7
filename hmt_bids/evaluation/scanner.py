"""The simulator's physics. It shares no interpolation or forward model with the estimators.

A pixel is the sum of 2×2 rays through the slice profile. Longitudinal magnetisation lives on a grid that moves
with the head: it recovers with the local T1, and every pulse tips it by the flip angle at its depth.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import values_at
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import (
    LANES,
    Lanes,
    any_of,
    clip,
    floats,
    gather,
    integers,
    lane_numbers,
    store,
    where,
)

PROFILE_REACH = 0.85  # in slice thicknesses, each way
PROFILE_STEPS = 7


def slice_profile(depth: np.ndarray) -> np.ndarray:
    """A box one slice thick, with soft edges."""
    return (erf((depth + 0.5) / 0.2) - erf((depth - 0.5) / 0.2)) / 2


@inlined
def linear(image: np.ndarray, point: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    """A float32 image in C order, read at eight points. It is 0 outside its grid."""
    x, y, z = point
    nx, ny, nz = image.shape
    inside = (x >= 0) & (x < nx - 1) & (y >= 0) & (y < ny - 1) & (z >= 0) & (z < nz - 1)
    i = integers(clip(x, 0, nx - 2))
    j = integers(clip(y, 0, ny - 2))
    k = integers(clip(z, 0, nz - 2))
    at = (i * ny + j) * nz + k
    x, y, z = x - floats(i), y - floats(j), z - floats(k)
    a = _along_k(image, 0, at, z)
    b = _along_k(image, nz, at, z)
    c = _along_k(image, ny * nz, at, z)
    d = _along_k(image, ny * nz + nz, at, z)
    return where(inside, (1 - x) * ((1 - y) * a + y * b) + x * ((1 - y) * c + y * d), 0)


@inlined
def _along_k(image: np.ndarray, start: int, at: Lanes, fraction: Lanes) -> Lanes:
    return (1 - fraction) * gather(image, start, at) + fraction * gather(image, start + 1, at)


@inlined
def apply(m: np.ndarray, x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """A matrix to a point, whose coordinates may be lanes."""
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


@kernel
def _pulse(
    spins: np.ndarray,
    slice_from_cell: np.ndarray,
    time: float,
    cosines: np.ndarray,
    steady: np.ndarray,
    before: np.ndarray,
) -> None:
    """Excite the plane at depth 0, leaving in ``before`` the magnetisation that the pulse found around it.

    ``spins`` (i, j, k, 3) holds each cell's magnetisation, when that was, and its 1/T1. ``cosines`` tabulates
    the cosine of the flip angle from depth 0 to 2. ``before`` is relative to ``steady``.
    """
    along = slice_from_cell[2, 2]
    for i in range(spins.shape[0]):
        for j in range(spins.shape[1]):
            base = apply(slice_from_cell, i, j, 0)[2]
            first, last = int((-1.4 - base) / along), int((1.4 - base) / along)
            for k in range(max(first, 0), min(last + 1, spins.shape[2])):
                recovered = 1 - (1 - spins[i, j, k, 0]) * np.exp(
                    (spins[i, j, k, 1] - time) * spins[i, j, k, 2]
                )
                before[i, j, k] = recovered / steady[i, j, k]
                spins[i, j, k, 0] = recovered * cosines[int(abs(base + k * along) / 2 * len(cosines))]
                spins[i, j, k, 1] = time


class Excited(NamedTuple):
    """One slice of a head, just after its pulse."""

    tissue: np.ndarray
    active: np.ndarray
    near: np.ndarray  # positive within a pixel's reach of tissue, and above 1 within reach of activation
    response: float
    tissue_from_slice: np.ndarray
    magnetisation: np.ndarray  # relative to the steady state, or empty where it is always 1
    cell_from_slice: np.ndarray
    depths: np.ndarray  # and weights, of the slice profile
    weights: np.ndarray


@inlined
def modulation(u: float, v: Lanes, depth: float, around: Lanes, excited: Excited) -> Lanes:
    """What activation and magnetisation multiply the signal by, at eight places in a slice."""
    factor = floats(1)
    if any_of(around > 1.01):
        factor += excited.response * linear(excited.active, apply(excited.tissue_from_slice, u, v, depth))
    if excited.magnetisation.size:
        factor *= linear(excited.magnetisation, apply(excited.cell_from_slice, u, v, depth))
    return factor


@kernel
def read_out(excited: Excited, out: np.ndarray) -> None:
    """One slice (i, j)."""
    line = np.empty(out.shape[1] + LANES, np.float32)
    for i in range(out.shape[0]):
        for first in range(0, out.shape[1], LANES):
            j = lane_numbers() + first
            around = linear(excited.near, apply(excited.tissue_from_slice, i, j, 0.0))
            total = floats(0)
            for step in range(len(excited.depths) if any_of(around > 0) else 0):
                depth, signal = excited.depths[step], floats(0)
                for ray in range(4):
                    u, v = i + ray // 2 * 0.5 - 0.25, j + (ray % 2 * 0.5 - 0.25)
                    signal += linear(excited.tissue, apply(excited.tissue_from_slice, u, v, depth)) / 4
                total += excited.weights[step] * signal * modulation(i, j, depth, around, excited)
            store(line, first, where(around > 0, total, 0))
        for n in range(out.shape[1]):
            out[i, n] = line[n]


class Magnetisation:
    """The spins of one head, on a grid of 1 × 1 × 1/8 EPI voxels that reaches beyond the slab."""

    def __init__(
        self,
        relaxation: Volume,
        shape: tuple[int, int, int],
        affine: np.ndarray,
        flip_deg: float,
        tr_s: float,
    ) -> None:
        """``relaxation`` is 1/T1, less 1/s, so that it is 1/s outside its grid."""
        self.world_from_cell = affine @ np.array(
            [[1, 0, 0, -6], [0, 1, 0, -6], [0, 0, 1 / 8, -6], [0, 0, 0, 1]]
        )
        cells = (shape[0] + 12, shape[1] + 12, 8 * (shape[2] + 12))
        rate = 1 + values_at(relaxation, grid_points(cells, self.world_from_cell))
        self._spins = np.stack([np.ones(cells), np.full(cells, -1e3), rate], axis=-1).astype(np.float32)
        self._cosines = np.cos(np.radians(flip_deg) * slice_profile((np.arange(2000) + 0.5) / 1000))
        decay = np.exp(-tr_s * rate)
        self._steady = ((1 - decay) / (1 - decay * np.cos(np.radians(flip_deg)))).astype(np.float32)
        self.found = np.ones(cells, np.float32)

    def excite(self, world_from_slice: np.ndarray, time_s: float) -> np.ndarray:
        """Returns the matrix from the slice to ``found``."""
        slice_from_cell = np.linalg.solve(world_from_slice, self.world_from_cell)
        _pulse(self._spins, slice_from_cell, time_s, self._cosines, self._steady, self.found)
        return np.linalg.inv(self.world_from_cell) @ world_from_slice
