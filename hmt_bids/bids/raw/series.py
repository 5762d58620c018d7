"""A raw run in memory, as float32 in canonical order."""

from pathlib import Path

import numpy as np

from hmt_bids.acquisition import Acquisition
from hmt_bids.bids.headers import MIN_VOLUMES
from hmt_bids.bids.images import in_canonical_order
from hmt_bids.bids.nifti import read_header, read_volumes
from hmt_bids.bids.raw.damage import Damage, count_dummy_scans, repair
from hmt_bids.bids.raw.runs import Run
from hmt_bids.errors import BadDataError
from hmt_bids.images import Series


def load_series(run: Run, echo: int = 0, dummy_scans: int | None = None) -> tuple[Series, Damage]:
    """One echo of a run. ``dummy_scans`` of None detects them."""
    path, storage = run.bolds[echo], run.storage
    header = read_header(path)
    if header.get_data_shape()[:4] != (*storage.stored_shape, storage.n_volumes):
        raise BadDataError(f"{path}: has changed since it was checked. Run the command again.")
    data = in_canonical_order(read_volumes(path, header), storage)
    return checked_series(path, data, storage.affine, run.acquisition, dummy_scans)


def checked_series(
    path: Path, data: np.ndarray, affine: np.ndarray, acquisition: Acquisition, dummy_scans: int | None
) -> tuple[Series, Damage]:
    """Repair ``data`` in place and count its dummy scans. ``path`` names it in a refusal."""
    usable, damage = repair(data)
    if dummy_scans is None:
        dummy_scans = count_dummy_scans(data, usable)
    if (filled := usable[dummy_scans:].any(axis=1).sum()) < MIN_VOLUMES:
        raise BadDataError(
            f"{path}: only {filled} volumes in steady state hold data. Expected at least {MIN_VOLUMES}. "
            "Convert it again."
        )
    return Series(data, affine, acquisition, usable, dummy_scans), damage
