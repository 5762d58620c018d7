"""An input file is known by its content. A compressed image has that of the plain one."""

import hashlib
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hmt_bids.bids import nifti
from hmt_bids.bids.text import read_bytes
from hmt_bids.core.errors import BadDataError, MissingInputError

UNREADABLE = "unreadable"

_DIGITS = 32
#: The coarsest clock of a file system. A file that was changed more recently could change again under one stamp.
_SETTLED_S = 2.0


@dataclass(frozen=True)
class Digests:
    """Reading a study takes long, so digests are remembered by the file's inode and time of last change.

    No program can set that time. A copy, or any write, therefore has the file read again.
    """

    folder: Path
    remember: bool = True

    def of(self, path: Path) -> str | None:
        """None for a file whose content is not here."""
        try:
            if not read_bytes(path, 64):
                return None
        except MissingInputError:
            return None
        status = path.stat()
        if time.time() - status.st_ctime <= _SETTLED_S:
            return _read(path)
        stamp = (path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        entry = self.folder / hashlib.sha256(repr(stamp).encode()).hexdigest()[:_DIGITS]
        return _remembered(path, entry, self.remember)


@cache
def _remembered(path: Path, entry: Path, may_write: bool) -> str:
    with suppress(OSError, ValueError):
        if len(known := entry.read_text()) == _DIGITS:
            return known
    digest = _read(path)
    if may_write and digest != UNREADABLE:
        with suppress(OSError):  # it only saves time
            entry.parent.mkdir(parents=True, exist_ok=True)
            entry.write_text(digest)
    return digest


def _read(path: Path) -> str:
    try:
        with nifti.opened(path) as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:_DIGITS]
    except BadDataError:
        return UNREADABLE
