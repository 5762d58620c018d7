"""Resting networks: slow signals that a few pairs of regions share, and that correction must leave as they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import Head, smoothed, values_at

COUNT = 8
_PAIRS_OF_REGIONS, _REGION_SIGMA_MM, _SPACING_MM = 3, 14.0, 4.0
_BAND_HZ, _WAVES = (0.01, 0.1), 40
_WHITE_SHARE = 0.4  # of the global signal in gray matter


@dataclass(frozen=True, eq=False)
class Networks:
    maps: np.ndarray  # (i, j, k, network) in the head's world, as shares of the signal
    affine: np.ndarray
    hertz: np.ndarray  # (network, wave)
    phases: np.ndarray

    @cached_property
    def present(self) -> bool:
        return bool(self.maps.any())

    def time_courses(self, times_s: np.ndarray) -> np.ndarray:
        """(..., network), of unit variance."""
        waves = np.sin(2 * np.pi * self.hertz * times_s[..., None, None] + self.phases)
        return (waves.sum(axis=-1) * np.sqrt(2 / _WAVES)).astype(np.float32)


def draw_networks(head: Head, size: float, global_size: float, rng: np.random.Generator) -> Networks:
    """The sizes are root mean squares over the brain: of the regional networks' sum, and of one that is everywhere."""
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
    hertz, phases = rng.uniform(*_BAND_HZ, (COUNT, _WAVES)), rng.uniform(0, 7, (COUNT, _WAVES))
    if global_size:
        t2w = values_at(Volume(smoothed(head.t2w, _SPACING_MM / 2), head.t2w.affine), points)
        everywhere = brain * np.interp(t2w, np.percentile(t2w[brain > 0.5], [20, 55]), [_WHITE_SHARE, 1])
        everywhere *= global_size / np.sqrt(np.square(everywhere[brain > 0.5]).mean())
        maps = np.concatenate([maps, everywhere[..., None]], axis=-1)
        hertz = np.vstack([hertz, rng.uniform(*_BAND_HZ, _WAVES)])
        phases = np.vstack([phases, rng.uniform(0, 7, _WAVES)])
    return Networks(maps.astype(np.float32), affine, hertz, phases)
