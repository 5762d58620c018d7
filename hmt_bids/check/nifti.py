"""Runs that are NIfTI files already, with or without sidecars."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from hmt_bids.bids.headers import header_repetition_time_s
from hmt_bids.bids.raw.runs import BEST_ECHO_TIME_S
from hmt_bids.bids.raw.single_image import SingleImage
from hmt_bids.check.series import ANATOMY, Scan, Series, anonymous, kind_by_name
from hmt_bids.core.errors import HmtError

ENDINGS = (".nii", ".nii.gz")
_ECHO = re.compile(r"_echo-\d+|_e\d+(?=_|$)")


@dataclass(frozen=True)
class NiftiFile:
    name: str
    kind_by_name: str | None = None
    volumes: int = 0  # 0 for a file that cannot be read
    echo_time_s: float = math.inf

    @classmethod
    def of(cls, path: Path) -> "NiftiFile":
        name = path.name.removesuffix(".gz").removesuffix(".nii")
        try:
            image = SingleImage.of(path)
            sidecar = image.sidecar({}, [], magnitude=False)
        except HmtError:  # which comes up again if it is loaded
            return cls(anonymous(name, ""), kind_by_name(name, None))
        fields = sidecar.fields
        kind = kind_by_name(name, fields.get("ImageType")) or kind_by_name(
            str(fields.get("SeriesDescription")), None
        )
        volumes = math.prod(image.header.get_data_shape()[3:])
        return cls(
            anonymous(name, str(fields.get("PatientName", ""))),
            kind,
            volumes,
            sidecar.hint("EchoTime") or math.inf,
        )


def series_of(files: Mapping[Path, NiftiFile]) -> Iterator[Series]:
    echoes: dict[str, dict[Path, NiftiFile]] = {}
    for path, file in sorted(files.items()):
        if kind := file.kind_by_name or ANATOMY * (file.volumes == 1):
            yield Series(str(path), file.name, frozenset([path]), partial(_loaded, path), kind)
        else:
            echoes.setdefault(str(path.with_name(_ECHO.sub("", file.name) or "run")), {})[path] = file
    for key, own in echoes.items():
        path = best_echo(own)
        yield Series(key, own[path].name, frozenset(own), partial(_loaded, path))


def best_echo(echoes: Mapping[Path, NiftiFile]) -> Path:
    """The one that the BIDS App would track."""
    return min(echoes, key=lambda path: abs(echoes[path].echo_time_s - BEST_ECHO_TIME_S))


def _loaded(path: Path) -> Scan:
    """The header gives the repetition time only where no sidecar does."""
    image = SingleImage.of(path)
    is_timed = image.sidecar({}, []).fields.keys() & {"RepetitionTime", "VolumeTiming"}
    return Scan(image, {} if is_timed else {"RepetitionTime": header_repetition_time_s(image.header)})
