"""NIfTI files as bytes: the header, a cheap test of completeness, and the voxels one volume at a time."""

import logging
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

import numpy as np
from isal import igzip, igzip_lib
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from hmt_bids.bids.text import read_bytes
from hmt_bids.core.errors import BadDataError

_COPY_AGAIN = "Copy or convert it again."

# nibabel reports each harmless repair of a header on standard error.
_REPAIRS = logging.Logger("header repairs")
_REPAIRS.addHandler(logging.NullHandler())


def read_header(path: Path) -> Nifti1Header:
    """The header of a NIfTI-1 or NIfTI-2 file of real numbers, in either byte order."""
    start = read_bytes(path, 64)
    if not start:
        raise BadDataError(f"{path}: is empty (0 bytes). Expected a NIfTI image. {_COPY_AGAIN}")
    if start.startswith(b"\x1f\x8b") != (path.suffix == ".gz"):
        found = "is not gzip data" if path.suffix == ".gz" else "is gzip data"
        raise BadDataError(
            f"{path}: {found}, against what its name says. Correct its extension, or copy it again."
        )
    with opened(path) as file:
        block = file.read(Nifti2Header.sizeof_hdr)
    for kind in (Nifti1Header, Nifti2Header):
        if kind.may_contain_header(block):
            try:
                header = kind(block[: kind.sizeof_hdr], check=False)
                header.check_fix(logger=_REPAIRS)
                header.get_slope_inter()
            except (HeaderDataError, ValueError) as error:
                raise BadDataError(f"{path}: has a damaged header ({error}). {_COPY_AGAIN}") from None
            check_real(path, header.get_data_dtype())
            return header
    raise BadDataError(f"{path}: does not begin with a NIfTI header. {_COPY_AGAIN}")


def check_real(path: Path, dtype: np.dtype) -> None:
    if dtype.kind not in "iuf":
        kind = "RGB" if dtype.names else dtype.name
        raise BadDataError(
            f"{path}: holds {kind} voxels. Expected real numbers. Convert it to a magnitude image."
        )


def check_complete(path: Path, header: Nifti1Header) -> None:
    """Refuse a file that ends before its voxels do, as a rule without unpacking it."""
    expected = _offset(header) + math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize
    found = path.stat().st_size
    if path.suffix == ".gz":
        with path.open("rb") as raw:
            raw.seek(-4, 2)
            if struct.unpack("<I", raw.read(4))[0] == expected % 2**32:  # gzip ends with the unpacked size
                return
        with opened(path) as file:  # padded, or packed in several members, or really cut short
            found = sum(map(len, iter(lambda: file.read(2**22), b"")))
    if found < expected:
        raise BadDataError(
            f"{path}: is truncated: it holds {found:,} of the {expected:,} bytes that its header promises. "
            + _COPY_AGAIN
        )


def read_volumes(path: Path, header: Nifti1Header) -> Iterator[np.ndarray]:
    """Each (i, j, k) volume as stored and scaled, read-only and of any real type."""
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    slope, intercept = header.get_slope_inter()
    size = math.prod(shape[:3]) * dtype.itemsize
    with opened(path) as file:
        file.seek(_offset(header))
        for _ in range(math.prod(shape[3:])):
            block = file.read(size)
            if len(block) < size:
                raise EOFError("it ends before its last volume")
            volume = np.frombuffer(block, dtype).reshape(shape[:3], order="F")
            yield volume if slope is None or (slope, intercept) == (1, 0) else volume * slope + intercept
        file.read(1)  # gzip compares its checksum on reaching the end


def _offset(header: Nifti1Header) -> int:
    return int(max(header.get_data_offset(), header.single_vox_offset))


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    """Unpacked, if its name says so."""
    with (
        explained_read_errors(path),
        igzip.open(path, "rb") if path.suffix == ".gz" else path.open("rb") as file,
    ):
        yield file


@contextmanager
def explained_read_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError, zlib.error, igzip_lib.IsalError) as error:  # type: ignore[misc]
        raise BadDataError(f"{path}: is truncated or damaged ({error}). {_COPY_AGAIN}") from None
