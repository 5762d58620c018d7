"""A warp as two ITK composite transforms in HDF5, laid out as antsRegistration writes them.

ITK works in LPS and applies the last part of a composite first. The files are built in memory, so that the
same warp gives the same bytes and a full disk is an ordinary error.
"""

import io

import h5py
import numpy as np
from nibabel.affines import from_matvec

from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume

_FLIP = np.array([-1, -1, 1], np.float32)
_LPS_FROM_RAS = _RAS_FROM_LPS = np.diag([*_FLIP, 1.0])

_Part = tuple[str, np.ndarray, np.ndarray]  # kind, fixed parameters, parameters


def encode(warp: Warp) -> tuple[bytes, bytes]:
    """The files that resample an image from the T1w to standard space, and from standard space to the T1w.

    Resampling looks up each target point in the source, so each file maps points the other way.
    """
    return (
        _file(_affine_part(warp.t1w_from_aligned), _field_part(warp.to_aligned)),
        _file(_field_part(warp.to_standard), _affine_part(np.linalg.inv(warp.t1w_from_aligned))),
    )


def decode(t1w_to_standard: bytes, standard_to_t1w: bytes) -> Warp:
    """The reverse of ``encode``."""
    with h5py.File(io.BytesIO(t1w_to_standard)) as forward, h5py.File(io.BytesIO(standard_to_t1w)) as back:
        parameters = forward["TransformGroup/1/TransformParameters"][:]
        matrix = _RAS_FROM_LPS @ from_matvec(parameters[:9].reshape(3, 3), parameters[9:]) @ _LPS_FROM_RAS
        return Warp(matrix, _field(forward["TransformGroup/2"]), _field(back["TransformGroup/1"]))


def _affine_part(matrix: np.ndarray) -> _Part:
    matrix = _LPS_FROM_RAS @ matrix @ _RAS_FROM_LPS
    return "AffineTransform", np.zeros(3), np.concatenate([matrix[:3, :3].ravel(), matrix[:3, 3]])


def _field_part(field: Volume) -> _Part:
    affine, sizes = _LPS_FROM_RAS @ field.affine, voxel_sizes(field.affine)
    grid = np.concatenate([field.data.shape[:3], affine[:3, 3], sizes, (affine[:3, :3] / sizes).ravel()])
    return "DisplacementFieldTransform", grid, (np.swapaxes(field.data, 0, 2) * _FLIP).ravel()


def _field(part: h5py.Group) -> Volume:
    shape, origin, sizes, directions = np.split(part["TransformFixedParameters"][:], [3, 6, 9])
    vectors = part["TransformParameters"][:].reshape(*shape[::-1].astype(int), 3) * _FLIP
    affine = _RAS_FROM_LPS @ from_matvec(directions.reshape(3, 3) * sizes, origin)
    return Volume(np.swapaxes(vectors, 0, 2), affine)


def _file(*parts: _Part) -> bytes:
    content, text = io.BytesIO(), h5py.string_dtype("ascii")
    with h5py.File(content, "w") as file:
        file["TransformGroup/0/TransformType"] = np.array(["CompositeTransform_float_3_3"], text)
        for number, (kind, fixed, parameters) in enumerate(parts, start=1):
            group = file.create_group(f"TransformGroup/{number}")
            group["TransformType"] = np.array([f"{kind}_float_3_3"], text)
            group["TransformFixedParameters"] = fixed
            group["TransformParameters"] = parameters.astype(np.float32)
    return content.getvalue()
