"""Load images as float32 in canonical order, each straight into its one array."""

from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header

from hmt_bids.bids.damage import Damage, count_dummy_scans, repair
from hmt_bids.bids.headers import MIN_VOLUMES, check_volume_shape, storage_of
from hmt_bids.bids.nifti import read_header, read_volumes
from hmt_bids.bids.runs import Run
from hmt_bids.errors import BadDataError
from hmt_bids.images import Series, Volume


def load_series(run: Run, echo: int = 0, dummy_scans: int | None = None) -> tuple[Series, Damage]:
    """One echo of a run. ``dummy_scans`` of None detects them."""
    path, storage = run.bolds[echo], run.storage
    header = read_header(path)
    if header.get_data_shape()[:4] != (*storage.stored_shape, storage.n_volumes):
        raise BadDataError(f"{path}: has changed since it was checked. Run the command again.")
    data = np.empty((*storage.shape, storage.n_volumes), dtype=np.float32, order="F")
    _read_into(storage.to_stored(data), path, header)
    usable, damage = repair(data)
    if dummy_scans is None:
        dummy_scans = count_dummy_scans(data, usable)
    if (filled := usable[dummy_scans:].any(axis=1).sum()) < MIN_VOLUMES:
        raise BadDataError(
            f"{path}: only {filled} volumes in steady state hold data. Expected at least {MIN_VOLUMES}. "
            "Convert it again."
        )
    return Series(data, storage.affine, run.acquisition, usable, dummy_scans), damage


def load_volume(path: Path) -> Volume:
    """One volume, with its axes nearest to RAS and 0 for whatever is not finite."""
    header = read_header(path)
    check_volume_shape(path, header)
    storage = storage_of(path, header, None, [])
    data = np.empty(storage.shape, dtype=np.float32, order="F")
    _read_into(storage.to_stored(data)[..., None], path, header)
    return Volume(np.nan_to_num(data, copy=False, posinf=0, neginf=0), storage.affine)


def read_array(path: Path) -> np.ndarray:
    """The voxels of a 3D or 4D image as stored, in Fortran order."""
    header = read_header(path)
    data = np.empty(header.get_data_shape(), dtype=np.float32, order="F")
    _read_into(data.reshape((*data.shape[:3], -1), order="F"), path, header)
    return data


def _read_into(target: np.ndarray, path: Path, header: Nifti1Header) -> None:
    with np.errstate(over="ignore", invalid="ignore"):  # what float32 cannot hold becomes infinite
        for index, volume in enumerate(read_volumes(path, header)):
            target[..., index] = volume
