"""The residual as gains in coarse cells of the head, and the patterns in which the brain's own signal changes.

Networks fluctuate over whole lobes, as smoothly as any coil's field, and by chance they follow the pose a little. A
fit that knows their patterns does not take them for an effect of motion.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.model.prediction import Predictor
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.threads import in_threads

_CELL_MM, _PIXEL_MM = 12.0, 6.0
_VOLUMES, _MOST_PATTERNS = 64, 16
_LEAST_FILLED = 0.3  # of a cell, with tissue


@dataclass(frozen=True, eq=False)
class CellGains:
    """Of volumes from all over the run, in the cells that hold tissue."""

    gains: np.ndarray  # (volumes, cells): the residual, as a share of the model
    moved: np.ndarray  # (volumes, cells, 3): from the tissue to the pixels that show it, in voxels
    voxels: np.ndarray  # (cells, 3): the tissue's centre
    weights: np.ndarray  # (volumes,)
    voxel_mm: np.ndarray  # (3,)
    cell_voxels: np.ndarray  # (3,)
    filled: np.ndarray  # (i, j, k) of all cells

    @classmethod
    def measure(cls, slices: PlacedSlices, predict: Predictor, level: float) -> "CellGains":
        """``level`` is the tissue's signal."""
        series, sizes = slices.series, voxel_sizes(slices.series.affine)
        volumes = spread_out(np.sqrt(slices.weights.mean(axis=1)), _VOLUMES)
        cell, stride = (
            np.maximum(np.rint(_CELL_MM / sizes), 1).astype(int),
            max(1, round(_PIXEL_MM / sizes[:2].mean())),
        )
        shape = -(-np.array(series.data.shape[:3]) // cell)
        pixels = np.arange(series.data[..., 0, 0].size).reshape(1, -1, len(series.data))[
            :, ::stride, ::stride
        ]

        def add_up(volume: int) -> np.ndarray:
            placed, sums = slices.voxel_from_pixel[volume], np.zeros((*shape, 8), np.float32)
            signal = predict(volume, placed, pixels=pixels).signal
            _add_to_cells(
                series.data.T[volume], signal, stride, placed, slices.weights[volume], 0.4 * level, cell, sums
            )
            return sums

        sums = np.array(in_threads(add_up, volumes.tolist()))
        full = level**2 * cell.prod() / stride**2 * np.median(slices.weights[volumes])
        filled = (np.median(sums[..., 0], axis=0) > _LEAST_FILLED * full) & (sums[..., 0] > 0).all(axis=0)
        means = sums[:, filled, 1:] / sums[:, filled, :1]
        weights = slices.weights[volumes].mean(axis=1).astype(np.float32)
        return cls(means[..., 0], means[..., 1:4], means[..., 4:].mean(axis=0), weights, sizes, cell, filled)

    @property
    def can_teach(self) -> bool:
        return len(self.weights) > 3 and len(self.voxels) > 0

    @property
    def movement_mm(self) -> float:
        """How far the tissue is from its usual place, in the volumes in which it is away."""
        squares = np.square(self.centred(self.moved) * self.voxel_mm).sum(axis=2).mean(axis=1) + 1e-12
        return float(np.sqrt(squares @ squares / squares.sum()))

    def centred(self, values: np.ndarray) -> np.ndarray:
        """(volumes, ...) without their mean, which is the reference's error, and weighted."""
        return (
            (values - np.tensordot(self.weights / self.weights.sum(), values, 1)).T * np.sqrt(self.weights)
        ).T

    @cached_property
    def courses(self) -> np.ndarray:
        """(volumes, n): the main time courses of the motion, orthonormal."""
        moved = self.centred(self.moved).reshape(len(self.weights), -1).astype(float)
        return np.linalg.eigh(moved @ moved.T)[1][:, ::-1][:, : min(6, len(moved) // 4)].astype(np.float32)

    @cached_property
    def noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Of what does not go with the pose: each cell's own deviation, and patterns (n, cells) at their usual size."""
        gains, motion = self.centred(self.gains), self.courses
        gains = (gains - motion @ (motion.T @ gains)) / np.sqrt(len(gains) - motion.shape[1])
        deviation = np.linalg.norm(gains, axis=0) + 1e-5
        deviation = np.maximum(deviation, np.median(deviation))  # so that a few wild cells do not lead
        courses = np.linalg.eigh((gains / deviation) @ (gains / deviation).T)[1][:, ::-1]
        courses = courses[:, : min(_MOST_PATTERNS, len(gains) // 4)]
        patterns = courses.T @ gains
        own = np.linalg.norm(gains - courses @ patterns, axis=0) + 1e-5
        return np.maximum(own, np.median(own)), patterns

    def patterns_at(self, voxels: np.ndarray) -> np.ndarray:
        """(n, ...) at voxel coordinates (3, ...)."""
        places, images = (
            ((voxels.T + 0.5) / self.cell_voxels - 0.5).T,
            np.zeros((len(self.noise[1]), *self.filled.shape)),
        )
        images[:, self.filled] = self.noise[1]
        share = ndimage.map_coordinates(self.filled.astype(float), places, order=1, mode="nearest") + 0.02
        read = in_threads(
            lambda each: ndimage.map_coordinates(each, places, order=1, mode="nearest") / share, images
        )
        return np.reshape(read, (-1, *share.shape)).astype(np.float32)


@kernel
def _add_to_cells(
    data: np.ndarray,
    signal: np.ndarray,
    stride: int,
    voxel_from_pixel: np.ndarray,
    weights: np.ndarray,
    least: float,
    cell: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The squared signal, and with that weight the gain, the movement and the tissue's place."""
    for k in range(len(signal)):
        m = voxel_from_pixel[k]
        for row in range(signal.shape[1]):
            for column in range(signal.shape[2]):
                expected, u, v = signal[k, row, column], column * stride, row * stride
                x, y = m[0, 0] * u + m[0, 1] * v + m[0, 2], m[1, 0] * u + m[1, 1] * v + m[1, 2]
                z = m[2, 0] * u + m[2, 1] * v + m[2, 2]
                a, b, c = int((x + 0.5) / cell[0]), int((y + 0.5) / cell[1]), int((z + 0.5) / cell[2])
                if (
                    expected > least
                    and min(x, y, z) > -0.5
                    and a < len(sums)
                    and b < sums.shape[1]
                    and c < sums.shape[2]
                ):
                    weight = weights[k] * expected * expected
                    values = 1.0, data[k, v, u] / expected - 1.0, u - x, v - y, k - z, x, y, z
                    for n in range(8):
                        sums[a, b, c, n] += weight * values[n]
