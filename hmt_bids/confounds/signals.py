"""Mean signals and principal components of the tissues that should hold no activation."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.numerics.linalg import residuals
from hmt_bids.numerics.voxels import map_voxels, unmask

#: CompCor keeps the components that explain this share of the variance, as fMRIPrep does.
RETAINED_VARIANCE = 0.5

#: tCompCor uses this share of the brain: the voxels that vary most.
MOST_VARIABLE_SHARE = 0.02

#: The components of all voxels take time as the cube of the run's length. Beyond this length, a sample serves.
_LONG_RUN_VOLUMES, _LONG_RUN_VOXELS = 1500, 600

PURE_TISSUE = 0.9
MIN_TISSUE_VOXELS = 30
_TOUCHED = 0.02  # the share of a voxel


@dataclass(frozen=True, eq=False)
class Tissues:
    """Probabilities (i, j, k) on the boldref's grid."""

    gray: np.ndarray
    white: np.ndarray
    csf: np.ndarray
    lesion: np.ndarray | None = None

    def sound(self, brain: np.ndarray) -> np.ndarray:
        """The brain's voxels that a lesion does not reach. Of a slab that lies wholly within it, all are kept."""
        sound = brain if self.lesion is None else brain & (self.lesion < _TOUCHED)
        return sound if sound.sum() >= MIN_TISSUE_VOXELS else brain


@dataclass(frozen=True, eq=False)
class Components:
    time_courses: np.ndarray  # (volumes, components), orthonormal
    singular_values: np.ndarray  # (components,)
    variance_explained: np.ndarray  # (components,) as shares of the whole


def tissue_mask(probability: np.ndarray, gray: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Voxels of one tissue that gray matter does not reach.

    Large voxels leave few that qualify, so the demands drop in turn until enough do.
    """
    near_gray = ndimage.binary_dilation(gray > 0.5)
    pure = brain & (probability > PURE_TISSUE)
    for mask in (pure & ~near_gray, pure):
        if mask.sum() >= MIN_TISSUE_VOXELS:
            return mask
    return brain & (probability > 0.5)


def mean_signal(series: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(volumes,)"""
    sums = map_voxels(lambda chunk: chunk.sum(axis=1, dtype=np.float64), series, mask)
    return sum(sums) / mask.sum()


def most_variable(series: np.ndarray, mask: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """The mask of tCompCor. ``drift`` is an orthonormal basis that holds the constant."""
    spread = np.hstack(list(map_voxels(lambda chunk: residuals(chunk, drift).std(axis=0), series, mask)))
    return unmask(spread >= np.quantile(spread, 1 - MOST_VARIABLE_SHARE), mask)


def compcor(series: np.ndarray, mask: np.ndarray, drift: np.ndarray) -> Components:
    """Of the mask's voxels, each without drift and at unit variance (Behzadi et al. 2007)."""

    def scaled(chunk: np.ndarray) -> np.ndarray:
        filtered = residuals(chunk, drift)
        spread = filtered.std(axis=0)
        varies = spread > 1e-9 * np.abs(chunk[0]) + 1e-30
        return filtered[:, varies] / spread[varies]

    def products(chunk: np.ndarray) -> np.ndarray:
        own = scaled(chunk)
        return own @ own.T

    if len(drift) <= _LONG_RUN_VOLUMES:
        return _leading(*np.linalg.eigh(sum(map_voxels(products, series, mask), np.zeros((len(drift),) * 2))))
    order = np.arange(mask.sum())
    some = unmask(order % -(-len(order) // _LONG_RUN_VOXELS) == 0, mask)
    vectors, sizes, _ = np.linalg.svd(np.hstack(list(map_voxels(scaled, series, some))), full_matrices=False)
    return _leading(sizes[::-1] ** 2, vectors[:, ::-1])


def _leading(values: np.ndarray, vectors: np.ndarray) -> Components:
    """From eigenvalues in rising order, and their vectors."""
    values, vectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
    if not values.any():
        return Components(vectors[:, :0], values[:0], values[:0])
    shares = values / values.sum()
    count = int(np.searchsorted(np.cumsum(shares), RETAINED_VARIANCE)) + 1
    vectors = vectors[:, :count]
    # The sign of an eigenvector is arbitrary; fixing it makes tables comparable between machines.
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])
    return Components(vectors, np.sqrt(values[:count]), shares[:count])
