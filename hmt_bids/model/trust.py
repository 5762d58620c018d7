"""The one rule for how much of an effect is applied.

An effect must be large enough to tell from the brain's own signal, and data that it was not fitted to must bear it
out. Each has a floor, at which a run without the effect could show as much. The effect fades in above that floor, so
no run's result hangs on which side of a number it falls, and work on an effect below its floor can be skipped.
"""

from typing import TypeVar

import numpy as np

_Measure = TypeVar("_Measure", float, np.ndarray)


def trust(measured: _Measure, floor: float) -> _Measure:
    """0 up to the floor, rising evenly to 1 at twice the floor."""
    return np.clip(measured / floor - 1, 0.0, 1.0)
