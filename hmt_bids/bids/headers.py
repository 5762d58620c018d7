"""What a header says of size and place, and the map between stored and canonical axes.

In canonical order the slices lie along k, and i and j are the other two axes in the order of the world axes
nearest to them. Every axis runs toward right, anterior or superior. One head therefore gives one array,
however it was stored.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header

from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import transform, voxel_sizes
from hmt_bids.core.notes import Code, Note, remark, warn

MIN_VOLUMES = 4  # in steady state
MIN_SLICES = 3
MIN_IN_PLANE = 8
MAX_AXIS = 1024
MAX_VOLUMES = 15_000  # the longest run of the benchmark
MAX_VOXELS = 2**34  # of a whole run: 64 GiB as float32
_VOXEL_RANGE_MM = (0.05, 20.0)
_FIELD_OF_VIEW_MM = (50.0, 1000.0)  # along the longest axis, for a human head
_FORMS_AGREE_MM = 0.1
_UNITS = {1: ("metres", 1e3), 3: ("micrometres", 1e-3)}  # by NIfTI's code, with their length in millimetres


@dataclass(frozen=True, eq=False)
class Storage:
    """How an image lies in its file."""

    stored_shape: tuple[int, ...]  # (i, j, k)
    n_volumes: int
    stored_affine: np.ndarray
    xform_code: int
    dim_info: tuple[int | None, ...]  # the stored frequency, phase and slice axes, where the header has them
    axes: tuple[int, ...]  # the stored axis behind each canonical one
    flipped: tuple[bool, ...]  # whether each canonical axis runs against its stored one

    @property
    def slice_axis(self) -> int:
        return self.axes[2]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[axis] for axis in self.axes)

    @property
    def affine(self) -> np.ndarray:
        stored_from_canonical = np.diag([0.0, 0.0, 0.0, 1.0])
        for canonical, (stored, flipped) in enumerate(zip(self.axes, self.flipped, strict=True)):
            stored_from_canonical[stored, canonical] = -1 if flipped else 1
            stored_from_canonical[stored, 3] = self.stored_shape[stored] - 1 if flipped else 0
        return self.stored_affine @ stored_from_canonical

    @property
    def stored_slices(self) -> np.ndarray:
        """The stored index of each canonical slice."""
        return np.arange(self.shape[2])[:: -1 if self.flipped[2] else 1]

    def to_stored(self, array: np.ndarray) -> np.ndarray:
        """A view of a canonical (i, j, k, ...) array with its axes as in the file."""
        unflipped = array[tuple(slice(None, None, -1 if flipped else 1) for flipped in self.flipped)]
        return np.moveaxis(unflipped, (0, 1, 2), self.axes)

    def from_stored(self, array: np.ndarray) -> np.ndarray:
        """The inverse of ``to_stored``."""
        moved = np.moveaxis(array, self.axes, (0, 1, 2))
        return moved[tuple(slice(None, None, -1 if flipped else 1) for flipped in self.flipped)]


def storage_of(path: Path, header: Nifti1Header, slice_axis: int | None, warnings: list[Note]) -> Storage:
    """Without a ``slice_axis``, all three axes follow the world's, as near as they can."""
    affine, code = _placement(path, header, warnings)
    directions = (affine[:3, :3] / voxel_sizes(affine)).T
    # Rounded, so that an axis at exactly 45° falls on the same side whatever the header's last digits.
    nearest = np.abs(directions).round(4).argmax(axis=1)
    signs = np.sign(directions[range(3), nearest])
    forward = (directions * signs[:, None]).round(4)
    axes = sorted(range(3), key=lambda axis: (axis == slice_axis, nearest[axis], *-forward[axis]))
    shape = header.get_data_shape()
    return Storage(
        stored_shape=shape[:3],
        n_volumes=math.prod(shape[3:]),
        stored_affine=affine,
        xform_code=code,
        dim_info=header.get_dim_info(),
        axes=tuple(axes),
        flipped=tuple(bool(signs[axis] < 0) for axis in axes),
    )


def check_bold_shape(path: Path, header: Nifti1Header, dummy_scans: int) -> None:
    shape = header.get_data_shape()
    found = f"{path}: has the shape {describe_shape(shape)}"
    if len(shape) < 4 or math.prod(shape[4:]) != 1:
        raise BadDataError(
            f"{found}. Expected a 4D series. If it is a single reference image, name it _sbref."
        )
    if shape[3] - dummy_scans < MIN_VOLUMES:
        besides = f" besides the {dummy_scans} of --dummy-scans" if dummy_scans else ""
        raise BadDataError(
            f"{found}. Expected at least {MIN_VOLUMES} volumes{besides}. "
            "Leave an aborted run out of the selection."
        )
    if shape[3] > MAX_VOLUMES or math.prod(shape) > MAX_VOXELS:
        raise BadDataError(
            f"{found}, above the limit of {MAX_VOLUMES:,} volumes and {MAX_VOXELS:,} voxels in all. "
            "If the header is right, split the run."
        )
    _check_grid(found, shape)


