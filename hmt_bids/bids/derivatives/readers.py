"""Tables and JSON that hmt-bids wrote, read back."""

import csv
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives.writers import FORMULA, MISSING
from hmt_bids.core.errors import BadDataError, MissingInputError


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(_read_text(path))
    except ValueError as error:
        raise damaged(path, str(error)) from error
    if not isinstance(content, dict):
        raise damaged(path, "it holds no JSON object")
    return content


def read_table(path: Path, text: Callable[[str], bool] = lambda _name: False) -> dict[str, np.ndarray]:
    """The columns of a TSV: floats with NaN for ``n/a`` where all cells are numbers, else or on request text."""
    try:
        columns = zip(*csv.reader(_read_text(path).splitlines(), delimiter="\t"), strict=True)
        return {_text(name): _texts(cells) if text(name) else _column(cells) for name, *cells in columns}
    except ValueError as error:
        raise damaged(path, "its rows differ in length") from error


def read_some_numbers(
    path: Path, is_wanted: Callable[[str], bool]
) -> tuple[list[str], dict[str, np.ndarray]]:
    """The names of all columns, and the wanted ones. It goes row by row, since a long run's confounds are many."""
    with path.open(encoding="utf-8") as file:
        names = next(file).rstrip("\n").split("\t")
        wanted = [number for number, name in enumerate(names) if is_wanted(name)]
        values = np.loadtxt(
            (row.replace(MISSING, "nan") for row in file), delimiter="\t", usecols=wanted, ndmin=2
        )
    return names, {names[number]: column for number, column in zip(wanted, values.T, strict=True)}


def _column(cells: list[str]) -> np.ndarray:
    try:
        return np.array([np.nan if cell == MISSING else float(cell) for cell in cells])
    except ValueError:
        return _texts(cells)


def _texts(cells: list[str]) -> np.ndarray:
    return np.array([_text(cell) for cell in cells])


def _text(cell: str) -> str:
    return cell.removeprefix("'") if FORMULA.match(cell) else cell


def _read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8")
    except OSError as error:
        raise MissingInputError(
            f"Cannot read {path}: {error.strerror}. Run the participant level again."
        ) from error


def damaged(path: Path, reason: str) -> BadDataError:
    return BadDataError(f"{path} is damaged: {reason}. Remove it and run the participant level again.")
