"""The coarse grid on which the changes are learnt. Its arrays are indexed (..., k, j, i), like maps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes

SPACING_MM = 6.0
_AROUND_BRAIN_MM = 12.0


@dataclass(frozen=True, eq=False)
class NodeGrid:
    shape: tuple[int, ...]  # (k, j, i)
    origin: np.ndarray  # (3,) in voxels, along i, j and k
    step: np.ndarray  # likewise
    affine: np.ndarray  # of the voxels

    @classmethod
    def around(cls, brain: np.ndarray, affine: np.ndarray) -> "NodeGrid":
        sizes, voxels = voxel_sizes(affine), np.argwhere(brain)
        step, margin = np.maximum(SPACING_MM / sizes, 1.0), _AROUND_BRAIN_MM / sizes
        low, high = voxels.min(axis=0) - margin, voxels.max(axis=0) + margin
        return cls(tuple(int(n) + 2 for n in ((high - low) / step)[::-1]), low, step, affine)

    @property
    def node_from_voxel(self) -> np.ndarray:
        return np.array([1 / self.step, -self.origin / self.step], np.float32)

    @cached_property
    def spacing_mm(self) -> np.ndarray:
        return self.step * voxel_sizes(self.affine)

    @cached_property
    def voxels(self) -> np.ndarray:
        """(3, k, j, i): each node's voxel coordinates i, j and k."""
        return (np.indices(self.shape)[::-1].T * self.step + self.origin).T

    def sample(self, volume: np.ndarray) -> np.ndarray:
        """A volume (i, j, k) at the nodes, averaged over about a cell."""
        blurred = ndimage.gaussian_filter(volume.astype(np.float32), 0.3 * self.step)
        return ndimage.map_coordinates(blurred, self.voxels, order=1, mode="nearest")

    def motions(self, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per millimetre or degree of each pose parameter, in voxels: how each node moves (6, 3, k, j, i), and
        how each axis turns (6, 3, axis).
        """
        generators = np.zeros((6, 4, 4))
        generators[:3, :3, 3] = np.eye(3)
        generators[3:, :3, :3] = np.radians(np.cross(np.eye(3), np.eye(3)[:, None]))
        generators[3:, :3, 3] = -generators[3:, :3, :3] @ centre
        generators = (np.linalg.inv(self.affine) @ generators @ self.affine)[:, :3]
        moves = np.tensordot(generators[..., :3], self.voxels, 1) + generators[..., 3, None, None, None]
        return moves.astype(np.float32), generators[..., :3].astype(np.float32)

    @cached_property
    def _cosines(self) -> list[np.ndarray]:
        waves = [np.cos(np.pi / n * np.outer(np.arange(n) + 0.5, np.arange(n))) for n in self.shape[::-1]]
        return [(each / np.linalg.norm(each, axis=0)).astype(np.float32) for each in waves]

    @cached_property
    def skeleton(self) -> "NodeGrid":
        """Three nodes along each axis, which are enough to hold a polynomial of second degree."""
        return NodeGrid((3, 3, 3), self.origin, self.step * (np.array(self.shape[::-1]) - 1) / 2, self.affine)

    @cached_property
    def _parabolas(self) -> list[np.ndarray]:
        inverse = np.linalg.inv(np.vander([0, 1, 2]))
        return [(np.vander(np.linspace(0, 2, n), 3) @ inverse).astype(np.float32) for n in self.shape[::-1]]

    @cached_property
    def _differences(self) -> list[np.ndarray]:
        sizes = zip(self.shape[::-1], self.step, strict=True)
        return [(np.gradient(np.eye(n), axis=0) / step).astype(np.float32) for n, step in sizes]

    @cached_property
    def wavenumbers(self) -> list[np.ndarray]:
        """Of the cosines along i, j and k, in radians per millimetre, as second differences see them."""
        along = [2 * np.sin(np.pi * np.arange(n) / n / 2) for n in self.shape]
        grids = np.meshgrid(*along, indexing="ij")[::-1]
        return [(each / mm).astype(np.float32) for each, mm in zip(grids, self.spacing_mm, strict=True)]

    def from_cosines(self, values: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return _along_each(self._cosines, values, adjoint)

    def from_skeleton(self, values: np.ndarray, adjoint: bool = False) -> np.ndarray:
        return _along_each(self._parabolas, values, adjoint)

    def derivative(self, values: np.ndarray, axis: int, adjoint: bool = False) -> np.ndarray:
        """Per voxel, along i, j or k."""
        matrix = self._differences[axis]
        return _along(matrix.T if adjoint else matrix, values, axis)


def _along_each(matrices: list[np.ndarray], values: np.ndarray, adjoint: bool) -> np.ndarray:
    for axis in (2, 1, 0) if adjoint else (0, 1, 2):
        values = _along(matrices[axis].T if adjoint else matrices[axis], values, axis)
    return values


def _along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    before, after = values.shape[: -1 - axis], values.shape[values.ndim - axis :]
    if axis == 0:
        return (values.reshape(-1, matrix.shape[1]) @ matrix.T).reshape(*before, len(matrix))
    return (matrix @ values.reshape(*before, matrix.shape[1], -1)).reshape(*before, len(matrix), *after)
