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
_FINEST_MM, _COARSEST_MM = 1.2, 2.0
_RUN, _COVERED, _LONGEST_RUN = 0x8000, 0x4000, 0x3FFF
_PASSES, _NEGATIVE = 0x4000, 0x2000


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


def encode_map(
    z: Volume, passes: np.ndarray, tested: np.ndarray, least_z: float, start_mm: list[float] | None
) -> dict[str, Any]:
    """The voxels as words of 16 bits, with the first axis running fastest.

    A voxel that reaches ``least_z`` or passes has its own word, with its height in tenths. One word stands for a run
    of others, and says whether they were tested. The view starts at ``start_mm``, or else at the highest |z|.
    """
    values, passes = z.data.ravel("F").astype(float), passes.ravel("F")
    own = np.rint(10 * np.abs(values)).astype(int) + _PASSES * passes + _NEGATIVE * (values < 0)
    words = np.where((np.abs(values) >= least_z) | passes, own, _RUN + _COVERED * tested.ravel("F"))
    begins = (words < _RUN) | (np.diff(words, prepend=-1) != 0)
    begins[::_LONGEST_RUN] = True
    lengths, words = np.diff(np.flatnonzero(begins), append=len(words)), words[begins]
    words += lengths * (words >= _RUN)
    highest = np.unravel_index(np.argmax(np.abs(z.data)), z.data.shape)
    return {
        "shape": z.data.shape,
        "voxelFromWorld": np.linalg.inv(z.affine)[:3].round(6).tolist(),
        "voxels": base64.b64encode(words.astype(">u2").tobytes()).decode(),
        "least": least_z,
        "limit": max(5.0, float(np.ceil(np.abs(z.data).max()))),
        "start": start_mm or transform(z.affine, np.array(highest)).round(1).tolist(),
    }
