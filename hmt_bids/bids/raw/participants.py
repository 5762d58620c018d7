"""The columns of participants.tsv that a group model asks for."""

import re
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from hmt_bids.activation.covariates import Covariate
from hmt_bids.bids.raw.spelling import UNKNOWN, commonest_spellings, likely_twins, missing_codes, plain
from hmt_bids.bids.raw.tables import NO_NUMBER, Row, column_name, numbers, read_rows, texts
from hmt_bids.bids.text import read_json
from hmt_bids.core.errors import BadDataError, HmtError, UsageError
from hmt_bids.core.notes import Code, Note, warn

_ID = "participant_id"
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?[\d.,]*\d[.,]?(e[-+]?\d+)?", re.IGNORECASE)


def listed_subjects(bids_dir: Path) -> set[str]:
    """Their labels. A table that is missing or cannot be read lists none."""
    try:
        rows = read_rows(bids_dir / "participants.tsv", (_ID,), (), [])
    except HmtError:
        return set()
    return {row.get(_ID, "").removeprefix("sub-") for _, row in rows} - {""}


def read_covariates(bids_dir: Path, names: Sequence[str], warnings: list[Note]) -> list[Covariate]:
    """Each with the values of the subjects who have one, by their labels."""
    path = bids_dir / "participants.tsv"
    rows = read_rows(path, (_ID,), (_ID, *map(column_name, names)), warnings)
    subjects = [row.get(_ID, "").removeprefix("sub-") for _, row in rows]
    if repeated := [subject for subject in subjects if subject and subjects.count(subject) > 1]:
        raise BadDataError(
            f"{path}: has sub-{repeated[0]} twice. Expected one row for each subject. Remove one."
        )
    described = read_json(path.with_suffix(".json"), warnings) if path.with_suffix(".json").exists() else {}
    levels = {
        column_name(key): entry["Levels"]
        for key, entry in described.items()
        if isinstance(entry, dict) and isinstance(entry.get("Levels"), dict | list)
    }
    columns = list(dict.fromkeys(column for _, row in rows for column in row if column not in ("", _ID)))
    covariates = []
    for name in names:
        column = name if name in columns else column_name(name)
        if column not in columns:
            raise UsageError(
                f"{path}: has no column {name!r}. --covariates takes {', '.join([*columns, 'mean_fd'])}."
            )
        values = _values(
            path, rows, column, list(map(str, levels.get(column_name(name), ()))), subjects, warnings
        )
        known = {subject: value for subject, value in zip(subjects, values, strict=True) if value is not None}
        covariates.append(Covariate(name, known))
    return covariates


def _values(
    path: Path, rows: list[Row], column: str, declared: list[str], subjects: list[str], warnings: list[Note]
) -> list[float | str | None]:
    """Numbers if most cells are, so that one slip among ages is refused, and does not make each age a group."""
    cells = texts(rows, column)
    given = [cell for cell in cells if cell.lower() not in NO_NUMBER]
    values: list[float | str | None]
    if not declared and 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in given) > len(given):
        found = numbers(path, rows, column)
        coded, values = (
            missing_codes(found).tolist(),
            [None if np.isnan(value) else float(value) for value in found],
        )
    else:
        coded = [cell.lower() in UNKNOWN for cell in cells]
        # "None" is a level, of medication for one.
        levels = [
            cell for cell in cells if cell.lower() not in (*NO_NUMBER, *UNKNOWN) or cell.lower() == "none"
        ]
        spelling = commonest_spellings(levels)
        values = [spelling.get(plain(cell)) for cell in cells]
        for first, second in likely_twins(list(spelling.values())):
            if not {plain(first), plain(second)} <= set(map(plain, declared)):
                raise BadDataError(
                    f"{path}: {column} has both {first!r} and {second!r}, which look like one level. Spell it one "
                    "way. If they are two, list both under the column's Levels in participants.json."
                )
    for code in dict.fromkeys(compress(cells, coded)):
        who = ", ".join(
            f"sub-{subject}" for subject, cell in zip(subjects, cells, strict=True) if cell == code
        )
        warn(
            warnings,
            Code.MISSING_VALUE,
            f"{path.name}: the {column} {code} of {who} was taken for a missing value. Write n/a for one.",
        )
    return [None if is_code else value for value, is_code in zip(values, coded, strict=True)]
