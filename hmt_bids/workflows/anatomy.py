"""A subject's anatomy in the output folder: made once, and read by each of its runs."""

import hashlib
import logging
from pathlib import Path

import numba

from hmt_bids import __version__
from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.bids.derivatives.anatomy_files import write_anatomy
from hmt_bids.bids.derivatives.staging import is_current, staging
from hmt_bids.bids.images import load_volume
from hmt_bids.errors import BadDataError
from hmt_bids.registration.volumes import coarsened

logger = logging.getLogger("hmt_bids")

_FINEST_MM = 1.0


def ensure_anatomy(
    subject: str,
    t1w_path: Path,
    bids_dir: Path,
    output_dir: Path,
    force: bool = False,
) -> None:
    """Make the anatomy unless it is up to date. A second job on the same subject waits for the first."""
    stem, key = f"sub-{subject}", f"sub-{subject}_anat"
    source, status = t1w_path.relative_to(bids_dir).as_posix(), t1w_path.stat()
    stamp = repr((__version__, source, status.st_size, status.st_mtime_ns))
    fingerprint = hashlib.sha256(stamp.encode()).hexdigest()
    with staging(output_dir, Path(stem, "anat"), stem, key) as stage:
        if not force and is_current(output_dir, key, fingerprint):
            return
        anatomy = _estimate(t1w_path)
        for note in anatomy.notes:
            logger.warning("%s: %s", t1w_path, note)
        write_anatomy(stage, anatomy, {"Sources": [f"bids:raw:{source}"]})
        stage.publish(fingerprint)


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
