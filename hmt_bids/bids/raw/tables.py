"""Read a TSV as people and spreadsheets write it. Cells stay text until a number is needed."""

import csv
import io
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from hmt_bids.bids.text import read_text
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.notes import Note

NO_NUMBER = ("", "n/a", "na", "nan", "#n/a", "none", "null")
Row = tuple[int, dict[str, str]]  # the line's number, and its cells by column


def read_rows(
    path: Path, headings: tuple[str, ...], single: tuple[str, ...], warnings: list[Note]
) -> list[Row]:
    """``headings`` mark the line of headings, and the first must be there. ``single`` columns may not stand twice."""
    lines = read_text(path, warnings).split("\n")
    if not any(line.strip() for line in lines):
        return []
    start, delimiter = _find_header(path, lines, headings)
    body = [" ".join(line.split()) for line in lines[start:]] if delimiter == " " else lines[start:]
    header, *records = _split(path, body, delimiter, start)
    # A heading gives way to one that is spelt as BIDS has it: data sets keep a TrialType beside trial_type.
    names = [cell if column_name(cell) in header[1] else column_name(cell) for cell in header[1]]
    if repeated := [name for name in single if names.count(name) > 1]:
        raise BadDataError(f"{path}: has the column {repeated[0]} twice. Expected it once. Remove one.")
    for line, cells in records:
        if any(cells[len(names) :]):
            raise BadDataError(
                f"{path}: line {line} has {len(cells)} cells under {len(names)} headings, probably because a "
                "decimal comma or a name was split. Save it with tabs between columns and decimal points."
            )
    return [(line, dict(zip(names, cells, strict=False))) for line, cells in records if any(cells)]


def _find_header(path: Path, lines: list[str], headings: tuple[str, ...]) -> tuple[int, str]:
    """The line of headings, under any title or ``sep=`` line, and the character between columns."""
    for number, line in enumerate(lines):
        for delimiter in "\t;, ":
            names = [column_name(cell.strip().strip('"')) for cell in line.split(delimiter)]
            if headings[0] in names and (delimiter != " " or set(headings) <= set(names)):
                return number, delimiter
    first = next(line for line in lines if line.strip())
    raise BadDataError(
        f"{path}: has no {headings[0]} column: it begins with {first[:60]!r}. "
        f"Expected the headings {' and '.join(headings)}, with tabs between them. Add or correct that line."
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


def column_name(cell: str) -> str:
    name = re.sub(r"[\s_-]+", "_", cell.strip().lower())
    return {"trialtype": "trial_type", "participantid": "participant_id"}.get(name, name)


def texts(rows: list[Row], column: str) -> list[str]:
    """A column's cells, so that names that look alike are equal: with single spaces and composed accents."""
    return [" ".join(unicodedata.normalize("NFC", row.get(column, "")).split()) for _, row in rows]


def numbers(path: Path, rows: list[Row], column: str, unit: str = "") -> np.ndarray:
    """A column's numbers, NaN where it is missing."""
    cells = [(line, row.get(column, "").replace("\N{MINUS SIGN}", "-")) for line, row in rows]
    _check_commas(path, column, cells)
    values = []
    for line, cell in cells:
        try:
            value = math.nan if cell.lower() in NO_NUMBER else float(cell.replace(",", "."))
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
