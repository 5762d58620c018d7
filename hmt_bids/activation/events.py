"""What the subject was asked to do, and when."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Events:
    """One entry per event. Onsets count from the onset of the first stored volume, and may be negative."""

    onsets_s: np.ndarray  # (events,) finite
    durations_s: np.ndarray  # (events,) finite; 0 is an impulse
    conditions: tuple[str, ...]  # (events,) the names as the data set spells them
    modulation: np.ndarray | None = None  # (events,) what each response is multiplied by, where not all are 1

    @property
    def content(self) -> tuple[object, ...]:
        """Whose ``repr`` changes with any of it."""
        modulation = None if self.modulation is None else self.modulation.tolist()
        return self.onsets_s.tolist(), self.durations_s.tolist(), self.conditions, modulation

    @property
    def names(self) -> tuple[str, ...]:
        """The distinct conditions, sorted."""
        return tuple(sorted(set(self.conditions)))

    def timing(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Onsets and durations of one condition."""
        return self.onsets_s[self._of(name)], self.durations_s[self._of(name)]

    def amplitudes(self, name: str) -> np.ndarray:
        return (np.ones(len(self.conditions)) if self.modulation is None else self.modulation)[self._of(name)]

    def _of(self, name: str) -> np.ndarray:
        return np.array([condition == name for condition in self.conditions], dtype=bool)
