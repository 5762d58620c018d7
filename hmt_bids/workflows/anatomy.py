"""A subject's anatomy in the output folder: made once, and read by each of its runs."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

import numba

from hmt_bids import __version__
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.bids.derivatives.anatomy_files import write_anatomy
from hmt_bids.bids.derivatives.names import anatomy_folder
from hmt_bids.bids.derivatives.staging import is_current, staging
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.runs import Run
from hmt_bids.errors import BadDataError
from hmt_bids.registration.volumes import coarsened
from hmt_bids.workflows.anatomy_names import choose_stem, other_users

logger = logging.getLogger("hmt_bids")

_FINEST_MM = 1.0


def ensure_anatomy(runs: Sequence[Run], output_dir: Path, force: bool = False) -> str:
    """Make the anatomy of runs that share a T1w, unless it is up to date, and return its stem.

    A second job on the same subject waits for the first.
    """
    first = runs[0]
    assert first.t1w
    source, status = first.t1w.relative_to(first.bids_dir).as_posix(), first.t1w.stat()
    stamp = repr((__version__, source, status.st_size, status.st_mtime_ns))
    fingerprint = hashlib.sha256(stamp.encode()).hexdigest()
    with staging(output_dir, "", f"{first.anatomy or 'sub-' + first.subject}_naming"):
        stem = choose_stem(runs, output_dir)
        with staging(output_dir, anatomy_folder(stem), stem, f"{stem}_anat") as stage:
            if force or not is_current(output_dir, stage.key, fingerprint):
                anatomy = _estimate(first.t1w)
                for note in anatomy.notes:
                    logger.warning("%s: %s", first.t1w, note)
                write_anatomy(stage, anatomy, {"Sources": [f"bids:raw:{source}"]})
                stage.publish(fingerprint)
                if others := other_users(runs, output_dir, stem):
                    logger.warning(
                        "The anatomy %s was made again, and replaces the one that %s used. Run the "
                        "command for them too.",
                        stem,
                        ", ".join(others),
                    )
    return stem


def _estimate(t1w_path: Path) -> Anatomy:
    from hmt_bids.anatomy.estimation import estimate_anatomy  # runs only read, and need no SimpleITK

    t1w = coarsened(load_volume(t1w_path), _FINEST_MM)
    try:
        return estimate_anatomy(t1w, numba.get_num_threads())
    except BadDataError as error:
        raise BadDataError(
            f"{t1w_path}: {error}. Expected a T1-weighted image of the whole brain. Check the file, or "
            "choose another with --bids-filter-file."
        ) from error
