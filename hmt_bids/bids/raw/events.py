"""From the rows of events.tsv to the events that a run can show."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids.activation.events import Events
from hmt_bids.bids.raw import event_checks
from hmt_bids.bids.raw.spelling import missing_codes
from hmt_bids.bids.raw.tables import Row, column_name, numbers, read_rows, texts
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.notes import Code, Note, remark, warn

#: The one condition of a file without trial types.
UNNAMED_CONDITION = "task"

_COLUMNS = ("onset", "duration", "trial_type", "modulation")
_RESPONSE_LASTS_S = 32.0


def read_events(
    path: Path, end_s: float, warnings: list[Note], modulators: Sequence[str] = ()
) -> Events | None:
    """The events that can show in a run which ends at ``end_s``, or None if there are none to be trusted.

    They have those of the ``modulators`` that the file has columns for.
    """
    rows = read_rows(path, _COLUMNS[:2], _COLUMNS, warnings)
    if not rows:
        warn(warnings, Code.NO_EVENTS, f"{path.name} has no rows, so there are no activation maps.")
        return None
    onsets_s, durations_s, modulation = (
        numbers(path, rows, name, " of seconds" * (name != "modulation"))
        for name in ("onset", "duration", "modulation")
    )
    conditions = _conditions(rows)
    if impossible := event_checks.impossible_timing(onsets_s, durations_s, np.array(conditions), end_s):
        warnings.append(_unusable(path, impossible))
        return None
    described = zip(
        onsets_s.astype(str), durations_s.astype(str), modulation.astype(str), conditions, strict=True
    )
    first_of: dict[tuple[str, ...], int] = {}
    repeated = np.array([first_of.setdefault(row, index) != index for index, row in enumerate(described)])
    keep = np.ones(len(rows), dtype=bool)
    for dropped, reason in (
        (np.isnan(onsets_s), "have no onset"),
        (np.array([not name for name in conditions]), "have no trial_type"),
        (durations_s < 0, "have a negative duration"),
        (repeated, "repeat an earlier row"),
        (onsets_s >= end_s, f"begin after the run ends at {end_s:g} s"),
        (onsets_s + np.nan_to_num(durations_s) < -_RESPONSE_LASTS_S, "end long before the run begins"),
    ):
        if count := np.count_nonzero(dropped & keep):
            warn(
                warnings,
                Code.EVENTS_DROPPED,
                f"{path.name}: {count} of {len(rows)} events {reason} and were dropped.",
            )
        keep &= ~dropped
    if not keep.any():
        warn(
            warnings,
            Code.EVENTS_UNUSABLE,
            f"{path.name} has no usable event, so there are no activation maps.",
        )
        return None
    if count := np.count_nonzero(np.isnan(durations_s[keep])):
        warn(
            warnings,
            Code.MISSING_VALUE,
            f"{path.name}: {count} of {len(rows)} events have no duration and count as instants.",
        )
    events = Events(
        onsets_s[keep],
        np.nan_to_num(durations_s[keep]),
        tuple(conditions[index] for index in np.flatnonzero(keep)),
        _modulation(path, modulation[keep], warnings),
    )
    if joined := event_checks.joined_runs(events):
        warnings.append(_unusable(path, joined))
        return None
    rows = [rows[index] for index in np.flatnonzero(keep)]
    columns = {
        name: column_name(name) for name in modulators if any(column_name(name) in row for _, row in rows)
    }
    cells = [{key: cell for key, cell in row.items() if key not in columns.values()} for _, row in rows]
    warnings += [
        Note(Code.EVENTS_DOUBTFUL, f"{path.name}: {doubt}.")
        for doubt in event_checks.doubts(events, cells, end_s)
    ]
    centred = {name: _centred(path, rows, column, events, warnings) for name, column in columns.items()}
    if shared := set(centred) & set(events.names):
        raise BadDataError(
            f"{path}: {min(shared)} is both a condition and a column of --modulators. Rename one."
        )
    return replace(events, modulators=centred)


def _centred(path: Path, rows: list[Row], column: str, events: Events, warnings: list[Note]) -> np.ndarray:
    """Within each condition, whose effect so stays what it is without the modulator. A missing value is the mean."""
    values, conditions = numbers(path, rows, column), np.array(events.conditions)
    if (coded := missing_codes(values)).any():
        text = f"{path.name}: the {column} {values[coded][0]:g} was taken for a missing value. Write n/a for one."
        warn(warnings, Code.MISSING_VALUE, text)
    centred, is_known = np.zeros(len(values)), np.isfinite(values) & ~coded
    for name in np.unique(conditions[is_known]):
        own = is_known & (conditions == name)
        centred[own] = (values[own] - values[own].mean()) * (np.ptp(values[own]) > 0)
    if not centred.any():
        raise BadDataError(
            f"{path}: the column {column} is constant within each condition, so it can modulate nothing. Leave it "
            "out of --modulators."
        )
    return centred


def _unusable(path: Path, fault: str) -> Note:
    return Note(
        Code.EVENTS_UNUSABLE, f"{path.name}: {fault}. There are no activation maps until it is corrected."
    )


def _modulation(path: Path, values: np.ndarray, warnings: list[Note]) -> np.ndarray | None:
    """As in nilearn, the values are not centred."""
    if np.isnan(values).all() or (values == 1).all():
        return None
    warnings.append(
        remark(
            Code.MODULATED,
            f"{path.name}: each event's response is multiplied by its modulation, which is not centred.",
        )
    )
    if (coded := missing_codes(values)).any():
        warn(
            warnings,
            Code.MISSING_VALUE,
            f"{path.name}: the modulation {values[coded][0]:g} was taken for a missing value. Write n/a for one.",
        )
        values = np.where(coded, np.nan, values)
    if count := np.count_nonzero(np.isnan(values)):
        warn(
            warnings,
            Code.MISSING_VALUE,
            f"{path.name}: {count} of {len(values)} events have no modulation, and count as 1.",
        )
    return np.nan_to_num(values, nan=1.0)


def _conditions(rows: list[Row]) -> list[str]:
    """Each row's condition, empty where it has none. Only n/a is missing: None, NA and 01 are names."""
    names = ["" if name.lower() == "n/a" else name for name in texts(rows, "trial_type")]
    return names if any(names) else [UNNAMED_CONDITION] * len(rows)
