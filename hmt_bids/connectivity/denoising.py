"""Confounds regressed out. Every signal keeps its mean, which is also its value in the volumes that are left out."""

from collections.abc import Callable, Iterable, Iterator
from itertools import compress, islice

import numpy as np

from hmt_bids.confounds.recommended import Regressors
from hmt_bids.numerics.linalg import residuals

_VOLUMES_AT_ONCE = 8


def cleaned(signals: np.ndarray, regressors: Regressors) -> np.ndarray:
    """Of signals (volumes, n)."""
    usable = signals[regressors.usable]
    result = np.tile(usable.mean(axis=0), (len(signals), 1))
    result[regressors.usable] += residuals(usable, regressors.basis)
    return result


def cleaned_volumes(read: Callable[[], Iterable[np.ndarray]], regressors: Regressors) -> Iterator[np.ndarray]:
    """The same of a series. nilearn would need all of it in memory, several times over.

    Each voxel's coefficients are held for what is removed, or else for what is kept, if that is less.
    """
    removed, usable = regressors.basis, regressors.usable
    holds_kept = 2 * removed.shape[1] > len(removed)
    basis = np.linalg.qr(removed, "complete")[0][:, removed.shape[1] :] if holds_kept else removed
    # The last column gives the mean. Less the first volume, float32 is exact enough.
    basis = np.column_stack([basis, np.full(len(basis), 1 / len(basis))]).astype(np.float32)
    first = next(compress(read(), usable)).astype(np.float32)
    weights = _coefficients((volume - first for volume in compress(read(), usable)), basis, first.size)
    mean = first + weights[:, -1].reshape(first.shape, order="F")

    fitted = (
        image.reshape(first.shape, order="F")
        for start in range(0, len(basis), _VOLUMES_AT_ONCE)
        for image in basis[start : start + _VOLUMES_AT_ONCE, :-1] @ weights[:, :-1].T
    )
    if holds_kept:
        yield from (mean + next(fitted) if is_usable else mean for is_usable in usable)
    else:
        for volume, is_usable in zip(read(), usable, strict=True):
            yield mean + (volume - first - next(fitted)) if is_usable else mean


def _coefficients(volumes: Iterator[np.ndarray], basis: np.ndarray, n_voxels: int) -> np.ndarray:
    """(voxels, columns), summed in place."""
    from scipy.linalg.blas import sgemm

    weights = np.zeros((n_voxels, basis.shape[1]), np.float32, order="F")
    for start in range(0, len(basis), _VOLUMES_AT_ONCE):
        block = np.array([volume.ravel("F") for volume in islice(volumes, _VOLUMES_AT_ONCE)], np.float32)
        weights = sgemm(1.0, block.T, basis[start : start + _VOLUMES_AT_ONCE], 1.0, weights, overwrite_c=True)
    return weights
