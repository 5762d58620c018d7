"""Philips' PAR and REC files: a pair for each volume, as the scanner dumps them, or one for a whole run.

dcm2niix refuses the dumps, so nibabel reads them.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import parrec

from hmt_bids.bids.raw.single_image import SingleImage
from hmt_bids.check.series import ANATOMY, Scan, Series, anonymous, kind_by_name

_MAGNITUDE = (0, 16)  # the image type in an export, and in a dump


@dataclass(frozen=True)
class ParFile:
    name: str
    is_dump: bool
    volumes: int
    onset_s: float
    repetition_time_s: float


def pixels_of(path: Path) -> Path:
    return path.with_suffix(".REC" if path.suffix == ".PAR" else ".rec")


def read(path: Path) -> ParFile | None:
    """None for a pair that is half written."""
    try:
        with warnings.catch_warnings(action="ignore"), path.open(encoding="latin-1") as file:
            header = parrec.PARRECHeader.from_fileobj(file)
        if (
            pixels_of(path).stat().st_size
            < np.prod(header.get_rec_shape()) * header.get_data_dtype().itemsize
        ):
            return None
    except Exception:  # a file that breaks off can raise anything
        return None
    general, images = header.general_info, header.image_defs
    is_dump, repetition_time = _MAGNITUDE[1] in images["image_type_mr"], float(general["repetition_time"][0])
    name = anonymous(f"{general['acq_nr']} {general['protocol_name']}", general["patient_name"])
    if is_dump:  # which has no name, and whose folder may bear the patient's
        name = path.parent.name if path.parent.name.isdigit() else "dump"
    return ParFile(
        name=name,
        is_dump=is_dump,
        volumes=len(set(images["dynamic scan number"])),
        onset_s=float(images["dyn_scan_begin_time"][0]),
        # A dump gives seconds where the format has milliseconds.
        repetition_time_s=repetition_time if is_dump else repetition_time / 1000,
    )


def series_of(files: Mapping[Path, ParFile]) -> Iterator[Series]:
    """Each run is dumped into a folder of its own."""
    grouped: dict[Path, dict[Path, ParFile]] = {}
    for path, file in sorted(files.items(), key=lambda pair: pair[1].onset_s):
        grouped.setdefault(path.parent if file.is_dump else path, {})[path] = file
    for key, own in grouped.items():
        first = next(iter(own.values()))
        kind = None if first.is_dump else kind_by_name(first.name, None) or ANATOMY * (first.volumes == 1)
        paths = frozenset([*own, *map(pixels_of, own)])
        yield Series(
            str(key), first.name, paths, partial(_loaded, own), kind or None, first.repetition_time_s
        )


def _loaded(files: Mapping[Path, ParFile]) -> Scan:
    first = next(iter(files.values()))
    volumes, affines = zip(*map(_magnitude, files), strict=True)
    image = SingleImage.of(nib.Nifti1Image(np.concatenate(volumes, axis=3), affines[0]), "the series")
    metadata = {"RepetitionTime": first.repetition_time_s, "Manufacturer": "Philips"}
    return Scan(image, metadata, _numbers(list(files.values())) if first.is_dump else None)


def _magnitude(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Of the first echo."""
    with warnings.catch_warnings(action="ignore"):
        image = parrec.load(path, scaling="fp", strict_sort=True, mmap=False)
    data = image.get_fdata(dtype=np.float32).reshape(*image.shape[:3], -1)
    labels = image.header.get_volume_labels()
    is_wanted = np.isin(labels.get("image_type_mr", 0), _MAGNITUDE) & np.equal(
        labels.get("echo number", 1), 1
    )
    return data[..., np.broadcast_to(is_wanted, data.shape[3])], image.affine


def _numbers(dumps: Sequence[ParFile]) -> np.ndarray:
    onsets_s = np.array([each.onset_s for each in dumps])
    return np.rint((onsets_s - onsets_s[0]) / dumps[0].repetition_time_s).astype(int)
