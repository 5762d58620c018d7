"""Slice profiles of real excitation pulses, by Bloch simulation, and the spins that such pulses meet.

A coarse grid of spins would make a still head's brightness depend on its tilt. So the transverse magnetisation is
summed on a fine one, into a few depths at which the scanner then reads the tissue.
"""

from typing import NamedTuple

import numpy as np

from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import values_at
from hmt_bids.evaluation.scanner import apply
from hmt_bids.evaluation.scenarios import Pulse, Scenario
from hmt_bids.numerics.compiled import kernel

REACH, _STEPS_PER_SLICE = 1.8, 200  # in slice spacings each way; of the profile's table
DEPTHS = np.linspace(-1.2, 1.2, 9)
_CELLS_PER_SLICE, _BEYOND = 20, 6  # and voxels beyond the slab
_TRANSMIT = np.linspace(0.6, 1.4, 81)  # the strengths for which the profile is tabulated
_TIME_STEPS = 1024


def bloch(
    pulse: Pulse, flip_deg: np.ndarray, offsets: np.ndarray, bands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Longitudinal and refocused transverse magnetisation (flips, offsets), by Cayley-Klein parameters.

    ``offsets`` and the centres of the ``bands`` are in bandwidths of the pulse.
    """
    times = (np.arange(_TIME_STEPS) + 0.5) / _TIME_STEPS - 0.5
    window = 1 - pulse.apodisation + pulse.apodisation * np.cos(2 * np.pi * times)
    envelope = np.sinc(pulse.time_bandwidth * times) * window
    carrier = np.exp(2j * np.pi * pulse.time_bandwidth * np.outer(times, bands)).sum(axis=1)
    half_turn = np.exp(1j * np.pi * pulse.time_bandwidth * offsets / _TIME_STEPS)
    alpha, beta = (
        np.ones((len(flip_deg), len(offsets)), complex),
        np.zeros((len(flip_deg), len(offsets)), complex),
    )
    for field in envelope / envelope.sum() * carrier:
        half_angle = np.radians(flip_deg)[:, None] * abs(field) / 2
        cosine, sine = np.cos(half_angle), 1j * np.exp(1j * np.angle(field)) * np.sin(half_angle)
        alpha, beta = (
            (cosine * alpha - sine.conj() * beta) / half_turn,
            (sine * alpha + cosine * beta) * half_turn,
        )
    transverse = 2 * alpha.conj() * beta * np.exp(-1j * np.pi * pulse.time_bandwidth * offsets)
    return 1 - 2 * np.abs(beta) ** 2, transverse.imag


class Profile(NamedTuple):
    """(strengths of the transmit field, depths from ``-REACH`` to ``REACH``)"""

    kept: np.ndarray  # the share of the longitudinal magnetisation that is left
    tipped: np.ndarray  # and the share that gives signal

    @classmethod
    def of(cls, scenario: Scenario) -> "Profile":
        pulse, alone = scenario.pulse, np.zeros(1)
        assert pulse
        flip_deg, offsets = scenario.flip_angle_deg * pulse.flip_share, np.linspace(0, 2, 400)
        flips = np.arccos(bloch(pulse, np.array([flip_deg]), offsets, alone)[0][0])
        per_spacing = 2 * offsets[np.argmax(flips < flips.max() / 2)] / pulse.width
        bands = (
            (np.arange(scenario.multiband) - scenario.multiband // 2) * scenario.shape[2] / scenario.multiband
        )
        depths = np.arange(-REACH * _STEPS_PER_SLICE, REACH * _STEPS_PER_SLICE + 1) / _STEPS_PER_SLICE
        kept, tipped = bloch(pulse, flip_deg * _TRANSMIT, depths * per_spacing, bands * per_spacing)
        return cls(kept.astype(np.float32), tipped.astype(np.float32))

    def weights(self) -> np.ndarray:
        """Of ``DEPTHS``, for spins that are fully relaxed."""
        depths, tipped = np.linspace(-REACH, REACH, self.tipped.shape[1]), self.tipped[len(_TRANSMIT) // 2]
        return (
            np.array([np.interp(depths, DEPTHS, each) @ tipped for each in np.eye(len(DEPTHS))])
            / _STEPS_PER_SLICE
        )


class FineMagnetisation:
    """As ``scanner.Magnetisation``, for a ``Profile``. Its ``found`` (i, j, depth) holds the weights of ``DEPTHS``."""

    def __init__(
        self, relaxation: Volume, tissue: Volume, scenario: Scenario, affine: np.ndarray, profile: Profile
    ) -> None:
        assert scenario.pulse
        to_voxels = np.diag([1, 1, 1 / _CELLS_PER_SLICE, 1])
        to_voxels[:3, 3] = -_BEYOND
        self.world_from_cell, self._profile = affine @ to_voxels, profile
        cells = tuple(np.add(scenario.shape, 2 * _BEYOND) * [1, 1, _CELLS_PER_SLICE])
        points = grid_points(cells, self.world_from_cell).astype(np.float32)
        rate = (1 + values_at(relaxation, points)) / scenario.pulse.t1_share
        self._used = values_at(tissue, points[:, :, :: _CELLS_PER_SLICE // 2]).any(axis=2)
        # At 3 T the transmit field is strongest in the middle of the head.
        centre = points[self._used].mean(axis=(0, 1))
        strength = 1 + scenario.pulse.flip_spread * (
            2.5 * np.exp(-np.square((points - centre) / 65).sum(axis=-1)) - 1
        )
        self._level = np.searchsorted(_TRANSMIT, strength).astype(np.uint8)
        decay, middle = (
            np.exp(-scenario.repetition_time_s * rate),
            profile.kept[self._level, profile.kept.shape[1] // 2],
        )
        per_steady = (1 - decay * middle) / (1 - decay) / _CELLS_PER_SLICE
        self._spins = np.stack(
            [np.ones(cells), np.full(cells, -1e3), rate, per_steady], axis=-1, dtype=np.float32
        )
        self.found = np.zeros((*cells[:2], len(DEPTHS) + 2), np.float32)

    def excite(self, world_from_slice: np.ndarray, time_s: float) -> np.ndarray:
        """Returns the matrix from the slice to ``found``."""
        slice_from_cell = np.linalg.solve(world_from_slice, self.world_from_cell)
        _pulse(self._spins, self._level, self._used, slice_from_cell, time_s, self._profile, self.found)
        found_from_slice = np.linalg.inv(slice_from_cell)
        found_from_slice[2] = 0, 0, 1 / (DEPTHS[1] - DEPTHS[0]), (len(DEPTHS) + 1) / 2
        return found_from_slice


@kernel
def _pulse(
    spins: np.ndarray,
    level: np.ndarray,
    used: np.ndarray,
    slice_from_cell: np.ndarray,
    time: float,
    profile: Profile,
    found: np.ndarray,
) -> None:
    """``spins`` (i, j, k, 4) holds each cell's magnetisation, when that was, its 1/T1, and its signal's scale."""
    along, per_node, last_node = slice_from_cell[2, 2], 1 / (DEPTHS[1] - DEPTHS[0]), len(DEPTHS) - 1.0
    for i in range(spins.shape[0]):
        for j in range(spins.shape[1]):
            base, line, sums = apply(slice_from_cell, i, j, 0)[2], spins[i, j], found[i, j]
            sums[:] = 0
            first, last = int(np.ceil((-REACH - base) / along)), int((REACH - base) / along)
            for k in range(max(first, 0), min(last + 1, len(line)) if used[i, j] else 0):
                depth = base + k * along
                at = level[i, j, k], np.uint32((depth + REACH) * _STEPS_PER_SLICE + 0.5)
                recovered = 1 - (1 - line[k, 0]) * np.exp(np.float32(line[k, 1] - time) * line[k, 2])
                line[k, 0], line[k, 1] = recovered * profile.kept[at], time
                signal = recovered * profile.tipped[at] * line[k, 3] * (along * _CELLS_PER_SLICE)
                place = 1 + min(max((depth - DEPTHS[0]) * per_node, 0.0), last_node)
                node = np.uint32(place)
                sums[node] += signal * (1 - (place - node))
                sums[node + 1] += signal * (place - node)
