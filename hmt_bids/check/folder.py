"""The scanner's folder, which is only ever read. It is polled, since a network share tells of no change."""

import os
import re
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from hmt_bids.check import dicom, nifti, parrec
from hmt_bids.check.series import Series

_Header = dicom.DicomFile | nifti.NiftiFile | parrec.ParFile | None
_Kind = TypeVar("_Kind")
_Stamp = tuple[int, int]  # size and time of change


@dataclass(eq=False)
class Folder:
    """Or one file. Each file is read once, and again whenever it changes."""

    path: Path
    _stamps: dict[Path, _Stamp] = field(default_factory=dict)
    _headers: dict[Path, _Header] = field(default_factory=dict)
    _changed_at: dict[Path, float] = field(
        default_factory=dict
    )  # by our clock, since the scanner has its own
    _series: list[Series] = field(default_factory=list)

    def look(self) -> list[Series]:
        """In the order of their names, which begin with their numbers."""
        stamps, now = dict(self._listing()), time.monotonic()
        changed = {path for path, stamp in stamps.items() if self._stamps.get(path) != stamp}
        if not changed and len(stamps) == len(self._stamps):
            return self._series
        for path in stamps:
            if path in changed or _companion(path) in changed:
                self._headers[path], self._changed_at[path] = _read(path), now
        self._stamps = stamps
        found = (
            *dicom.series_of(self._files(dicom.DicomFile)),
            *parrec.series_of(self._files(parrec.ParFile)),
            *nifti.series_of(self._files(nifti.NiftiFile)),
        )
        self._series = sorted(found, key=lambda series: (_in_natural_order(series.name), series.key))
        return self._series

    def last_change(self, series: Series) -> float:
        """By ``time.monotonic``."""
        return max(self._changed_at.get(path, 0.0) for path in series.files)

    def _files(self, kind: type[_Kind]) -> dict[Path, _Kind]:
        return {path: header for path in self._stamps if isinstance(header := self._headers[path], kind)}

    def _listing(self) -> Iterator[tuple[Path, _Stamp]]:
        paths = [self.path] if self.path.is_file() else _files_under(self.path)
        for path in paths:
            with suppress(OSError):  # it has gone meanwhile
                status = path.stat()
                if stat.S_ISREG(status.st_mode):
                    yield path, (status.st_size, status.st_mtime_ns)


def _files_under(top: Path) -> Iterator[Path]:
    for folder, folders, names in os.walk(top):
        folders[:] = [name for name in folders if not name.startswith(".") and name != "derivatives"]
        yield from (Path(folder, name) for name in names if not name.startswith("."))


def _read(path: Path) -> _Header:
    if path.name.endswith(nifti.ENDINGS):
        return nifti.NiftiFile.of(path)
    return parrec.read(path) if path.suffix.lower() == ".par" else dicom.read(path)


def _companion(path: Path) -> Path | None:
    """The second file that a header depends on."""
    if path.name.endswith(nifti.ENDINGS):
        return path.with_name(path.name.removesuffix(".gz")).with_suffix(".json")
    return parrec.pixels_of(path) if path.suffix.lower() == ".par" else None


def _in_natural_order(name: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
