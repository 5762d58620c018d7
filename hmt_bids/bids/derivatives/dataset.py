"""The output folder as a data set: its description, and reading back what was written."""

import csv
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids import __version__
from hmt_bids.bids.derivatives.names import Output, entities_of
from hmt_bids.bids.derivatives.writers import MISSING, write_json, write_text
from hmt_bids.core.errors import BadDataError, MissingInputError, UsageError

#: Raised whenever a name, column or key changes its meaning or goes away.
FORMAT_VERSION = 1

_APP = "hmt-bids"
_DESCRIPTION = "dataset_description.json"

#: Outputs for which the BIDS specification has no rule yet. The validator does not honour a closing slash.
_NOT_IN_BIDS = (
    "*.html",
    "logs",
    "figures",
    "group",
    "*_boldref.*",
    "*_clusters.*",
    "*_cohort-*",
    "*_design.*",
    "*_fieldmap.*",
    "*_metrics.json",
    "*_peaks.*",
    "*_relmat.*",
    "*_stat-coverage_bold.*",
    "*_statmap.*",
    "*_timeseries.*",
    "*_xfm.*",
)


def describe_dataset(output_dir: Path, bids_dir: Path) -> None:
    """Make ``output_dir`` a derivative data set, unless it holds another program's or another format's."""
    if (output_dir / _DESCRIPTION).exists():
        check_format(output_dir)
    description = {
        "Name": "Slice-level head motion correction",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _APP, "Version": __version__}],
        "DatasetLinks": {"raw": Path(os.path.relpath(bids_dir.resolve(), output_dir.resolve())).as_posix()},
        "FormatVersion": FORMAT_VERSION,
    }
    write_json(output_dir / _DESCRIPTION, description)
    write_text(output_dir / ".bidsignore", "\n".join(_NOT_IN_BIDS) + "\n")


def check_format(output_dir: Path) -> None:
    """Refuse a folder that this version of the program did not write and cannot read."""
    path = output_dir / _DESCRIPTION
    if not path.exists():
        raise MissingInputError(f"{output_dir} holds no results. Run the participant level into it first.")
    description = read_json(path)
    if "FormatVersion" not in description:
        raise UsageError(
            f"{path} describes a data set that {_APP} did not make. Choose another output folder."
        )
    if description["FormatVersion"] != FORMAT_VERSION:
        raise BadDataError(
            f"{path} has format version {description['FormatVersion']}, but {_APP} {__version__} reads and "
            f"writes version {FORMAT_VERSION}. Run the participant level into a new output folder."
        )


@dataclass(frozen=True)
class FinishedRun:
    """A run whose results are in the output folder."""

    folder: Path
    stem: str
    quality: dict[str, Any]

    @property
    def entities(self) -> dict[str, str]:
        return entities_of(self.stem)

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    @property
    def anatomy(self) -> str | None:
        """The stem of the anatomy that it is registered to. Early releases had only the subject's, and no key."""
        return self.quality.get(
            "anatomy", f"sub-{self.subject}" if "coregistration_fit" in self.quality else None
        )

    def path(self, output: Output, **fields: Any) -> Path:
        return self.folder / output.file_name(self.stem, **fields)


def finished_runs(output_dir: Path, subjects: Iterable[str] | None = None) -> list[FinishedRun]:
    """The runs of some subjects (labels without ``sub-``) or of all, in order of their names."""
    check_format(output_dir)
    folders = output_dir.glob("sub-*/") if subjects is None else (output_dir / f"sub-{s}" for s in subjects)
    pattern, ending = Output.QUALITY.file_name("sub-*"), Output.QUALITY.file_name("")
    paths = [
        path
        for folder in folders
        for func in ("func", "ses-*/func")
        for path in folder.glob(f"{func}/{pattern}")
    ]
    return [
        FinishedRun(path.parent, path.name.removesuffix(ending), read_json(path)) for path in sorted(paths)
    ]


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(_read_text(path))
    except ValueError as error:
        raise _damaged(path, str(error)) from error
    if not isinstance(content, dict):
        raise _damaged(path, "it holds no JSON object")
    return content


def read_table(path: Path, text: Callable[[str], bool] = lambda _name: False) -> dict[str, np.ndarray]:
    """The columns of a TSV: floats with NaN for ``n/a`` where all cells are numbers, else or on request text."""
    try:
        columns = zip(*csv.reader(_read_text(path).splitlines(), delimiter="\t"), strict=True)
        return {name: np.array(cells) if text(name) else _column(cells) for name, *cells in columns}
    except ValueError as error:
        raise _damaged(path, "its rows differ in length") from error


def _column(cells: list[str]) -> np.ndarray:
    try:
        return np.array([np.nan if cell == MISSING else float(cell) for cell in cells])
    except ValueError:
        return np.array(cells)


def _read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8")
    except OSError as error:
        raise MissingInputError(
            f"Cannot read {path}: {error.strerror}. Run the participant level again."
        ) from error


def _damaged(path: Path, reason: str) -> BadDataError:
    return BadDataError(f"{path} is damaged: {reason}. Remove it and run the participant level again.")
