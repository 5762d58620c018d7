"""Resting networks: slow signals that a few pairs of regions share, and that correction must leave as they are."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.evaluation.head import Head, values_at

COUNT = 8
_PAIRS_OF_REGIONS, _REGION_SIGMA_MM, _SPACING_MM = 3, 14.0, 4.0
_BAND_HZ, _WAVES = (0.01, 0.1), 40


@dataclass(frozen=True, eq=False)
class Networks:
    maps: np.ndarray  # (i, j, k, network) in the head's world, as shares of the signal
    affine: np.ndarray
    hertz: np.ndarray  # (network, wave)
    phases: np.ndarray

    def time_courses(self, times_s: np.ndarray) -> np.ndarray:
        """(..., network), of unit variance."""
        waves = np.sin(2 * np.pi * self.hertz * times_s[..., None, None] + self.phases)
        return (waves.sum(axis=-1) * np.sqrt(2 / _WAVES)).astype(np.float32)


def draw_networks(head: Head, size: float, rng: np.random.Generator) -> Networks:
    """``size`` is the root mean square of their sum over the brain."""
    low, high = head.brain_box
    affine = np.diag([_SPACING_MM] * 3 + [1.0])
    affine[:3, 3] = low - 2 * _SPACING_MM
    points = grid_points(tuple(((high - low) / _SPACING_MM).astype(int) + 5), affine)
    brain = values_at(head.brain, points)
    left = transform(affine, rng.choice(np.argwhere(brain > 0.5), (COUNT, _PAIRS_OF_REGIONS)))
    centres = np.concatenate([left, left * [-1, 1, 1] + [low[0] + high[0], 0, 0]], axis=1)
    distances = (np.linalg.norm(points[..., None, :] - each, axis=-1) for each in centres)
    maps = np.stack(
        [np.exp(-0.5 * (each / _REGION_SIGMA_MM) ** 2).sum(axis=-1) * brain for each in distances], -1
    )
    maps *= size / np.sqrt(np.square(maps[brain > 0.5]).sum(axis=-1).mean())
    return Networks(
        maps.astype(np.float32),
        affine,
        rng.uniform(*_BAND_HZ, (COUNT, _WAVES)),
        rng.uniform(0, 7, (COUNT, _WAVES)),
    )
