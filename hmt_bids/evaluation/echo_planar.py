"""A slice as the main field leaves it: displaced along the phase-encoding axis, and dephased through its thickness.

Signal is pushed from where it arises to where it is recorded, so it piles up and folds as in a scanner. The
estimators only ever pull.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import transform
from hmt_bids.evaluation.fluctuations import Fluctuations
from hmt_bids.evaluation.magnet import Magnet
from hmt_bids.evaluation.networks import Networks
from hmt_bids.evaluation.scanner import Excited, apply, linear, modulation
from hmt_bids.numerics.compiled import inlined, kernel
from hmt_bids.numerics.simd import (
    LANES,
    any_of,
    clip,
    floats,
    gather,
    integers,
    lane_numbers,
    load,
    square_root,
    store,
    where,
    whole_lanes,
)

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
    fluctuations: Fluctuations | None = None

    def read_out(
        self,
        k: int,
        head_from_scanner: np.ndarray,
        time_s: float,
        offset_hz: float,
        excited: Excited,
        mouth_ml: float = 0.0,
    ) -> np.ndarray:
        """Slice ``k`` (i, j)."""
        scanner_from_slice = self.affine.copy()
        scanner_from_slice[:, 3] += k * self.affine[:, 2]
        head_from_slice = head_from_scanner @ scanner_from_slice
        rays = 2 * self.shape[0], whole_lanes(2 * self.shape[1])
        around = _around(excited.near, excited.tissue_from_slice, *rays)

        def at_rays(
            maps: np.ndarray, affine: np.ndarray, weights: np.ndarray, depth: float = 0.0
        ) -> np.ndarray:
            return _weighted_maps(maps, np.linalg.solve(affine, head_from_slice), weights, depth, around)

        own_field = self.magnet.tensor_hz, self.magnet.affine, self.magnet.weights(head_from_scanner)

        def field_hz(depth: float) -> np.ndarray:
            field = at_rays(*own_field, depth) + self._shim_hz(scanner_from_slice, depth, rays)
            if not mouth_ml:
                return field
            places = np.dstack([*(np.indices(rays) / 2 - 0.25), np.full(rays, depth)])
            points = transform(scanner_from_slice, places)
            return field + mouth_ml * self.magnet.mouth_hz_per_ml(points, head_from_scanner)

        below = field_hz(-_HALF_SPAN)
        above = field_hz(_HALF_SPAN)
        radians_per_slice = 2 * np.pi * self.echo_time_s * (above - below) / (2 * _HALF_SPAN)
        turn = np.float32(radians_per_slice * (excited.depths[1] - excited.depths[0]))
        signal = _rays(excited, around, np.cos(turn), np.sin(turn))
        if self.networks.present:
            courses = self.networks.time_courses(np.array(time_s))
            signal *= 1 + at_rays(self.networks.maps, self.networks.affine, courses)
        if self.fluctuations:
            frames, weights = self.fluctuations.around(time_s)
            signal *= 1 + at_rays(frames, self.fluctuations.affine, weights)

        shift = ((above + below) / 2 + offset_hz) * self.readout_s * (-1 if "-" in self.phase_encoding else 1)
        signal, shift = (each[:, : 2 * self.shape[1]] for each in (signal, shift))
        if self.phase_encoding.startswith("j"):
            return _push(signal.copy(), shift.copy())
        return _push(signal.T.copy(), shift.T.copy()).T

    def _shim_hz(self, scanner_from_slice: np.ndarray, depth: float, rays: tuple[int, int]) -> np.ndarray:
        """At each ray. The shim is quadratic, so nine points give it exactly."""
        nodes = np.array([0.0, 50.0, 100.0])
        points = np.stack(np.meshgrid(nodes, nodes, [depth], indexing="ij"), axis=-1)[:, :, 0]
        along, down = (np.vander(np.arange(n) / 2 - 0.25, 3) @ np.linalg.inv(np.vander(nodes)) for n in rays)
        return along @ self.magnet.shim_at(transform(scanner_from_slice, points)) @ down.T


@kernel
def _around(near: np.ndarray, tissue_from_slice: np.ndarray, columns: int, rows: int) -> np.ndarray:
    """``near`` at each ray. Where it is 0 there is no signal, and nothing need be worked out."""
    out = np.empty((columns, rows), np.float32)
    for i in range(columns):
        for j in range(0, rows, LANES):
            v = (lane_numbers() + j) / 2 - 0.25
            store(out, i * rows + j, linear(near, apply(tissue_from_slice, i / 2 - 0.25, v, 0.0)))
    return out


@kernel
def _weighted_maps(
    maps: np.ndarray, map_from_slice: np.ndarray, weights: np.ndarray, depth: float, around: np.ndarray
) -> np.ndarray:
    """The weighted sum of maps (i, j, k, n) at each ray. Beyond their grid they keep the value at its edge."""
    columns, rows = around.shape
    nx, ny, nz, count = maps.shape
    out = np.zeros_like(around)
    for i in range(columns):
        for j in range(0, rows, LANES):
            if not any_of(load(around, i * rows + j) > 0):
                continue
            x, y, z = apply(map_from_slice, i / 2 - 0.25, (lane_numbers() + j) / 2 - 0.25, depth)
            x, y, z = clip(x, 0, nx - 1.001), clip(y, 0, ny - 1.001), clip(z, 0, nz - 1.001)
            a, b, c = integers(x), integers(y), integers(z)
            x, y, z = x - floats(a), y - floats(b), z - floats(c)
            first, total = ((a * ny + b) * nz + c) * count, floats(0)
            for corner in range(8):
                da, db, dc = corner // 4, corner // 2 % 2, corner % 2
                value = floats(0)
                for n in range(count):
                    value += gather(maps, ((da * ny + db) * nz + dc) * count + n, first) * weights[n]
                total += value * (x if da else 1 - x) * (y if db else 1 - y) * (z if dc else 1 - z)
            store(out, i * rows + j, where(load(around, i * rows + j) > 0, total, 0))
    return out


@kernel
def _rays(excited: Excited, around: np.ndarray, cosines: np.ndarray, sines: np.ndarray) -> np.ndarray:
    """The magnitude of each ray's complex sum through the slice profile, given its turn of phase between depths."""
    columns, rows = around.shape
    out = np.zeros_like(around)
    for i in range(columns):
        for j in range(0, rows, LANES):
            at = i * rows + j
            near = load(around, at)
            if not any_of(near > 0):
                continue
            u, v = i / 2 - 0.25, (lane_numbers() + j) / 2 - 0.25
            cosine, sine = load(cosines, at), load(sines, at)
            real = imaginary = floats(0)
            for step in range(len(excited.depths)):
                depth = excited.depths[step]
                signal = linear(excited.tissue, apply(excited.tissue_from_slice, u, v, depth))
                signal *= excited.weights[step] * modulation(u, v, depth, near, excited)
                real, imaginary = real * cosine - imaginary * sine + signal, real * sine + imaginary * cosine
            store(out, at, where(near > 0, square_root(real * real + imaginary * imaginary), 0))
    return out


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
