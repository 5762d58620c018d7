"""Read events.tsv as people and spreadsheets write it. Cells stay text until a number is needed."""

import csv
import io
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from hmt_bids.activation.events import Events
from hmt_bids.bids.raw import event_checks
from hmt_bids.bids.text import read_text
from hmt_bids.errors import BadDataError, Remark

#: The one condition of a file without trial types.
UNNAMED_CONDITION = "task"

_COLUMNS = ("onset", "duration", "trial_type", "modulation")
_NO_NUMBER = ("", "n/a", "na", "nan", "#n/a", "none", "null")
_RESPONSE_LASTS_S = 32.0

Row = tuple[int, dict[str, str]]  # the line's number, and its cells by column


def read_events(path: Path, end_s: float, warnings: list[str]) -> Events | None:
    """The events that can show in a run which ends at ``end_s``, or None if there are none to be trusted."""
    rows = _read_rows(path, warnings)
    if not rows:
        warnings.append(f"{path.name} has no rows, so there are no activation maps.")
        return None
    onsets_s, durations_s, modulation = (
        _numbers(path, rows, name) for name in ("onset", "duration", "modulation")
    )
    conditions = _conditions(rows)
    if impossible := event_checks.impossible_timing(onsets_s, durations_s, np.array(conditions), end_s):
        warnings.append(f"{path.name}: {impossible}. There are no activation maps until it is corrected.")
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
            warnings.append(f"{path.name}: {count} of {len(rows)} events {reason} and were dropped.")
        keep &= ~dropped
    if not keep.any():
        warnings.append(f"{path.name} has no usable event, so there are no activation maps.")
        return None
    if count := np.count_nonzero(np.isnan(durations_s[keep])):
        warnings.append(f"{path.name}: {count} of {len(rows)} events have no duration and count as instants.")
    events = Events(
        onsets_s[keep],
        np.nan_to_num(durations_s[keep]),
        tuple(conditions[index] for index in np.flatnonzero(keep)),
        _modulation(path, modulation[keep], warnings),
    )
    cells = [rows[index][1] for index in np.flatnonzero(keep)]
    warnings += [f"{path.name}: {doubt}." for doubt in event_checks.doubts(events, cells, end_s)]
    return events


def _modulation(path: Path, values: np.ndarray, warnings: list[str]) -> np.ndarray | None:
    """As in nilearn, the values are not centred."""
    if np.isnan(values).all() or (values == 1).all():
        return None
    warnings.append(
        Remark(f"{path.name}: each event's response is multiplied by its modulation, which is not centred.")
    )
    if count := np.count_nonzero(np.isnan(values)):
        warnings.append(f"{path.name}: {count} of {len(values)} events have no modulation, and count as 1.")
    return np.nan_to_num(values, nan=1.0)


def _read_rows(path: Path, warnings: list[str]) -> list[Row]:
    lines = read_text(path, warnings).split("\n")
    if not any(line.strip() for line in lines):
        return []
    start, delimiter = _find_header(path, lines)
    body = [" ".join(line.split()) for line in lines[start:]] if delimiter == " " else lines[start:]
    header, *records = _split(path, body, delimiter, start)
    # A heading gives way to one that is spelt as BIDS has it: data sets keep a TrialType beside trial_type.
    names = [cell if _column_name(cell) in header[1] else _column_name(cell) for cell in header[1]]
    if repeated := [name for name in _COLUMNS if names.count(name) > 1]:
        raise BadDataError(f"{path}: has the column {repeated[0]} twice. Expected it once. Remove one.")
    for line, cells in records:
        if any(cells[len(names) :]):
            raise BadDataError(
                f"{path}: line {line} has {len(cells)} cells under {len(names)} headings, probably because a "
                "decimal comma or a name was split. Save it with tabs between columns and decimal points."
            )
    return [(line, dict(zip(names, cells, strict=False))) for line, cells in records if any(cells)]


def _find_header(path: Path, lines: list[str]) -> tuple[int, str]:
    """The line of headings, under any title or ``sep=`` line, and the character between columns."""
    for number, line in enumerate(lines):
        for delimiter in "\t;, ":
            names = [_column_name(cell.strip().strip('"')) for cell in line.split(delimiter)]
            if "onset" in names and (delimiter != " " or "duration" in names):
                return number, delimiter
    first = next(line for line in lines if line.strip())
    raise BadDataError(
        f"{path}: has no onset column: it begins with {first[:60]!r}. "
        "Expected the headings onset and duration, with tabs between them. Add or correct that line."
    )


def _split(path: Path, lines: list[str], delimiter: str, start: int) -> list[tuple[int, list[str]]]:
    text = io.StringIO("\n".join(re.sub(r'" +(?=[\t;,]|$)', '"', line) for line in lines))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return [(start + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        if delimiter != "\t":
            raise BadDataError(
                f"{path}: cannot be split at line {start + reader.line_num} ({error}). "
                "Close the quotation marks, or save it with tabs between columns."
            ) from None
    # Quotation marks that do not pair up belong to the text, as in a stimulus read aloud.
    return [
        (start + 1 + index, [cell.strip() for cell in line.split("\t")]) for index, line in enumerate(lines)
    ]


def _column_name(cell: str) -> str:
    name = re.sub(r"[\s_-]+", "_", cell.strip().lower())
    return "trial_type" if name == "trialtype" else name


def _numbers(path: Path, rows: list[Row], column: str) -> np.ndarray:
    """A column's numbers, NaN where it is missing."""
    cells = [(line, row.get(column, "").replace("\N{MINUS SIGN}", "-")) for line, row in rows]
    _check_commas(path, column, cells)
    values, unit = [], "" if column == "modulation" else " of seconds"
    for line, cell in cells:
        try:
            value = math.nan if cell.lower() in _NO_NUMBER else float(cell.replace(",", "."))
        except ValueError:
            value = math.inf
        if math.isinf(value):
            raise BadDataError(
                f"{path}: line {line} has the {column} {cell!r}. Expected a number{unit} or n/a. "
                "Correct that cell."
            )
        values.append(value)
    return np.array(values)


def _check_commas(path: Path, column: str, cells: list[tuple[int, str]]) -> None:
    """Refuse 1,200 where it may as well follow 900 as stand for 1.2."""
    with_comma = [(line, cell) for line, cell in cells if "," in cell]
    could_be_thousands = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for _, cell in with_comma)
    if (
        with_comma
        and could_be_thousands
        and any(re.fullmatch(r"[\d.]*[1-9][\d.]*", cell) for _, cell in cells)
    ):
        line, cell = with_comma[0]
        raise BadDataError(
            f"{path}: line {line} has the {column} {cell!r}, where the comma may mark decimals or thousands. "
            "Write decimal points and no thousands separators."
        )


def _conditions(rows: list[Row]) -> list[str]:
    """Each row's condition, empty where it has none. Only n/a is missing: None, NA and 01 are names."""
    names = [" ".join(unicodedata.normalize("NFC", row.get("trial_type", "")).split()) for _, row in rows]
    names = ["" if name.lower() == "n/a" else name for name in names]
    return names if any(names) else [UNNAMED_CONDITION] * len(rows)