def check_volume_shape(path: Path, header: Nifti1Header) -> None:
    shape = header.get_data_shape()
    found = f"{path}: has the shape {describe_shape(shape)}"
    if len(shape) < 3 or math.prod(shape[3:]) != 1:
        raise BadDataError(f"{found}. Expected one 3D volume. Keep one frame, or average them.")
    _check_grid(found, shape)


def header_repetition_time_s(header: Nifti1Header) -> float:
    unit = int(header["xyzt_units"]) & 0b111000
    return float(header["pixdim"][4]) * {16: 1e-3, 24: 1e-6}.get(unit, 1.0)  # NIfTI's codes for ms and µs


def describe_shape(shape: tuple[int, ...]) -> str:
    return "×".join(map(str, shape))


def _check_grid(found: str, shape: tuple[int, ...]) -> None:
    thinnest, middle, longest = sorted(shape[:3])
    if longest > MAX_AXIS:
        raise BadDataError(
            f"{found}, above the limit of {MAX_AXIS} voxels along an axis. "
            "If the header is right, crop the image."
        )
    if thinnest < MIN_SLICES or middle < MIN_IN_PLANE:
        raise BadDataError(
            f"{found}. Expected at least {MIN_SLICES} slices of {MIN_IN_PLANE}×{MIN_IN_PLANE} voxels, without "
            "which a head cannot be followed. Leave it out of the selection."
        )


def _placement(path: Path, header: Nifti1Header, warnings: list[Note]) -> tuple[np.ndarray, int]:
    """The affine in millimetres, and its code: the sform, else the qform."""
    sform, sform_code = header.get_sform(coded=True)
    try:
        qform, qform_code = header.get_qform(coded=True)
    except ValueError:  # the quaternion is no rotation
        qform, qform_code = None, 0
    if sform is None and qform is None:
        raise BadDataError(
            f"{path}: has neither an sform nor a qform (both codes are 0), so left cannot be told from right. "
            "Convert it again from the scanner's files."
        )
    affine, code = (qform, qform_code) if sform is None else (sform, sform_code)
    unit_mm = _unit_mm(path, header, voxel_sizes(affine), warnings)
    affine = affine * [[unit_mm], [unit_mm], [unit_mm], [1.0]]
    sizes = voxel_sizes(affine)
    if (
        not (np.isfinite(affine).all() and _is_plausible(sizes))
        or abs(np.linalg.det(affine[:3, :3])) < 0.1 * sizes.prod()
    ):
        likely = [name for name, length in _UNITS.values() if _is_plausible(sizes * length)]
        remedy = "Convert it again from the scanner's files."
        if likely:
            remedy = f"Its unit is probably {likely[0]}: say so in the header's xyzt_units."
        raise BadDataError(
            f"{path}: has an unusable affine, with voxels of {' × '.join(f'{size:g}' for size in sizes)} mm. "
            f"Expected three distinct axes with steps of {_VOXEL_RANGE_MM[0]:g} to {_VOXEL_RANGE_MM[1]:g} mm. {remedy}"
        )
    if (
        not _FIELD_OF_VIEW_MM[0]
        <= (extent := (sizes * header.get_data_shape()[:3]).max())
        <= _FIELD_OF_VIEW_MM[1]
    ):
        warn(
            warnings,
            Code.HEADER_UNITS,
            f"{path.name} is {extent:.0f} mm across, unlike a human head. Check the unit of its voxel sizes.",
        )
    if sform is not None and qform is not None:
        corners = np.indices((2, 2, 2)).reshape(3, -1).T * header.get_data_shape()[:3]
        apart_mm = (
            unit_mm * np.linalg.norm(transform(sform, corners) - transform(qform, corners), axis=1).max()
        )
        if apart_mm > _FORMS_AGREE_MM:
            warn(
                warnings,
                Code.HEADER_AFFINES,
                f"The qform and sform of {path.name} are up to {apart_mm:.1f} mm apart. The sform was used.",
            )
    return affine, int(code)


def _unit_mm(path: Path, header: Nifti1Header, sizes: np.ndarray, warnings: list[Note]) -> float:
    """The length of the header's spatial unit. Voxels that suit only millimetres overrule it."""
    name, length = _UNITS.get(int(header["xyzt_units"]) & 0b111, ("", 1.0))
    if not name:
        return length
    if _is_plausible(sizes):
        warn(
            warnings,
            Code.HEADER_UNITS,
            f"The header of {path.name} says {name}, but only millimetres can be right, and were used.",
        )
        return 1.0
    warnings.append(
        remark(
            Code.HEADER_UNITS,
            f"{path.name} is in {name}, and was converted to millimetres, as all outputs are.",
        )
    )
    return length


def _is_plausible(sizes_mm: np.ndarray) -> bool:
    return bool(_VOXEL_RANGE_MM[0] <= sizes_mm.min() <= sizes_mm.max() <= _VOXEL_RANGE_MM[1])
