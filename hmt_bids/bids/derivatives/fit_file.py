"""A run's fit as one file: a zip archive of NumPy arrays, and of the JSON that ties them together.

The JSON has the fields of ``StoredFit`` and of all that it holds. In place of each array stands its member's name.
"""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from hmt_bids import ESTIMATOR_VERSION, __version__
from hmt_bids.bids.derivatives.atomic import atomic
from hmt_bids.bids.headers import Storage
from hmt_bids.bids.raw.damage import Damage
from hmt_bids.bids.text import read_bytes
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.errors import BadDataError, HmtError
from hmt_bids.core.motion import SliceMotion
from hmt_bids.pipeline.fit import Fitted

#: Raised, with a migration, whenever a field of ``StoredFit`` or of what it holds changes its meaning or goes away.
FIT_FORMAT_VERSION = 1

_DESCRIPTION = "fit.json"


@dataclass(frozen=True, eq=False)
class StoredFit:
    """A fit, and how it relates to the run's file."""

    fitted: Fitted  # of the volumes with signal
    storage: Storage
    acquisition: Acquisition  # of all volumes
    damage: Damage

    @property
    def motion(self) -> SliceMotion:
        """Of all volumes."""
        return self.damage.kept.restore_motion(self.fitted.motion)


def write_fit(path: Path, fit: StoredFit, inputs: Mapping[str, str] | None = None) -> None:
    """``inputs`` say what it was made from, so that the file is its own record."""
    arrays: dict[str, np.ndarray] = {}

    def plain(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"{len(arrays)}.npy"
        arrays[name] = value
        return name

    description = {
        "FormatVersion": FIT_FORMAT_VERSION,
        "EstimatorVersion": ESTIMATOR_VERSION,
        "Inputs": inputs,
        "Fit": msgspec.to_builtins(fit, enc_hook=plain),
    }
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        # A bare name would be stamped with the time, and one fit would not give one file.
        archive.writestr(zipfile.ZipInfo(_DESCRIPTION), json.dumps(description, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_fit(path: Path) -> StoredFit:
    with _opened(path) as (archive, description):

        def array(_kind: type, name: str) -> np.ndarray:
            with archive.open(name) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        return msgspec.convert(description["Fit"], StoredFit, dec_hook=array)


def inputs_of_fit(path: Path) -> dict[str, str]:
    """None, of a file that is missing or damaged."""
    try:
        with _opened(path) as (_, description):
            return description["Inputs"] or {}
    except HmtError:
        return {}


@contextmanager
def _opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    read_bytes(path, 64)  # explains a file that is not here
    try:
        with zipfile.ZipFile(path) as archive:
            description = json.loads(archive.read(_DESCRIPTION))
            if (version := description["FormatVersion"]) == FIT_FORMAT_VERSION:
                yield archive, description
                return
    except (zipfile.BadZipFile, OSError, EOFError, KeyError, TypeError, ValueError) as error:
        raise BadDataError(
            f"{path}: is damaged, or is no fit of hmt-bids ({error}). Track the run again."
        ) from None
    raise BadDataError(
        f"{path}: is a fit of format version {version}, and hmt-bids {__version__} reads version "
        f"{FIT_FORMAT_VERSION}. Use the release that wrote it, or a later one."
    )
