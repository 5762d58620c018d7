"""A Boutiques descriptor of the command, read off its parser so that the two cannot disagree."""

import argparse
import math
from pathlib import Path
from typing import Any

from hmt_bids import __version__
from hmt_bids.cli import values
from hmt_bids.core import errors

_ERRORS = {
    errors.HmtError: "A worker was killed, or an unexpected fault occurred",
    errors.NotBidsError: "The input is not a BIDS data set",
    errors.NothingSelectedError: "Nothing was selected",
    errors.UsageError: "The command line is wrong",
    errors.BadDataError: "An input file is unusable",
    errors.MissingInputError: "An input file is missing",
    errors.CannotWriteError: "The output cannot be written",
}
#: Boutiques requires a File to exist, which these need not.
_FOLDERS_TO_MAKE = ("output_dir", "work_dir")


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    inputs = [_input(action) for action in parser._actions if action.default is not argparse.SUPPRESS]
    return {
        "name": parser.prog,
        "tool-version": __version__,
        "description": parser.description,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(item["value-key"] for item in inputs)]),
        "inputs": inputs,
        "output-files": [{"id": "derivatives", "name": "BIDS derivatives", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [{"code": kind.exit_code, "description": text} for kind, text in _ERRORS.items()],
        "tags": {"domain": ["neuroinformatics", "fmri"], "application-type": "bids"},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    item: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": str(action.help) % {"default": action.default},
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
        **_kind(action),
    }
    if action.option_strings:
        item["command-line-flag"] = action.option_strings[0]
    if action.choices:
        item["value-choices"] = list(action.choices)
    if action.default is not None and action.nargs != 0:
        item["default-value"] = action.default
    if action.nargs == "+":
        item["list"] = True
    elif isinstance(action.nargs, int) and action.nargs > 1:
        item |= {"list": True, "min-list-entries": action.nargs, "max-list-entries": action.nargs}
    elif action.type is values.contrast:  # the flag is repeated before each
        item |= {"list": True, "list-separator": f" {action.option_strings[0]} "}
    return item


def _kind(action: argparse.Action) -> dict[str, Any]:
    number = values.Number(float, 0, 1) if action.type is values.slice_time_ref else action.type
    if isinstance(number, values.Number):
        upper = {"maximum": number.maximum} if number.maximum < math.inf else {}
        return {"type": "Number", "integer": number.kind is int, "minimum": number.minimum, **upper}
    if action.nargs == 0:
        return {"type": "Flag"}
    return {"type": "File" if action.type is Path and action.dest not in _FOLDERS_TO_MAKE else "String"}
