"""One image that a Python caller hands over, as a file or in memory, put through the command's checks."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from hmt_bids.bids import headers, nifti
from hmt_bids.bids.images import in_canonical_order
from hmt_bids.bids.overflow import overflow_note, unwrap
from hmt_bids.bids.raw import checks, inheritance
from hmt_bids.bids.raw.damage import Damage
from hmt_bids.bids.raw.series import checked_series
from hmt_bids.bids.raw.timing import Sidecar, without_implausible
from hmt_bids.bids.text import read_json
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.errors import UsageError
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.kept import KeptVolumes
from hmt_bids.core.notes import Note
from hmt_bids.core.settings import Settings

ImageLike = SpatialImage | str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class SingleImage:
    name: Path  # for messages; the file, unless the image is in memory
    header: nib.Nifti1Header
    in_memory: SpatialImage | None = None

    @classmethod
    def of(cls, image: ImageLike, role: str = "image") -> "SingleImage":
        if isinstance(image, str | os.PathLike):
            path = Path(image).absolute()
            header = nifti.read_header(path)
            nifti.check_complete(path, header)
            return cls(path, header)
        if not isinstance(image, SpatialImage):
            raise UsageError(f"{role} is a {type(image).__name__}. Expected a nibabel image or a path.")
        name = Path(image.get_filename() or role)
        nifti.check_real(name, image.dataobj.dtype)  # type: ignore[attr-defined]
        # A new image brings its header into line with its affine, and leaves the caller's as it was.
        own = image.header if isinstance(image.header, nib.Nifti1Header) else None
        return cls(
            name, nib.Nifti2Image(image.dataobj, image.affine, _as_nifti2(own), dtype="f4").header, image
        )

    @property
    def dataset(self) -> Path | None:
        """The root of the BIDS data set that the file is in."""
        parents = self.name.parents if self.in_memory is None else ()
        return next((each for each in parents if (each / "dataset_description.json").exists()), None)

    def sidecar(self, given: Mapping[str, Any], warnings: list[Note], magnitude: bool = True) -> Sidecar:
        """``given``, over the sidecars that a file has beside it or inherits in its BIDS data set."""
        fields: dict[str, Any] = {}
        if self.in_memory is None:
            root = self.dataset
            fields = inheritance.read_metadata(root, self.name, warnings) if root else {}
            beside = self.name.with_name(self.name.name.removesuffix(".gz")).with_suffix(".json")
            if beside.exists():
                fields |= read_json(beside, warnings)
        fields |= {key: np.asarray(value).tolist() for key, value in given.items()}
        sidecar = Sidecar(self.name, {key: value for key, value in fields.items() if value is not None})
        if magnitude:
            checks.check_magnitude(sidecar)
        return without_implausible(sidecar, warnings)

    def layout(
        self, sidecar: Sidecar, settings: Settings, warnings: list[Note]
    ) -> tuple[headers.Storage, Acquisition]:
        headers.check_bold_shape(self.name, self.header, settings.dummy_scans or 0)
        layout = checks.layout_in_space_and_time([sidecar], {self.name: self.header}, settings, warnings)
        if self.header.get_xyzt_units()[1] != "unknown":  # as it is in an image made from an array
            checks.compare_repetition_times(sidecar, self.header, layout[1], warnings)
        return layout

    def series(
        self,
        storage: headers.Storage,
        acquisition: Acquisition,
        dummy_scans: int | None,
        kept: KeptVolumes | None = None,
    ) -> tuple[Series, Damage]:
        data = in_canonical_order(self._volumes(), storage)
        checks.check_varies(self.name, data.T)
        return checked_series(self.name, self.header, data, storage.affine, acquisition, dummy_scans, kept)

    def volume(self, warnings: list[Note], magnitude: bool = True) -> Volume:
        headers.check_volume_shape(self.name, self.header)
        storage = headers.storage_of(self.name, self.header, None, warnings)
        data = in_canonical_order(self._volumes(), storage)[..., 0]
        if magnitude:
            warnings += overflow_note(self.name.name, unwrap(data, self.header))
        return Volume(np.nan_to_num(data, copy=False, posinf=0, neginf=0), storage.affine)

    def _volumes(self) -> Iterator[np.ndarray]:
        if self.in_memory is None:
            return nifti.read_volumes(self.name, self.header)
        # Where the caller has read the voxels, and perhaps changed them, nibabel keeps those apart from the file's.
        cached = self.in_memory.in_memory and not isinstance(self.in_memory.dataobj, np.ndarray)
        with nifti.explained_read_errors(self.name):
            data = (
                self.in_memory.get_fdata(caching="unchanged")
                if cached
                else np.asanyarray(self.in_memory.dataobj)
            )
        return iter(np.moveaxis(data.reshape(*data.shape[:3], -1), 3, 0))


def _as_nifti2(header: nib.Nifti1Header | None) -> nib.Nifti2Header | None:
    """NIfTI-2 holds any shape. nibabel's own conversion would log a repair of the header's size."""
    if header is None:
        return None
    converted = nib.Nifti2Header.from_header(header, check=False)
    converted["sizeof_hdr"] = nib.Nifti2Header.sizeof_hdr
    return converted
