"""The table of the head's pose at every slice."""

from pathlib import Path
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives.writers import Metadata, write_table
from hmt_bids.bids.headers import Storage
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import POSE_NAMES
from hmt_bids.core.motion import SliceMotion, Status

_CONVENTION = (
    "A pose takes a point x of an acquired slice, placed by the raw run's affine (RAS+, mm), to where that "
    "tissue lies in the boldref: x_boldref = R (x - c) + c + t, with R = Rz(rot_z) Ry(rot_y) Rx(rot_x), "
    "t = (trans_x, trans_y, trans_z) and c = RotationCenter."
)
_LEVELS = {
    "tracked": "The pose was fitted to the data",
    "interpolated": "The slice held too little signal, and its pose comes from its neighbours in time",
    "outlier": "The slice fits the reference badly at any pose",
    "failed": "Tracking failed around this slice. It has its volume's pose, which may not be the head's",
}


def slice_table(motion: SliceMotion, acquisition: Acquisition, storage: Storage) -> dict[str, np.ndarray]:
    """One row for each slice of each volume, in time order, with the slice numbers of the raw file."""
    stored = storage.stored_slices
    order = np.lexsort((stored, acquisition.slice_offsets_s))

    def rows(per_slice: np.ndarray) -> np.ndarray:
        return per_slice[:, order].reshape(-1, *per_slice.shape[2:])

    sd = np.full(motion.poses.shape, np.nan) if motion.sd is None else motion.sd
    return {
        "volume": np.repeat(np.arange(acquisition.n_volumes), acquisition.n_slices),
        "slice": np.tile(stored[order], acquisition.n_volumes),
        "time": rows(acquisition.slice_times_s),
        **dict(zip(POSE_NAMES, rows(motion.poses).T, strict=True)),
        **{f"sd_{name}": values for name, values in zip(POSE_NAMES, rows(sd).T, strict=True)},
        "status": np.array([status.name.lower() for status in Status])[rows(motion.status)],
    }


def write_slice_table(
    path: Path,
    motion: SliceMotion,
    acquisition: Acquisition,
    storage: Storage,
    t1w_from_boldref: np.ndarray | None,
    provenance: Metadata,
) -> None:
    sidecar = {
        "Description": _CONVENTION,
        "Method": motion.method,
        "SliceLevel": motion.slice_level,
        "SliceAxis": "ijk"[storage.slice_axis],
        "RotationCenter": motion.centre,
        **({} if t1w_from_boldref is None else {"T1wFromBoldref": t1w_from_boldref}),
        **provenance,
        **_column_descriptions(),
    }
    write_table(path, slice_table(motion, acquisition, storage), sidecar)


def _column_descriptions() -> dict[str, dict[str, Any]]:
    columns: dict[str, dict[str, Any]] = {
        "volume": {"Description": "Volume of the series, from 0"},
        "slice": {"Description": "Index along the raw file's slice axis, from 0"},
        "time": {
            "Description": "When the slice was excited, or its volume began if that is unknown",
            "Units": "s",
        },
    }
    for name in POSE_NAMES:
        kind, axis = name.split("_")
        what, units = (
            ("Translation along", "mm") if kind == "trans" else ("Right-handed rotation about", "rad")
        )
        columns[name] = {"Description": f"{what} {axis}", "Units": units}
        columns[f"sd_{name}"] = {"Description": f"Standard deviation of {name}", "Units": units}
    return columns | {"status": {"Description": "How the slice got its pose", "Levels": _LEVELS}}
