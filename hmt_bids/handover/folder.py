"""The hand-over folder: its parts, and the files that all jobs share."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

from hmt_bids import __version__
from hmt_bids.bids.derivatives.atomic import atomic
from hmt_bids.bids.derivatives.writers import write_json, write_text
from hmt_bids.bids.raw.discovery import HANDED_OVER
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.text import read_bytes, read_json
from hmt_bids.core.errors import HmtError, UsageError

MIRROR, PRECOMPUTED, RESULTS, SCRIPT = "bids", "precomputed", "hmt-bids", "run_fmriprep.sh"
UNFINISHED = ".unfinished"
_DESCRIPTION = "dataset_description.json"
_README = """The BOLD series in this folder only look like raw data. hmt-bids has corrected them for head motion.
Run fMRIPrep on them with ../run_fmriprep.sh, which also gives its confounds the real motion.
"""


def check_folder(handover: Path, bids_dir: Path) -> None:
    """The mirror's files are replaced without asking, so it must be ours."""
    mirror = handover / MIRROR
    if not any(mirror.glob("[!.]*")):
        return
    try:
        is_ours = HANDED_OVER in read_json(mirror / _DESCRIPTION)
    except HmtError:
        is_ours = False
    if not is_ours or mirror.samefile(bids_dir):
        raise UsageError(
            f"{mirror} holds a data set that hmt-fmriprep did not make. Choose another hand-over folder."
        )


@contextmanager
def preparing(handover: Path, runs: list[Run]) -> Iterator[None]:
    """Mark the runs' subjects until the block ends. After a kill the marks stay, and the script refuses to start."""
    marks = [
        handover / UNFINISHED / f"sub-{subject}" for subject in dict.fromkeys(run.subject for run in runs)
    ]
    for mark in marks:
        write_text(mark, "")
    yield
    for mark in marks:
        mark.unlink(missing_ok=True)


def describe(handover: Path) -> None:
    common = {"BIDSVersion": "1.10.0", "GeneratedBy": [{"Name": "hmt-bids", "Version": __version__}]}
    write_json(
        handover / MIRROR / _DESCRIPTION,
        {"Name": "Motion-corrected runs for fMRIPrep", "DatasetType": "raw", **common, HANDED_OVER: True},
    )
    write_text(handover / MIRROR / "README", _README)
    write_text(handover / MIRROR / ".bidsignore", "*_roi.*\n")  # fMRIPrep's name for a lesion is not BIDS
    write_json(
        handover / PRECOMPUTED / _DESCRIPTION,
        {"Name": "Identity transforms for corrected runs", "DatasetType": "derivative", **common},
    )
    with atomic(handover / SCRIPT) as temporary:
        temporary.write_text(files(__package__).joinpath(SCRIPT).read_text())
        temporary.chmod(0o755)


def link_or_copy(source: Path, target: Path) -> None:
    """Never a symbolic link, which would break in a container."""
    read_bytes(source, 64)  # refuses content that git-annex has not fetched
    with atomic(target) as temporary:
        try:
            os.link(source.resolve(), temporary)
        except OSError:
            shutil.copyfile(source, temporary)
