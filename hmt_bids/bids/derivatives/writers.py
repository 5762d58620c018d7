"""Atomic writers of images, tables, transforms and JSON. The same values always give the same bytes."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip_threaded

from hmt_bids.bids.derivatives.atomic import atomic
from hmt_bids.bids.derivatives.names import entities_of, sidecar_of
from hmt_bids.bids.headers import Storage
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume

Metadata = Mapping[str, Any]

MISSING = "n/a"
_NUMBER = "%.8g"
_CELLS_AT_ONCE = 300_000
#: Text that a spreadsheet would take for a formula. It gets an apostrophe, and so does such text that has some already.
FORMULA = re.compile(r"'*(?![-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$)[-+=@]")
#: NIfTI's intents, by the ``stat`` in a map's name.
_INTENTS = {"effect": "estimate", "t": "t test", "F": "f test", "z": "z score", "p": "p value"}
_SCANNER, _ALIGNED, _MNI = 1, 2, 4  # NIfTI's codes
_LPS_FROM_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class FileGrid:
    """The geometry of an image file."""

    shape: tuple[int, ...]  # (i, j, k)
    affine: np.ndarray
    xform_code: int
    dim_info: tuple[int | None, ...] = (None, None, None)  # the frequency, phase and slice axes

    @classmethod
    def of_file(cls, storage: Storage) -> "FileGrid":
        return cls(storage.stored_shape[:3], storage.stored_affine, storage.xform_code, storage.dim_info)

    @classmethod
    def in_space(cls, shape: tuple[int, ...], affine: np.ndarray, space: str | None = None) -> "FileGrid":
        """A grid whose code tells viewers which space it is in."""
        return cls(
            shape[:3], affine, _SCANNER if space is None else _MNI if space.startswith("MNI152") else _ALIGNED
        )


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: Path, content: Metadata) -> None:
    """Write JSON, with numpy values as plain ones and ``null`` for numbers that are not finite."""
    write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n")


def write_table(
    path: Path, columns: Mapping[str, Sequence[Any] | np.ndarray], sidecar: Metadata | None = None
) -> None:
    """Write columns as a BIDS TSV, with ``n/a`` for None and for numbers that are not finite."""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, delimiter="\t", lineterminator="\n")
        table.writerow(map(_text, columns))
        # A block at a time, since the text of a long run's tables would take gigabytes.
        rows_at_once = 1 + _CELLS_AT_ONCE // max(len(columns), 1)
        for start in range(0, max(map(len, columns.values()), default=0), rows_at_once):
            block = (_cells(values[start : start + rows_at_once]) for values in columns.values())
            table.writerows(zip(*block, strict=True))
    _write_sidecar(path, sidecar)


def write_itk_transform(path: Path, target_from_source: np.ndarray, sidecar: Metadata | None = None) -> None:
    """Write the ``from-source_to-target`` file, which resamples a source image onto the target's grid.

    Resampling looks up each target point in the source, so the file holds the inverse matrix, in ITK's LPS.
    """
    matrix = _LPS_FROM_RAS @ np.linalg.inv(target_from_source) @ _LPS_FROM_RAS
    parameters = " ".join(f"{value:.10g}" for value in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    write_text(
        path,
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n",
    )
    _write_sidecar(path, sidecar)


def write_volume(
    path: Path, volume: Volume, sidecar: Metadata | None = None, space: str | None = None
) -> None:
    """Write a 3D image on its own affine."""
    write_array(path, volume.data, FileGrid.in_space(volume.data.shape, volume.affine, space), sidecar)


def write_array(path: Path, data: np.ndarray, grid: FileGrid, sidecar: Metadata | None = None) -> None:
    """Write a 3D image: masks and labels as uint8, anything else as float32."""
    header = _header(grid, np.uint8 if data.dtype in (bool, np.uint8) else np.float32)
    header.set_intent(*_intent(path.name, sidecar or {}))
    _write_nifti(path, header, [data])
    _write_image_sidecar(path, grid, sidecar)


def write_series(
    path: Path,
    volumes: Iterable[np.ndarray],
    grid: FileGrid,
    n_volumes: int,
    repetition_time_s: float,
    sidecar: Metadata | None = None,
    threads: int = 1,
) -> None:
    """Write a float32 4D image as its volumes arrive, compressing in the background."""
    _write_nifti(path, series_header(grid, n_volumes, repetition_time_s), volumes, threads)
    _write_image_sidecar(path, grid, sidecar)


def write_like(
    path: Path, header: nib.Nifti1Header, volumes: Iterable[np.ndarray], sidecar: Metadata, threads: int = 1
) -> None:
    """Write a series with the header of another."""
    _write_nifti(path, header.copy(), volumes, threads)
    _write_sidecar(path, sidecar)


def series_header(grid: FileGrid, n_volumes: int, repetition_time_s: float) -> nib.Nifti1Header:
    header = _header(grid, np.float32)
    header.set_data_shape((*grid.shape, n_volumes))
    header.set_zooms((*header.get_zooms()[:3], repetition_time_s))
    return header


def _header(grid: FileGrid, dtype: type) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    header.set_data_dtype(dtype)
    header.set_data_shape(grid.shape)
    # Readers differ in which of the two forms they trust, so both get the affine that was used.
    header.set_qform(grid.affine, grid.xform_code)
    header.set_sform(grid.affine, grid.xform_code)
    header.set_dim_info(*grid.dim_info)
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1.0, 0.0)
    return header


def _intent(name: str, sidecar: Metadata) -> tuple[str, list[float]]:
    """By which viewers tell labels and the kinds of statistic apart, with a statistic's degrees of freedom."""
    if name.endswith("_dseg.nii.gz"):
        return "label", []
    intent = _INTENTS.get(entities_of(name).get("stat", ""), "none")
    if intent not in ("t test", "f test"):
        return intent, []
    return (
        (intent, np.ravel(sidecar["DegreesOfFreedom"]).tolist())
        if "DegreesOfFreedom" in sidecar
        else ("none", [])
    )


