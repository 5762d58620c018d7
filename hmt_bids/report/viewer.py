"""What ``templates/viewer.js`` needs of an anatomical image and of a map, small enough for a page that is mailed.

nilearn's ``view_img`` embeds its scripts and the anatomy again for every map, and cannot move its threshold.
"""

import base64
import io
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from PIL import Image

from hmt_bids.core.geometry import transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.masks import dilated
from hmt_bids.registration.volumes import coarsened, resampled
from hmt_bids.report.cuts import Box, white_level

_AROUND_MM = 10.0  # of the head is shown around the brain, which leaves out the face
_FINEST_MM, _COARSEST_MM, _FINEST_MAP_MM = 1.2, 2.0, 1.9
_LONGEST_GAP = 127


def encode_anatomy(image: Volume, brain: Volume) -> tuple[bytes, dict[str, Any]]:
    """A picture of its upright axial slices, in rows, and their geometry."""
    points, size = (
        Box.around(brain).points,
        float(np.clip(voxel_sizes(image.affine).min(), _FINEST_MM, _COARSEST_MM)),
    )
    origin = points.min(axis=0) - _AROUND_MM
    shape = tuple(((np.ptp(points, axis=0) + 2 * _AROUND_MM) / size + 1).astype(int).tolist())
    grid, coarse = (
        (shape, from_matvec(size * np.eye(3), origin)),
        coarsened(Volume(brain.data > 0, brain.affine), 2.0),
    )
    near = Volume(dilated(coarse.data > 0.5, coarse.affine, _AROUND_MM), coarse.affine)
    data, inside, shown = (resampled(each, *grid).data for each in (image, coarse, near))
    gray = (255 * np.clip(data * shown / white_level(data, inside), 0, 1)).astype(np.uint8).T
    columns = int(np.ceil(np.sqrt(len(gray))))
    tiles = np.pad(gray, ((0, -len(gray) % columns), (0, 0), (0, 0))).reshape(-1, columns, *gray.shape[1:])
    picture = io.BytesIO()
    Image.fromarray(tiles.swapaxes(1, 2).reshape(-1, columns * gray.shape[2])).save(
        picture, "webp", quality=80, method=1
    )
    return picture.getvalue(), {
        "shape": shape,
        "origin": origin.round(2).tolist(),
        "size": size,
        "columns": columns,
    }


def encode_map(z: Volume, passes: np.ndarray, least_z: float) -> dict[str, Any]:
    """Two bytes for each voxel that reaches ``least_z`` or passes, with the first axis running fastest.

    The first has the number of voxels skipped before it, plus 128 if it passes. The second has its height, in tenths
    up to 10 and in units beyond, plus 128 if it is negative.
    """
    steps = np.maximum(np.floor(_FINEST_MAP_MM / voxel_sizes(z.affine) + 0.5), 1).astype(int)
    every, affine = tuple(slice(None, None, step) for step in steps), z.affine @ np.diag([*steps, 1])
    values, passes = z.data[every].ravel("F"), passes[every].ravel("F")
    places = np.flatnonzero((np.abs(values) >= least_z) | passes)
    fillers, gaps = np.divmod(np.diff(places, prepend=-1) - 1, _LONGEST_GAP + 1)
    height = np.abs(values[places])
    level = np.minimum(np.where(height < 10, np.floor(10 * height + 1e-4), np.floor(height) + 90), 127)
    pairs = np.tile(np.array([_LONGEST_GAP, 0], np.uint8), (len(places) + fillers.sum(), 1))
    pairs[np.cumsum(fillers + 1) - 1] = np.column_stack(
        [gaps + 128 * passes[places], level + 128 * (values[places] < 0)]
    )
    peak = np.unravel_index(np.argmax(z.data), z.data.shape)
    return {
        "shape": z.data[every].shape,
        "voxelFromWorld": np.linalg.inv(affine)[:3].round(6).tolist(),
        "voxels": base64.b64encode(pairs.tobytes()).decode(),
        "least": least_z,
        "limit": max(5.0, float(np.ceil(np.abs(z.data).max()))),
        "start": transform(z.affine, np.array(peak)).round(1).tolist(),
    }
