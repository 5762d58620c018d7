"""Confounds regressed out. Every signal keeps its mean, which is also its value in the volumes that are left out."""

from collections.abc import Callable, Iterable, Iterator
from itertools import compress

import numpy as np

from hmt_bids.confounds.recommended import Regressors


def cleaned(signals: np.ndarray, regressors: Regressors) -> np.ndarray:
    """Of signals (volumes, n)."""
    from nilearn.signal import clean

    means = signals[regressors.usable].mean(axis=0)
    result = np.tile(means, (len(signals), 1))
    result[regressors.usable] += clean(
        signals - means,
        detrend=False,
        standardize=None,
        confounds=regressors.matrix if regressors.columns else None,
        sample_mask=np.flatnonzero(regressors.usable),
    )
    return result


def cleaned_volumes(read: Callable[[], Iterable[np.ndarray]], regressors: Regressors) -> Iterator[np.ndarray]:
    """The same of a series, which is read twice. nilearn would need all of it in memory, several times over."""
    from scipy.linalg.blas import sger

    basis, first = regressors.basis.astype(np.float32), next(compress(read(), regressors.usable))
    weights = np.zeros((first.size, basis.shape[1]), np.float32, order="F")
    for row, volume in zip(basis, compress(read(), regressors.usable), strict=True):
        weights = sger(1.0, (volume - first).ravel("F"), row, a=weights, overwrite_a=True)

    def image(row: np.ndarray) -> np.ndarray:
        return (weights @ row).reshape(first.shape, order="F")

    usual, rows = basis.mean(axis=0), iter(basis)
    for volume, usable in zip(read(), regressors.usable, strict=True):
        yield volume - image(next(rows) - usual) if usable else first + image(usual)
