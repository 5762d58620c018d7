"""The output folder as a data set: its description, and that of each named analysis."""

import os
from pathlib import Path

from hmt_bids import __version__
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.readers import read_json
from hmt_bids.bids.derivatives.writers import write_json, write_text
from hmt_bids.core.errors import BadDataError, MissingInputError, UsageError

#: Raised whenever a name, column or key changes its meaning or goes away.
FORMAT_VERSION = 2

#: By which a named analysis refers to the files of the correction.
CORRECTION_LINK = "correction"

_OF_RUNS = "HasParticipantLevel"
_APP = "hmt-bids"
_DESCRIPTION = "dataset_description.json"

#: Outputs for which the BIDS specification has no rule yet. The validator does not honour a closing slash.
_NOT_IN_BIDS = (
    "*.html",
    "audit.*",
    "logs",
    "figures",
    "group",
    "fits",
    "analyses",
    "*_boldref.*",
    "*_clusters.*",
    "*_cohort-*",
    "*_desc-trials_events.*",
    "*_design.*",
    "*_fieldmap.*",
    "*_metrics.json",
    "*_peaks.*",
    "*_regions.*",
    "*_relmat.*",
    "*_stat-coverage_bold.*",
    "*_statmap.*",
    "*_T2starmap.*",
    "*_timeseries.*",
    "*_xfm.*",
)


def describe_dataset(output_dir: Path, bids_dir: Path) -> None:
    """Make ``output_dir`` a derivative data set, unless it holds another program's or another format's."""
    if (output_dir / _DESCRIPTION).exists():
        check_format(output_dir)
    _describe(output_dir, "Slice-level head motion correction", {"raw": bids_dir}, {})


def describe_analysis(output: OutputFolder, bids_dir: Path, of_runs: bool) -> None:
    """A named analysis is a data set of its own. Unless it is ``of_runs``, it is of the group alone."""
    if output.analysis and (of_runs or not has_own_runs(output)):
        links = {"raw": bids_dir, CORRECTION_LINK: output.root}
        _describe(output.path, f"The analysis {output.analysis}", links, {_OF_RUNS: of_runs})


def has_own_runs(output: OutputFolder) -> bool:
    """Whether the participant level has ever been run into the analysis."""
    path = output.path / _DESCRIPTION
    return not output.analysis or (path.exists() and read_json(path).get(_OF_RUNS, True))


def _describe(folder: Path, name: str, links: dict[str, Path], more: dict[str, bool]) -> None:
    description = {
        "Name": name,
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": _APP, "Version": __version__}],
        "DatasetLinks": {
            key: Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
            for key, path in links.items()
        },
        "FormatVersion": FORMAT_VERSION,
        **more,
    }
    write_json(folder / _DESCRIPTION, description)
    write_text(folder / ".bidsignore", "\n".join(_NOT_IN_BIDS) + "\n")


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
    if description["FormatVersion"] not in range(1, FORMAT_VERSION + 1):
        raise BadDataError(
            f"{path} has format version {description['FormatVersion']}, but {_APP} {__version__} reads "
            f"versions up to {FORMAT_VERSION}. Run the participant level into a new output folder."
        )
