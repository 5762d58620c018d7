"""The residual as gains in coarse cells of the head, in which the coils' field and the brain's own patterns show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.model.patterns import Patterns, deviation_of
from hmt_bids.model.prediction import Predictor
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.linalg import residuals
from hmt_bids.numerics.threads import in_threads

_CELL_MM, _PIXEL_MM = 12.0, 6.0
_VOLUMES = 64
_LEAST_FILLED = 0.3  # of a cell, with tissue
#: Places among a cell's sums, each of which is weighted by the squared signal.
_ENERGY, _GAIN, _SQUARED_GAIN, _MOVED, _PLACE, _SUMS = 0, 1, 2, slice(3, 6), slice(6, 9), 9


@dataclass(frozen=True, eq=False)
class CellGains:
    """Of volumes from all over the run, in the cells that hold tissue."""

    gains: np.ndarray  # (volumes, cells): the residual, as a share of the model
    moved: np.ndarray  # (volumes, cells, 3): from the tissue to the pixels that show it, in voxels
    voxels: np.ndarray  # (cells, 3): the tissue's centre
    weights: np.ndarray  # (volumes,)
    pixel_variance: float  # of the gains of single pixels
    cell_voxels: np.ndarray  # (3,)
    filled: np.ndarray  # (i, j, k) of all cells

    @classmethod
    def measure(cls, slices: PlacedSlices, predict: Predictor, level: float) -> "CellGains | None":
        """``level`` is the tissue's signal. None where there are too few volumes or cells to learn from."""
        series = slices.series
        volumes = spread_out(np.sqrt(slices.weights.mean(axis=1)), _VOLUMES)
        if len(volumes) < 4:
            return None
        sizes = voxel_sizes(series.affine)
        cell = np.maximum(np.rint(_CELL_MM / sizes), 1).astype(int)
        stride = max(1, round(_PIXEL_MM / sizes[:2].mean()))
        columns, rows, _ = series.data.shape[:3]
        pixels = np.arange(rows * columns).reshape(1, rows, columns)[:, ::stride, ::stride]
        shape = -(-np.array(series.data.shape[:3]) // cell)

        def add_up(volume: int) -> np.ndarray:
            placed = slices.voxel_from_pixel[volume]
            signal = predict(volume, placed, pixels=pixels).signal
            sums = np.zeros((*shape, _SUMS), np.float32)
            _add_to_cells(
                series.data.T[volume], signal, stride, placed, slices.weights[volume], 0.4 * level, cell, sums
            )
            return sums

        sums = np.array(in_threads(add_up, volumes.tolist()))
        energy = sums[..., _ENERGY]
        full = level**2 * cell.prod() / stride**2 * np.median(slices.weights[volumes])
        filled = (np.median(energy, axis=0) > _LEAST_FILLED * full) & (energy > 0).all(axis=0)
        if not filled.any():
            return None
        means = sums[:, filled] / energy[:, filled, None]
        weights = slices.weights[volumes].mean(axis=1).astype(np.float32)
        return cls(
            gains=means[..., _GAIN],
            moved=means[..., _MOVED],
            voxels=means[..., _PLACE].mean(axis=0),
            weights=weights,
            pixel_variance=float(weights @ means[..., _SQUARED_GAIN].mean(axis=1)) / len(weights),
            cell_voxels=cell,
            filled=filled,
        )

    def centred(self, values: np.ndarray) -> np.ndarray:
        """(volumes, ...) without their mean, which is the reference's error, and weighted."""
        mean = np.tensordot(self.weights / self.weights.sum(), values, 1)
        return (values - mean) * np.sqrt(self.weights).reshape(-1, *[1] * mean.ndim)

    @cached_property
    def patterns(self) -> Patterns:
        """The brain's own."""
        return Patterns.of(self._beside_motion)

    @property
    def noise(self) -> np.ndarray:
        """(cells,): the deviation that a fit on the motion has to reckon with, beside the patterns.

        What follows the motion and is still unexplained does not average out over volumes, and counts in full.
        """
        own = deviation_of(self.patterns.removed_from(self._beside_motion))
        courses, shares = self._motion
        with_motion = self.patterns.removed_from(courses.T @ self.centred(self.gains))
        return np.maximum(own, deviation_of(np.sqrt(len(shares) * shares)[:, None] * with_motion))

    @cached_property
    def _motion(self) -> tuple[np.ndarray, np.ndarray]:
        """Its main time courses (volumes, n), which are orthonormal, and the share of it that each has."""
        moved = self.centred(self.moved).reshape(len(self.weights), -1).astype(float)
        squares, courses = np.linalg.eigh(moved @ moved.T)
        count = min(6, len(moved) // 4)
        return courses[:, -count:].astype(np.float32), np.abs(squares[-count:]) / (squares.sum() + 1e-30)

    @cached_property
    def _beside_motion(self) -> np.ndarray:
        """The gains, less whatever follows the motion, which is the effects' to explain."""
        courses = self._motion[0]
        volumes, count = courses.shape
        return residuals(self.centred(self.gains), courses) * np.float32(np.sqrt(volumes / (volumes - count)))

    def patterns_at(self, voxels: np.ndarray) -> np.ndarray:
        """(n, ...) at voxel coordinates (3, ...), each at its usual size."""
        images = np.zeros((len(self.patterns.sizes), *self.filled.shape))
        images[:, self.filled] = self.patterns.maps
        places = ((voxels.T + 0.5) / self.cell_voxels - 0.5).T

        def read(image: np.ndarray) -> np.ndarray:
            return ndimage.map_coordinates(image, places, order=1, mode="nearest")

        share = read(self.filled.astype(float)) + 0.02
        return (np.reshape(in_threads(read, images), (-1, *share.shape)) / share).astype(np.float32)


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
    """For the pixels of one volume."""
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
                    gain = data[k, v, u] / expected - 1.0
                    values = 1.0, gain, gain * gain, u - x, v - y, k - z, x, y, z
                    for n in range(_SUMS):
                        sums[a, b, c, n] += weight * values[n]
