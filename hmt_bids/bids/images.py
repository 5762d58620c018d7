"""Load images as float32 in canonical order, each straight into its one array."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from hmt_bids.bids.headers import Storage, check_volume_shape, storage_of
from hmt_bids.bids.nifti import read_header, read_volumes
from hmt_bids.bids.overflow import unwrap
from hmt_bids.core.images import Volume
from hmt_bids.numerics.threads import together

_TYPICAL_OF = 15  # volumes


def load_volume(path: Path) -> Volume:
    """One magnitude image or map, with its axes nearest to RAS and 0 for whatever is not finite."""
    header = read_header(path)
    check_volume_shape(path, header)
    storage = storage_of(path, header, None, [])
    data = in_canonical_order(read_volumes(path, header), storage)[..., 0]
    unwrap(data, header)
    return Volume(np.nan_to_num(data, copy=False, posinf=0, neginf=0), storage.affine)


def load_first_volumes(path: Path, magnitude: bool = True) -> Volume:
    """As ``load_volume``, with up to 15 volumes along a fourth axis."""
    header = read_header(path)
    storage = storage_of(path, header, None, [])
    storage = replace(storage, n_volumes=min(storage.n_volumes, _TYPICAL_OF))
    data = in_canonical_order(islice(read_volumes(path, header), storage.n_volumes), storage)
    if magnitude:
        unwrap(data, header)
    return Volume(np.nan_to_num(data, copy=False, posinf=0, neginf=0), storage.affine)


def load_typical_volume(path: Path, magnitude: bool = True) -> Volume:
    return typical(load_first_volumes(path, magnitude))


def typical(volumes: Volume) -> Volume:
    """The median, which passes over a bright or moved one."""
    return Volume(np.median(volumes.data, axis=3), volumes.affine)


def read_array(path: Path) -> np.ndarray:
    """The voxels of a 3D or 4D image as stored, in Fortran order."""
    header = read_header(path)
    data = np.empty(header.get_data_shape(), dtype=np.float32, order="F")
    _fill(data.reshape((*data.shape[:3], -1), order="F"), read_volumes(path, header))
    return data


def in_canonical_order(volumes: Iterable[np.ndarray], storage: Storage) -> np.ndarray:
    """(i, j, k, volume) in Fortran order, from volumes as they are stored."""
    data = np.empty((*storage.shape, storage.n_volumes), dtype=np.float32, order="F")
    _fill(storage.to_stored(data), volumes)
    return data


def _fill(target: np.ndarray, volumes: Iterable[np.ndarray]) -> None:
    """One thread unpacks a volume while another converts the one before."""
    numbered, turn = enumerate(volumes), threading.Lock()

    def take() -> tuple[int, np.ndarray] | None:
        with turn:
            return next(numbered, None)

    def work() -> None:
        while taken := take():
            target[..., taken[0]] = taken[1]

    with np.errstate(over="ignore", invalid="ignore"):  # what float32 cannot hold becomes infinite
        together(work, work)


def read_grid(path: Path) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape and affine of a 3D image as stored."""
    storage = storage_of(path, read_header(path), None, [])
    return storage.stored_shape[:3], storage.stored_affine
