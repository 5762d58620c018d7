"""DICOM series. pydicom tells which files belong together and are complete, and dcm2niix converts them."""

import shutil
import subprocess
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

import nibabel as nib
import numpy as np
import pydicom
from pydicom.dataelem import RawDataElement

from hmt_bids.bids.headers import MIN_VOLUMES
from hmt_bids.bids.raw.single_image import SingleImage
from hmt_bids.bids.text import read_json
from hmt_bids.check.nifti import NiftiFile, best_echo
from hmt_bids.check.series import ANATOMY, Scan, Series, anonymous, kind_by_name
from hmt_bids.core.errors import BadDataError, MissingInputError

_UNDEFINED_LENGTH = 0xFFFFFFFF  # of compressed pixels, whose end pydicom has then found
_TIMEOUT_S = 600


@dataclass(frozen=True)
class DicomFile:
    series: str
    name: str
    kind: str | None  # if it is of no run
    is_epi: bool
    repetition_time_s: float
    echo: int
    place: tuple[str, ...]  # what tells the files of one volume apart
    counters: tuple[int, int]  # either may count the volumes
    instance: int


def read(path: Path) -> DicomFile | None:
    """None for a file that is no DICOM image, or is half written."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they quote the header
        try:
            header = pydicom.dcmread(path, defer_size=1024)
            pixels = cast(RawDataElement, header.get_item("PixelData", keep_deferred=True))
            if pixels.length != _UNDEFINED_LENGTH and pixels.value_tell + pixels.length > path.stat().st_size:
                return None
            return _described(header)
        except Exception:  # a file that breaks off can raise anything
            return None


def _described(header: pydicom.Dataset) -> DicomFile:
    def number(keyword: str) -> int:
        return int(header.get(keyword) or 0)

    description = str(header.get("SeriesDescription") or header.get("ProtocolName") or "")
    name = anonymous(f"{number('SeriesNumber')} {description}", str(header.get("PatientName", "")))
    image_type = [*header.get("ImageType", ()), header.get("ComplexImageComponent", "")]
    return DicomFile(
        series=f"{number('SeriesNumber')} {header.get('SeriesInstanceUID')}",
        name=name,
        kind=kind_by_name(description, image_type),
        is_epi="EP" in header.get("ScanningSequence", "") or header.get("EchoPlanarPulseSequence") == "YES",
        repetition_time_s=float(header.get("RepetitionTime") or 0) / 1000,
        echo=number("EchoNumbers"),
        place=(str(header.get("ImagePositionPatient")), str(header.get("EchoTime"))),
        counters=(number("TemporalPositionIdentifier"), number("AcquisitionNumber")),
        instance=number("InstanceNumber"),
    )


def series_of(files: Mapping[Path, DicomFile]) -> Iterator[Series]:
    grouped: dict[tuple[str, str | None], dict[Path, DicomFile]] = {}
    for path, file in sorted(files.items()):
        grouped.setdefault((file.series, file.kind), {})[path] = file
    for (key, kind), own in grouped.items():
        first, volumes = next(iter(own.values())), _whole_volumes(own)
        if len(volumes) < MIN_VOLUMES and not first.is_epi:
            kind = kind or ANATOMY
        if all(file.echo > 1 for file in own.values()):
            kind = kind or "a further echo"
        load = partial(_converted, volumes)
        yield Series(f"{key} {kind}", first.name, frozenset(own), load, kind, first.repetition_time_s)


def _whole_volumes(files: Mapping[Path, DicomFile]) -> dict[int, list[Path]]:
    """By their numbers. A file that was sent twice counts once."""
    distinct = {(file.counters, file.instance, file.place): path for path, file in files.items()}
    paths, volumes = list(distinct.values()), dict[int, list[Path]]()
    for path, number in zip(paths, _volume_numbers([files[path] for path in paths]), strict=True):
        volumes.setdefault(number, []).append(path)
    sizes = Counter(map(len, volumes.values()))
    usual = max(sizes, key=lambda size: (sizes[size], size))
    return {number: own for number, own in sorted(volumes.items()) if len(own) >= usual}


def _volume_numbers(files: Sequence[DicomFile]) -> list[int]:
    """Philips and Siemens count the volumes. GE counts only the slices."""
    for numbers in zip(*(file.counters for file in files), strict=True):
        if len(set(numbers)) > 1:
            return list(numbers)
    per_volume = len({file.place for file in files})
    return [(file.instance - 1) // per_volume for file in files]


def _converted(volumes: Mapping[int, Sequence[Path]]) -> Scan:
    """The converted files last only until they are read."""
    with tempfile.TemporaryDirectory(prefix="hmt-check-") as scratch:
        links, out = Path(scratch, "in"), Path(scratch, "out")
        for folder in (links, out):
            folder.mkdir()
        for number, path in enumerate(path for own in volumes.values() for path in own):
            (links / f"{number:07d}.dcm").symlink_to(path)
        command = [_dcm2niix(), "-g", "i", "-z", "n", "-f", "run", "-o", str(out), str(links)]
        subprocess.run(command, capture_output=True, timeout=_TIMEOUT_S, check=False)  # its output has names
        made = {
            path: file for path in sorted(out.glob("*.nii")) if not (file := NiftiFile.of(path)).kind_by_name
        }
        if not made:
            raise BadDataError("dcm2niix could not convert it.")
        most = max(file.volumes for file in made.values())
        path = best_echo({path: file for path, file in made.items() if file.volumes == most})
        stored = nib.Nifti1Image.from_filename(path, mmap=False)
        image = nib.Nifti1Image(np.asarray(stored.dataobj), None, stored.header)
        numbers = np.array(list(volumes)) - min(volumes) if most == len(volumes) else None
        return Scan(SingleImage.of(image, "the series"), read_json(path.with_suffix(".json"), []), numbers)


def _dcm2niix() -> str:
    try:
        from dcm2niix import bin as program
    except ImportError:
        program = shutil.which("dcm2niix")
    if not program:
        raise MissingInputError('DICOM files need dcm2niix. Install it with: pip install "hmt-bids[dicom]"')
    return str(program)
