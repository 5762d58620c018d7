"""Why runs failed, which is kept until they are tried again, so that later pages can still say it."""

from collections.abc import Collection, Mapping
from pathlib import Path

from hmt_bids.bids.derivatives.atomic import explained_write_errors
from hmt_bids.bids.derivatives.writers import write_text
from hmt_bids.bids.raw.discovery import files_of, is_in_bidsignore

_FOLDER = Path("logs", "failures")


def record_failures(root: Path, tried: Collection[str], messages: Mapping[str, str]) -> None:
    """``messages`` are by the stems of the runs that failed. Each has a file, since jobs may run side by side."""
    for stem in {*tried, *messages}:
        path = root / _FOLDER / f"{stem}.txt"
        if stem in messages:
            write_text(path, messages[stem])
        else:
            with explained_write_errors(path):
                path.unlink(missing_ok=True)


def read_failures(root: Path, bids_dir: Path, subject: str = "*") -> dict[str, str]:
    """The messages by stem, without those of runs that have left the raw data since."""
    paths = sorted((root / _FOLDER).glob(f"sub-{subject}_*.txt"))
    return {path.stem: path.read_text("utf-8") for path in paths if _is_in_study(path.stem, bids_dir)}


def _is_in_study(stem: str, bids_dir: Path) -> bool:
    entities = stem.split("_")
    files = (path.relative_to(bids_dir) for path in files_of(bids_dir / entities[0], "func"))
    own = (path for path in files if path.match("*_bold.nii*") and set(entities) <= set(path.name.split("_")))
    return any(not is_in_bidsignore(bids_dir, path) for path in own)
