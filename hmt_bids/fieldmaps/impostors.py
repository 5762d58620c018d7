"""Images of a field map that are not what their names say."""

import numpy as np

from hmt_bids.core.errors import BadDataError
from hmt_bids.core.images import Volume
from hmt_bids.registration.masks import epi_brain_mask

_LEAST_SMOOTHNESS, _MOST_LIKENESS = 0.6, 0.6
_LEAST_DIFFERENCE, _MOST_UNCONSERVED = 0.12, 0.5


def check_kinds(maps: list[Volume], magnitude: Volume) -> None:
    """A magnitude has no noise of its own size around the head, and a phase or field has none of its anatomy."""
    data = magnitude.data
    if np.ptp(data) > 0 and _correlation(data[1:], data[:-1]) < _LEAST_SMOOTHNESS:
        raise BadDataError("its magnitude image shows no head, and may be a phase image")
    brain = epi_brain_mask(magnitude)
    beside = brain[1:] & brain[:-1]
    for each in maps:
        if _correlation(np.diff(each.data, axis=0)[beside], np.diff(data, axis=0)[beside]) > _MOST_LIKENESS:
            raise BadDataError("it shows the anatomy of its magnitude image, so it holds no phase or field")


def has_both_directions(volumes: np.ndarray, axis: int) -> bool:
    """Whether some of an image's volumes (i, j, k, n) are distorted otherwise than its last.

    They then differ much, but hardly in their sums along the phase-encoding axis, which movement would change.
    """
    scaled = volumes / np.maximum(volumes.mean(axis=(0, 1, 2)), 1e-30)
    differences = scaled[..., :-1] - scaled[..., -1:]
    sizes, along, across = (
        np.sqrt(np.square(each).reshape(-1, each.shape[-1]).sum(axis=0))
        for each in (differences, differences.sum(axis=axis), differences.sum(axis=int(axis == 0)))
    )
    large = sizes > _LEAST_DIFFERENCE * np.linalg.norm(scaled[..., -1])
    return bool((large & (along < _MOST_UNCONSERVED * across)).any())


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if first.size < 2 or not (first.std() and second.std()):
        return 0.0
    return float(np.corrcoef(first.ravel(), second.ravel())[0, 1])
