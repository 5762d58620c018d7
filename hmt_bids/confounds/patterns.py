"""The brain's own signal keeps to a few patterns in space. What lies outside them is artefact or noise."""

import numpy as np

from hmt_bids.model.slices import spread_out

_MOST_PATTERNS, _PATTERN_VOLUMES, _BLOCKS = 12, 160, 8
_DAMAGED = 2.5  # times the usual size of an example


def outside_patterns(values: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """(volumes, cells). The patterns are the other half's, or a calm volume's own artefact would be among them."""
    half, outside = np.arange(len(calm)) * _BLOCKS // len(calm) % 2, np.empty_like(values)
    deviation = deviation_of(values[calm])
    for own in (half == 0, half == 1):
        outside[own] = without_patterns(values[own], values[calm & ~own], deviation)
    return outside


def without_patterns(
    values: np.ndarray, examples: np.ndarray, deviation: np.ndarray | None = None
) -> np.ndarray:
    """Values (n, cells), less their part in the main patterns of the examples (volumes, cells)."""
    deviation = deviation_of(examples) if deviation is None else deviation
    rows = examples[spread_out(np.ones(len(examples)), _PATTERN_VOLUMES)] / deviation
    if len(rows):  # a damaged volume would be a pattern of its own
        sizes = np.linalg.norm(rows, axis=1)
        rows = rows[sizes <= _DAMAGED * np.median(sizes)]
    variances, courses = np.linalg.eigh((rows @ rows.T).astype(float))
    main = np.argsort(-variances)[: min(_MOST_PATTERNS, min(rows.shape) // 4)]
    patterns = (courses[:, main] / np.sqrt(np.abs(variances[main]) + 1e-12)).T.astype(np.float32) @ rows
    return values - values @ (patterns / deviation).T @ (patterns * deviation)


def deviation_of(values: np.ndarray) -> np.ndarray:
    """(cells,), and no less than the median, so that neither wild nor flat cells lead."""
    deviation = np.sqrt(np.square(values).mean(axis=0)) + 1e-6
    return np.maximum(deviation, np.median(deviation))
