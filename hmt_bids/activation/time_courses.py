"""The response around a condition's events, with no shape assumed: a finite impulse response."""

from dataclasses import dataclass

import numpy as np

from hmt_bids.activation.events import Events
from hmt_bids.numerics.linalg import residuals

#: A response is followed until so long after the event's end, in steps of a volume, or of at least so many seconds.
_AFTER_S, _LEAST_STEP_S = 18.0, 1.0
_LEAST_STEPS, _LEAST_DOF = 4, 5
#: Beyond it, some sum of the responses is all but the baseline, as when they fill the cycle of a periodic design.
_MOST_CONDITION_NUMBER = 30.0


@dataclass(frozen=True, eq=False)
class TimeCourses:
    """Each has a row for each condition and time."""

    conditions: list[str]
    times_s: np.ndarray  # from the events' onsets to the middle of each step
    effects: np.ndarray  # (rows, signals)


def time_courses(
    signals: np.ndarray, times_s: np.ndarray, repetition_time_s: float, nuisance: np.ndarray, events: Events
) -> TimeCourses | None:
    """Of signals (volumes, n), beside an orthonormal nuisance. They are cut short until the run can tell them apart."""
    names, step_s = sorted(set(events.conditions)), max(repetition_time_s, _LEAST_STEP_S)
    counts = [int((np.median(events.timing(name)[1]) + _AFTER_S) / step_s) for name in names]
    rows = [(name, step) for name, count in zip(names, counts, strict=True) for step in range(count)]
    steps_since = {
        name: np.floor((times_s[:, None] - events.timing(name)[0]) / step_s + 1e-6) for name in names
    }
    counted = [np.count_nonzero(steps_since[name] == step, axis=1) for name, step in rows]
    design, steps = residuals(np.column_stack(counted), nuisance), np.array([step for _, step in rows])
    is_seen = np.linalg.norm(design, axis=0) > 1e-6
    for count in range(max(counts), _LEAST_STEPS - 1, -1):
        columns = design[:, kept := np.flatnonzero(is_seen & (steps < count))]
        if not len(kept) or len(design) - nuisance.shape[1] - len(kept) < _LEAST_DOF:
            continue
        if np.linalg.cond(columns / np.linalg.norm(columns, axis=0)) < _MOST_CONDITION_NUMBER:
            return TimeCourses(
                [rows[n][0] for n in kept], (steps[kept] + 0.5) * step_s, np.linalg.pinv(columns) @ signals
            )
    return None
