"""Events that can be read, but are not what the user meant: what spreadsheets and log converters do to them."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hmt_bids.activation.events import Events
from hmt_bids.bids.raw.spelling import plain

#: Hardly any block lasts this long, while nearly every event takes as many milliseconds.
_LONG_S = 60.0
#: A run may go on for a minute after its last event, but not for nearly as long again.
_MOST_IDLE_S, _MOST_IDLE_SHARE = 60.0, 0.45
_LEAST_EVENTS = 3  # for a pattern to be no accident
_MANY_CONDITIONS = 10

_CONDITION_COLUMN = re.compile(r"(trial_|event_|task_|block_)?(cond|conditions?)(_?(name|label))?")
_KIND_COLUMN = re.compile(
    r"(\w*_?(type|category|class|label|name|code)|event|task|block|stim|stimulus|value)"
)
_WEIGHT_COLUMN = re.compile(r"amplitude|weights?|modulator|(parametric_|p_?)mod(ulation|ulator)?")
_NOT_CONDITIONS = re.compile(r"resp|key|button|correct|acc|file|sub|participant|hed")


def impossible_timing(
    onsets_s: np.ndarray, durations_s: np.ndarray, conditions: np.ndarray, end_s: float
) -> str | None:
    """The fault, where the times are surely not seconds from the start of the run. NaN is missing."""
    timed = ~np.isnan(onsets_s)
    onsets_s, durations_s, conditions = onsets_s[timed], np.nan_to_num(durations_s[timed]), conditions[timed]
    if not len(onsets_s):
        return None
    gaps_s, late = np.diff(np.unique(onsets_s)), np.mean(onsets_s >= end_s)
    if late >= 0.5 and len(gaps_s) and np.median(gaps_s) > max(end_s / 2, 4 * _LONG_S):
        return (
            f"the onsets reach {onsets_s.max():g} in a run of {end_s:g} s, and are probably in milliseconds"
        )
    if late == 1:
        return (
            f"every event begins after the run ends at {end_s:g} s. The onsets may be clock times, or milliseconds, "
            "or count from an earlier run"
        )
    several = len(onsets_s) >= _LEAST_EVENTS
    if several and len(gaps_s) == 0 and len(set(durations_s)) > max(len(set(conditions)), 2):
        return (
            f"every event begins at {onsets_s[0]:g} s, so the onset and duration columns are probably swapped"
        )
    lengths_s = durations_s - onsets_s
    if (
        several
        and lengths_s.min() >= 0
        and _overlapping(onsets_s, durations_s) > 0.5
        and np.ptp(lengths_s) < np.ptp(onsets_s) / 2
    ):
        return (
            "each duration is a little more than its onset, so that column probably holds the times at which "
            "events end"
        )
    for name in np.unique(conditions):
        own = conditions == name
        typical_s = np.median(durations_s[own])
        if typical_s > max(3 * end_s, 4 * _LONG_S) or (
            typical_s > _LONG_S and _overlapping(onsets_s[own], durations_s[own] / 2) > 0.5
        ):
            return (
                f"events of {str(name)!r} last {typical_s:g} s in a run of {end_s:g} s, so the durations are "
                "probably in milliseconds"
            )
    return None


def joined_runs(events: Events) -> str | None:
    """The fault, where the file surely holds several runs. In one that is only sorted oddly, no events collide."""
    count = _runs_in(events)
    if count > 1 and _overlapping(events.onsets_s, events.durations_s) > 0.25:
        return f"the onsets start over and their events collide, so the file holds {count} runs"
    return None


def doubts(events: Events, rows: Sequence[Mapping[str, str]], end_s: float) -> Iterator[str]:
    """What is likely to be a mistake. ``rows`` are the events' cells, by column."""
    yield from _of_timing(events, end_s)
    yield from _of_names(events)
    yield from _of_columns(events, rows)


def _overlapping(onsets_s: np.ndarray, durations_s: np.ndarray) -> float:
    """The share of events that last well into the next. A few frames are a log's jitter."""
    order = np.argsort(onsets_s)
    gaps_s = np.diff(onsets_s[order])
    return float(np.mean(durations_s[order][:-1] > 1.1 * gaps_s + 0.1)) if len(gaps_s) else 0.0


def _of_timing(events: Events, end_s: float) -> Iterator[str]:
    last_s = (events.onsets_s + events.durations_s).max()
    if (
        len(events.onsets_s) >= _LEAST_EVENTS
        and np.isfinite(end_s)
        and end_s - last_s > max(_MOST_IDLE_S, _MOST_IDLE_SHARE * end_s)
    ):
        yield (
            f"the events end at {last_s:g} s, and the run at {end_s:g} s. Check that the onsets are seconds from the "
            "start, and not volumes, minutes or intervals, and that no rows are missing"
        )
    if overlapping := [name for name in events.names if _overlapping(*events.timing(name)) >= 0.5]:
        yield (
            f"the events of {overlapping} overlap one another, so their responses add up. Check the durations and "
            "their unit"
        )
    elif events.durations_s.max() > max(2 * end_s, _LONG_S):
        yield (
            f"an event lasts {events.durations_s.max():g} s in a run of {end_s:g} s. Check whether it is in "
            "milliseconds"
        )
    if (count := _runs_in(events)) > 1:
        yield f"the onsets start over, so the file may hold {count} runs, which were all modelled in this one"


def _runs_in(events: Events) -> int:
    """How often the file goes through all its conditions from an early onset to a late one."""
    starts = np.flatnonzero(np.diff(events.onsets_s) < -np.ptp(events.onsets_s) / 2) + 1
    stretches = np.split(np.array(events.conditions), starts)
    are_alike = all(len(each) >= _LEAST_EVENTS and set(each) == set(stretches[0]) for each in stretches)
    return len(stretches) if are_alike else 1


def _of_names(events: Events) -> Iterator[str]:
    spellings = Counter(map(plain, events.names))
    if alike := [name for name in events.names if spellings[plain(name)] > 1]:
        yield f"the conditions {alike} differ only in case, in a separator or in a decimal, and are modelled apart"
    if len(events.names) == len(events.conditions) > _MANY_CONDITIONS:
        yield (
            f"each of the {len(events.names)} events is a condition of its own. Check whether trial_type holds "
            "the conditions"
        )


def _of_columns(events: Events, rows: Sequence[Mapping[str, str]]) -> Iterator[str]:
    for column in dict.fromkeys(name for row in rows for name in row):
        cells = [row.get(column, "") for row in rows]
        values = set(cells) - {"", "n/a"}
        if column in ("onset", "duration", "trial_type", "modulation") or len(values) < 2:
            continue
        if _WEIGHT_COLUMN.fullmatch(column):
            yield f"the column {column!r} is not used. To weight the events by it, name it modulation"
        elif len(set(zip(cells, events.conditions, strict=True))) > len(events.names) and _names_conditions(
            column, values, events
        ):
            yield f"the column {column!r} looks like the conditions, and is not used. To model them, name it trial_type"


def _names_conditions(column: str, values: set[str], events: Events) -> bool:
    """Beside a trial_type that tells events apart, only a column that calls itself the conditions counts."""
    if _CONDITION_COLUMN.fullmatch(column):
        return True
    if len(events.names) > 1 or _NOT_CONDITIONS.search(column):
        return False
    is_text = all(re.search(r"[^\d\s.,+eE-]", value) for value in values)
    named = bool(_KIND_COLUMN.fullmatch(column))
    return (named and is_text) or ((named or is_text) and len(values) <= len(events.conditions) / 2)
