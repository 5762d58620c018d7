"""Which pixels the refined tracker reads: tiles of 4×4, favouring those with edges in them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume

TILE = 4
_PIXEL_PITCH_MM = 4.0  # finer pixels are dealt out to interleaved tiles, so that a tile spans about 16 mm
_AROUND_BRAIN_MM = 8.0
_HELD_OUT = 8  # one tile in so many

#: Tiles for each excitation.
_SPARSE, _COARSE, _FINE = 20, 48, 200


@dataclass(frozen=True, eq=False)
class Tiles:
    """Pixels of each slice, tile after tile, the same in every volume."""

    pixels: np.ndarray  # (n,) uint32: the flat index within the slice
    bounds: np.ndarray  # (slices + 1,): slice k owns bounds[k]:bounds[k + 1]

    @classmethod
    def of(cls, corners: np.ndarray, stride: int, slices: int, width: int) -> "Tiles":
        """From each tile's first pixel (n, 3), as slice, row and column in order of slice."""
        within = stride * np.indices((TILE, TILE)).reshape(2, 1, -1)
        rows, columns = (corners[:, 1:].T[..., None] + within).reshape(2, -1)
        bounds = np.searchsorted(corners[:, 0], np.arange(slices + 1))
        return cls((rows * width + columns).astype(np.uint32), bounds * TILE * TILE)


@dataclass(frozen=True, eq=False)
class TileSets:
    sparse: Tiles  # for ranking particles
    coarse: Tiles  # while the poses are still far off
    fine: Tiles
    held_out: Tiles  # in none of the above
    final: Tiles  # the fine and the held-out ones, after cross-validation


@dataclass(frozen=True, eq=False)
class RankedTiles:
    """Every tile near the brain. How many of each slice are read depends on how many slices share a pose."""

    corners: np.ndarray  # (n, 3), as ``Tiles.of`` takes them
    rank: np.ndarray  # (n,) within the slice
    held: np.ndarray  # (n,)
    stride: int
    shape: tuple[int, ...]  # slices, rows and columns

    def sets(self, slices_per_pose: float) -> TileSets:
        def best(count: float) -> np.ndarray:
            return ~self.held & (self.rank < max(count, 6))

        fine = best(_FINE / slices_per_pose**0.5)
        masks = (
            best(_SPARSE / slices_per_pose),
            best(_COARSE / slices_per_pose**0.5),
            fine,
            self.held,
            fine | self.held,
        )
        slices, _, columns = self.shape
        return TileSets(*(Tiles.of(self.corners[mask], self.stride, slices, columns) for mask in masks))


def rank_tiles(mean: Volume, brain: np.ndarray, seed: int) -> RankedTiles:
    sizes = voxel_sizes(mean.affine)[::-1]
    slices, rows, columns = mean.data.T.shape
    stride = int(np.clip(round(_PIXEL_PITCH_MM / sizes[1:].mean()), 1, max(1, min(rows, columns) // 24)))
    block = TILE * stride
    starts = [np.flatnonzero(np.arange(size - block + stride) % block < stride) for size in (rows, columns)]
    corners = np.stack(np.meshgrid(np.arange(slices), *starts, indexing="ij"), axis=-1).reshape(-1, 3)

    def tile_means(image: np.ndarray) -> np.ndarray:
        k, row, column = corners.T
        return np.mean(
            [image[k, row + a * stride, column + b * stride] for a, b in np.ndindex(TILE, TILE)], axis=0
        )

    near = ndimage.maximum_filter(brain.T, 2 * np.rint(_AROUND_BRAIN_MM * 0.8 / sizes).astype(int) + 1)
    corners = corners[tile_means(near) > 0.3]
    k, row, column = (corners // [1, block, block]).T
    held = (column + 3 * row + k) % _HELD_OUT == 0

    # A draw without replacement, by gradient energy: the strongest edges alone would all lie on the outline.
    energy = tile_means(np.square(np.gradient(mean.data.T, *sizes)).sum(axis=0))
    order = np.lexsort((np.random.default_rng(seed).exponential(size=len(k)) / (energy + 1e-30), held, k))
    rank = np.empty(len(k), int)
    rank[order] = np.arange(len(k)) - np.searchsorted(k, k)
    return RankedTiles(corners, rank, held, stride, (slices, rows, columns))
