"""The patterns in space that the brain's own signal keeps to. What lies outside them is artefact or noise.

Networks fluctuate over whole lobes, as smoothly as any coil's field, and by chance they follow the pose a little.
Whatever is judged beside their patterns does not take them for an effect of motion.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.model.slices import spread_out

#: A real brain has more patterns than a run can show, so their number is set by the examples alone.
_EXAMPLES_PER_PATTERN = 4
_MOST_EXAMPLES = 160
_BLOCKS = 8
_DAMAGED = 2.5  # times the usual size of an example


@dataclass(frozen=True, eq=False)
class Patterns:
    directions: np.ndarray  # (n, cells): orthonormal, in units of each cell's deviation
    sizes: np.ndarray  # (n,): the root mean square of each one's time course
    deviation: np.ndarray  # (cells,)

    @classmethod
    def of(
        cls,
        examples: np.ndarray,
        deviation: np.ndarray | None = None,
        per_pattern: int = _EXAMPLES_PER_PATTERN,
    ) -> "Patterns":
        """The principal components of examples (volumes, cells) of the signal's change."""
        deviation = deviation_of(examples) if deviation is None else deviation
        rows = examples[spread_out(np.ones(len(examples)), _MOST_EXAMPLES)] / deviation
        if len(rows):  # a damaged volume would be a pattern of its own
            lengths = np.linalg.norm(rows, axis=1)
            rows = rows[lengths <= _DAMAGED * np.median(lengths)]
        squares, courses = np.linalg.eigh((rows @ rows.T).astype(float))
        main = np.argsort(-squares)[: min(rows.shape) // per_pattern]
        lengths = np.sqrt(np.abs(squares[main]) + 1e-12)
        directions = (courses[:, main] / lengths).T.astype(np.float32) @ rows
        return cls(directions, lengths / np.sqrt(max(len(rows), 1)), deviation)

    @property
    def maps(self) -> np.ndarray:
        """(n, cells), each at its usual size."""
        return self.sizes[:, None] * self.directions * self.deviation

    def removed_from(self, values: np.ndarray) -> np.ndarray:
        """Values (n, cells), less their part in the patterns."""
        return values - values @ (self.directions / self.deviation).T @ (self.directions * self.deviation)


def outside_patterns(values: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """(volumes, cells), each less the patterns of the ``calm`` volumes in the other half of the run.

    A calm volume's own artefact would otherwise be among them.
    """
    second = second_half(len(calm))
    deviation = deviation_of(values[calm])
    outside = np.empty_like(values)
    for own in (~second, second):
        outside[own] = Patterns.of(values[calm & ~own], deviation).removed_from(values[own])
    return outside


def second_half(volumes: int) -> np.ndarray:
    """(volumes,): every other block of time. Single volumes would share the brain's slow signal with the rest."""
    return np.arange(volumes) * _BLOCKS // volumes % 2 == 1


def deviation_of(values: np.ndarray) -> np.ndarray:
    """(cells,), and no less than the median, so that neither wild nor flat cells lead."""
    deviation = np.sqrt(np.square(values).mean(axis=0)) + 1e-6
    return np.maximum(deviation, np.median(deviation))
