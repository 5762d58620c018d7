"""What the subject was asked to do, and when."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

#: An event without duration evokes as much as a block of this length, as in SPM.
IMPULSE_S = 1.0
#: The model's response grows in step with an event's duration. The brain's does not, for events as brief as this.
_INSTANT_S = 0.25
_MOST_RATIO_OF_DURATIONS = 1.25


@dataclass(frozen=True, eq=False)
class Events:
    """One entry per event. Onsets count from the onset of the first stored volume, and may be negative."""

    onsets_s: np.ndarray  # (events,) finite
    durations_s: np.ndarray  # (events,) finite; 0 is an impulse
    conditions: tuple[str, ...]  # (events,) the names as the data set spells them
    modulation: np.ndarray | None = None  # (events,) what each response is multiplied by, where not all are 1
    #: Further regressors, by the names of their columns: each event's value (events,), less its condition's mean.
    modulators: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def content(self) -> tuple[object, ...]:
        """Whose ``repr`` changes with any of it but the modulators."""
        modulation = None if self.modulation is None else self.modulation.tolist()
        return self.onsets_s.tolist(), self.durations_s.tolist(), self.conditions, modulation

    @property
    def names(self) -> tuple[str, ...]:
        """The distinct conditions, sorted, and then the modulators."""
        return (*sorted(set(self.conditions)), *self.modulators)

    def timing(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Onsets and durations of one condition."""
        return self.onsets_s[self._of(name)], self.durations_s[self._of(name)]

    def amplitudes(self, name: str) -> np.ndarray:
        if name in self.modulators:
            return self.modulators[name]
        return (np.ones(len(self.conditions)) if self.modulation is None else self.modulation)[self._of(name)]

    def ambiguity(self, names: Iterable[str]) -> str | None:
        """Why these conditions cannot be compared, if equal responses to them would come out unequal."""
        stated_s = {name: float(np.median(self.timing(name)[1])) for name in names}
        modelled_s = {name: duration_s or IMPULSE_S for name, duration_s in stated_s.items()}
        briefest = min(stated_s, key=stated_s.__getitem__)
        for other in stated_s if stated_s[briefest] < _INSTANT_S else ():
            shorter_s, longer_s = sorted([modelled_s[briefest], modelled_s[other]])
            if longer_s > _MOST_RATIO_OF_DURATIONS * shorter_s:
                return (
                    f"the events of {briefest!r} last {stated_s[briefest]:g} s and those of {other!r} "
                    f"{stated_s[other]:g} s. The model weighs each by its duration, and an instant as {IMPULSE_S:g} s, "
                    "so equal responses would seem to differ. Give both conditions their true durations, or both 0."
                )
        return None

    def _of(self, name: str) -> np.ndarray:
        return np.array(
            [condition == name or name in self.modulators for condition in self.conditions], dtype=bool
        )
