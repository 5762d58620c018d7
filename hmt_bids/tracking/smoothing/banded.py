"""Kernels for the smoother's banded system. An innovation joins three poses of six parameters, hence 18 bands.

``bands[row, offset]`` is the matrix at ``(row, row + offset)``. It has ``BANDS`` spare rows, so that no loop
needs to mind the end. LAPACK has no routine for the inverse within the band, which learning needs.
"""

import numpy as np

from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.simd import LANES, add_to, doubles, load, store

BANDS = 18


@kernel
def factor(information: np.ndarray, stencil: np.ndarray, precision: np.ndarray, bands: np.ndarray) -> None:
    """Fill zeroed ``bands`` with the posterior's precision, then turn it into ``L D Lᵀ``, with 1/D at offset 0."""
    for t in range(len(information)):
        for a in range(6):
            for b in range(a, 6):
                bands[6 * t + a, b - a] += information[t, a, b]
    for t in range(len(stencil)):
        for first in range(3):
            for second in range(first, 3):
                size = stencil[t, first] * stencil[t, second]
                for a in range(6):
                    for b in range(a if first == second else 0, 6):
                        bands[np.uint64(6 * (t + first) + a), np.uint64(6 * (second - first) + b - a)] += (
                            size * precision[t, a, b]
                        )
    pivot_row = np.zeros(2 * BANDS)
    for row in range(len(bands) - BANDS):
        inverse, reach = 1 / max(bands[row, 0], 1e-9), BANDS - row % 6  # to the end of the third pose
        for offset in range(BANDS):
            pivot_row[offset] = bands[row, offset]
        for offset in range(1, reach):
            multiple = pivot_row[offset] * inverse
            for other in range(0, reach - offset, LANES):
                add_to(bands, (row + offset) * BANDS + other, load(pivot_row, offset + other) * -multiple)
            bands[row, offset] = multiple
        bands[row, 0] = inverse


@kernel
def solve(bands: np.ndarray, x: np.ndarray) -> None:
    """In place. ``x`` has the spare rows too, as zeros."""
    size = len(bands) - BANDS
    for row in range(size):
        value = x[row]
        for offset in range(1, BANDS):
            x[np.uint64(row + offset)] -= bands[row, offset] * value
    for back in range(size):
        at = np.uint64(size - 1 - back)
        value = x[at] * bands[at, 0]
        for offset in range(BANDS - 1, 0, -1):
            value -= bands[at, offset] * x[at + np.uint64(offset)]
        x[at] = value


@kernel
def covariances(bands: np.ndarray, stencil: np.ndarray, poses: np.ndarray, innovations: np.ndarray) -> None:
    """Takahashi's recursion, from the last pose back, in a window of the inverse that holds three poses."""
    width = 3 * LANES
    window = np.zeros((BANDS, width))
    for t in range(len(poses) - 1, -1, -1):
        for a in range(BANDS - 1, 5, -1):
            for b in range(BANDS - 6):
                window[a, b + 6] = window[a - 6, b]
        for a in range(5, -1, -1):
            row = np.uint64(6 * t + a)
            first = second = third = doubles(0)
            for below in range(a + 1, BANDS):
                multiple = bands[row, below - a]
                first -= load(window, below * width) * multiple
                second -= load(window, below * width + LANES) * multiple
                third -= load(window, below * width + 2 * LANES) * multiple
            store(window, a * width, first)
            store(window, a * width + LANES, second)
            store(window, a * width + 2 * LANES, third)
            diagonal = bands[row, 0]
            for below in range(a + 1, BANDS):
                window[below, a] = window[a, below]
                diagonal -= bands[row, below - a] * window[a, below]
            window[a, a] = diagonal
        for a in range(6):
            for b in range(6):
                poses[t, a, b] = window[a, b]
                if t < len(innovations):
                    value = 0.0
                    for one in range(3):
                        for other in range(3):
                            value += stencil[t, one] * stencil[t, other] * window[6 * one + a, 6 * other + b]
                    innovations[t, a, b] = value
