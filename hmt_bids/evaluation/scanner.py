"""The simulator's physics. It shares no interpolation or forward model with the estimators.

A pixel is the sum of 2×2 rays through the slice profile. Longitudinal magnetisation lives on a grid that moves
with the head: it recovers with the local T1, and every pulse tips it by the flip angle at its depth.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erf

from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import values_at
from hmt_bids.numerics.compiled import inlined, kernel

PROFILE_REACH = 0.85  # in slice thicknesses, each way
PROFILE_STEPS = 7


def slice_profile(depth: np.ndarray) -> np.ndarray:
    """A box one slice thick, with soft edges."""
    return (erf((depth + 0.5) / 0.2) - erf((depth - 0.5) / 0.2)) / 2


@inlined
def linear(image: np.ndarray, point: tuple[float, float, float]) -> float:
    (x, y, z), (nx, ny, nz) = point, image.shape
    if not (0 <= x < nx - 1 and 0 <= y < ny - 1 and 0 <= z < nz - 1):
        return 0.0
    i, j, k = np.uint32(x), np.uint32(y), np.uint32(z)
    i1, j1, k1 = np.uint32(i + 1), np.uint32(j + 1), np.uint32(k + 1)
    x, y, z = x - i, y - j, z - k
    a = (1 - z) * image[i, j, k] + z * image[i, j, k1]
    b = (1 - z) * image[i, j1, k] + z * image[i, j1, k1]
    c = (1 - z) * image[i1, j, k] + z * image[i1, j, k1]
    d = (1 - z) * image[i1, j1, k] + z * image[i1, j1, k1]
    return (1 - x) * ((1 - y) * a + y * b) + x * ((1 - y) * c + y * d)


@inlined
def apply(m: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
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
def modulated(signal: float, u: float, v: float, depth: float, around: float, excited: Excited) -> float:
    """The signal at one place in a slice, with its activation and magnetisation."""
    if around > 1.01:
        signal *= 1 + excited.response * linear(excited.active, apply(excited.tissue_from_slice, u, v, depth))
    if signal > 0 and excited.magnetisation.size:
        signal *= linear(excited.magnetisation, apply(excited.cell_from_slice, u, v, depth))
    return signal


@kernel
def read_out(excited: Excited, out: np.ndarray) -> None:
    """One slice (i, j)."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            around, total = linear(excited.near, apply(excited.tissue_from_slice, i, j, 0.0)), 0.0
            for step, depth in enumerate(excited.depths[: len(excited.depths) if around else 0]):
                signal = 0.0
                for ray in range(4):
                    u, v = i + ray // 2 * 0.5 - 0.25, j + ray % 2 * 0.5 - 0.25
                    signal += linear(excited.tissue, apply(excited.tissue_from_slice, u, v, depth)) / 4
                total += excited.weights[step] * modulated(signal, i, j, depth, around, excited)
            out[i, j] = total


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
