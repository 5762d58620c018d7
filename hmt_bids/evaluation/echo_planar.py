"""A slice as the main field leaves it: displaced along the phase-encoding axis, and dephased through its thickness.

Signal is pushed from where it arises to where it is recorded, so it piles up and folds as in a scanner. The
estimators only ever pull.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import transform
from hmt_bids.evaluation.magnet import Magnet
from hmt_bids.evaluation.networks import Networks
from hmt_bids.evaluation.scanner import Excited, apply, linear, modulated
from hmt_bids.numerics.compiled import inlined, kernel

_HALF_SPAN = 0.3  # in slices: the field is read this far above and below a slice's middle
_PARTS = 4  # of a ray, when it is pushed


@dataclass(frozen=True, eq=False)
class EchoPlanar:
    magnet: Magnet
    networks: Networks
    affine: np.ndarray
    shape: tuple[int, ...]
    phase_encoding: str  # as in BIDS
    readout_s: float
    echo_time_s: float  # 0 for a spin echo, which refocuses the dephasing

    def read_out(
        self, k: int, head_from_scanner: np.ndarray, time_s: float, offset_hz: float, excited: Excited
    ) -> np.ndarray:
        """Slice ``k`` (i, j)."""
        scanner_from_slice = self.affine.copy()
        scanner_from_slice[:, 3] += k * self.affine[:, 2]
        head_from_slice = head_from_scanner @ scanner_from_slice
        around = _around(excited.near, excited.tissue_from_slice, 2 * self.shape[0], 2 * self.shape[1])
        own = np.linalg.solve(self.magnet.affine, head_from_slice), self.magnet.weights(head_from_scanner)
        below, above = (
            _weighted_maps(self.magnet.tensor_hz, *own, depth, around)
            + self._shim_hz(scanner_from_slice, depth)
            for depth in (-_HALF_SPAN, _HALF_SPAN)
        )
        signal = np.zeros_like(below)
        _rays(excited, around, 2 * np.pi * self.echo_time_s * (above - below) / (2 * _HALF_SPAN), signal)
        networks = (
            np.linalg.solve(self.networks.affine, head_from_slice),
            self.networks.time_courses(np.array(time_s)),
        )
        signal *= 1 + _weighted_maps(self.networks.maps, *networks, 0.0, around)

        shift = ((above + below) / 2 + offset_hz) * self.readout_s * (-1 if "-" in self.phase_encoding else 1)
        if self.phase_encoding.startswith("j"):
            return _push(signal, shift)
        return _push(signal.T.copy(), shift.T.copy()).T

    def _shim_hz(self, scanner_from_slice: np.ndarray, depth: float) -> np.ndarray:
        """At each ray. The shim is quadratic, so nine points give it exactly."""
        nodes = np.array([0.0, 50.0, 100.0])
        points = np.stack(np.meshgrid(nodes, nodes, [depth], indexing="ij"), axis=-1)[:, :, 0]
        along, down = (
            np.vander(np.arange(2 * n) / 2 - 0.25, 3) @ np.linalg.inv(np.vander(nodes))
            for n in self.shape[:2]
        )
        return along @ self.magnet.shim_at(transform(scanner_from_slice, points)) @ down.T


@kernel
def _around(near: np.ndarray, tissue_from_slice: np.ndarray, columns: int, rows: int) -> np.ndarray:
    """``near`` at each ray. Where it is 0 there is no signal, and nothing need be worked out."""
    out = np.empty((columns, rows))
    for u in range(columns):
        for v in range(rows):
            out[u, v] = linear(near, apply(tissue_from_slice, u / 2 - 0.25, v / 2 - 0.25, 0.0))
    return out


@kernel
def _weighted_maps(
    maps: np.ndarray, map_from_slice: np.ndarray, weights: np.ndarray, depth: float, around: np.ndarray
) -> np.ndarray:
    """The weighted sum of maps (i, j, k, n) at each ray. Beyond their grid they keep the value at its edge."""
    out = np.zeros_like(around)
    for u in range(out.shape[0]):
        for v in range(out.shape[1]):
            if around[u, v] == 0:
                continue
            x, y, z = apply(map_from_slice, u / 2 - 0.25, v / 2 - 0.25, depth)
            x = min(max(x, 0.0), maps.shape[0] - 1.001)
            y = min(max(y, 0.0), maps.shape[1] - 1.001)
            z = min(max(z, 0.0), maps.shape[2] - 1.001)
            for corner in range(8):
                i, j, k = int(x) + corner // 4, int(y) + corner // 2 % 2, int(z) + corner % 2
                value = 0.0
                for n in range(len(weights)):
                    value += maps[np.uint32(i), np.uint32(j), np.uint32(k), n] * weights[n]
                out[u, v] += value * (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
    return out


@kernel
def _rays(excited: Excited, around: np.ndarray, radians_per_slice: np.ndarray, out: np.ndarray) -> None:
    """The magnitude of each ray's complex sum through the slice profile."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            u, v = i / 2 - 0.25, j / 2 - 0.25
            if around[i, j] == 0:
                continue
            total, turn = 0j, np.exp(1j * radians_per_slice[i, j] * (excited.depths[1] - excited.depths[0]))
            for step, depth in enumerate(excited.depths):
                signal = linear(excited.tissue, apply(excited.tissue_from_slice, u, v, depth))
                total = total * turn + excited.weights[step] * modulated(
                    signal, u, v, depth, around[i, j], excited
                )
            out[i, j] = abs(total)


@inlined
def _catmull_rom(line: np.ndarray, position: float) -> float:
    n, last = int(np.floor(position)), len(line) - 1
    t = position - n
    a, b, c, d = line[max(n - 1, 0)], line[max(n, 0)], line[min(n + 1, last)], line[min(n + 2, last)]
    return b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2


@kernel
def _push(signal: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Pixels, from rays that are each moved along the second axis by ``shift`` pixels. Signal is conserved."""
    out = np.zeros((len(signal) // 2, signal.shape[1] // 2))
    for i in range(len(signal)):
        values, shifts = signal[i], shift[i]
        if not values.any():
            continue
        start = _catmull_rom(shifts, -0.5)
        for part in range(_PARTS * len(values)):
            end = (part + 1) / _PARTS / 2 + _catmull_rom(shifts, (part + 1) / _PARTS - 0.5)
            amount = _catmull_rom(values, (part + 0.5) / _PARTS - 0.5) / (4 * _PARTS)
            low, high = min(start, end), max(start, end) + 1e-9
            for j in range(max(int(low), 0), min(int(high) + 1, out.shape[1])):
                out[i // 2, j] += amount * max(min(high, j + 1) - max(low, j), 0.0) / (high - low)
            start = end
    return out
