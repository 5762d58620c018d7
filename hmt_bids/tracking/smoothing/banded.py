"""Kernels for the smoother's banded system. An innovation joins three poses of six parameters, hence 18 bands.

``bands[row, offset]`` is the matrix at ``(row, row + offset)``. It has ``BANDS`` spare rows, so that no loop
needs to mind the end. LAPACK has no routine for the inverse within the band, which learning needs.
"""

import numpy as np

from hmt_bids.numerics.compiled import kernel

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
        inverse = 1 / max(bands[row, 0], 1e-9)
        for offset in range(BANDS):
            pivot_row[offset] = bands[row, offset]
        for offset in range(1, BANDS):
            multiple, below = pivot_row[offset] * inverse, np.uint64(row + offset)
            for other in range(BANDS):
                bands[below, other] -= multiple * pivot_row[np.uint64(offset + other)]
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
    """Takahashi's recursion, from the last pose back, in a window of the inverse that holds four poses."""
    window = np.zeros((24, 24))
    for t in range(len(poses) - 1, -1, -1):
        for a in range(23, 5, -1):
            for b in range(18):
                window[a, b + 6] = window[a - 6, b]
        for a in range(5, -1, -1):
            row = np.uint64(6 * t + a)
            diagonal = bands[row, 0]
            for offset in range(1, BANDS):
                value, other = 0.0, np.uint64(a + offset)
                for step in range(1, BANDS):
                    value -= bands[row, step] * window[other, np.uint64(a + step)]
                window[np.uint64(a), other] = window[other, np.uint64(a)] = value
                diagonal -= bands[row, offset] * value
            window[a, a] = diagonal
        for a in range(6):
            for b in range(6):
                poses[t, a, b] = window[a, b]
                if t < len(innovations):
                    value = 0.0
                    for first in range(3):
                        for second in range(3):
                            value += (
                                stencil[t, first] * stencil[t, second] * window[6 * first + a, 6 * second + b]
                            )
                    innovations[t, a, b] = value