def _write_nifti(
    path: Path, header: nib.Nifti1Header, volumes: Iterable[np.ndarray], threads: int = 1
) -> None:
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    with atomic(path) as temporary, igzip_threaded.open(temporary, "wb", 1, threads=threads) as stream:
        header["vox_offset"] = header.single_vox_offset
        stream.write(header.binaryblock + bytes(4))  # the four bytes say that no extension follows
        for _, volume in zip(range(math.prod(shape[3:])), volumes, strict=True):
            if volume.shape != shape[:3]:
                raise ValueError(f"A volume of shape {volume.shape} does not fit the grid {shape[:3]}")
            stream.write(np.asarray(volume, dtype).tobytes(order="F"))


def _write_image_sidecar(path: Path, grid: FileGrid, sidecar: Metadata | None) -> None:
    if sidecar is not None and "res" in entities_of(path.name):  # which BIDS wants explained
        sidecar = {
            **sidecar,
            "Resolution": " × ".join(f"{size:.3g}" for size in voxel_sizes(grid.affine)) + " mm",
        }
    _write_sidecar(path, sidecar)


def _write_sidecar(path: Path, sidecar: Metadata | None) -> None:
    if sidecar is not None:
        write_json(sidecar_of(path), sidecar)


def _cells(values: Sequence[Any] | np.ndarray) -> list[str]:
    if not isinstance(values, np.ndarray):
        return list(map(_cell, values))
    if values.dtype.kind in "iu" and not values.any():  # as in most of a column that marks one volume
        return ["0"] * len(values)
    if values.dtype.kind == "f" and np.isfinite(values).all():
        return (f"{_NUMBER} " * len(values) % tuple(values.tolist())).split()
    return list(map(_cell, values.tolist()))


def _cell(value: Any) -> str:
    if isinstance(value, (float, np.floating)):
        return _NUMBER % value if math.isfinite(value) else MISSING
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return MISSING if value is None or value == "" else _text(str(value))


def _text(text: str) -> str:
    text = " ".join(text.split())
    return f"'{text}" if FORMULA.match(text) else text


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
