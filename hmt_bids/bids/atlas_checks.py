"""Whether an atlas lies where its template's brain does, and its names on the side that they say."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage, spatial

from hmt_bids.anatomy.template import standard_brain
from hmt_bids.bids.images import load_volume, read_grid
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.connectivity.regions import Atlas
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import coarsened, sample

#: Of the labelled voxels within so many millimetres of the template's brain; or of that brain, labelled. Published
#: atlases of other MNI templates have over 99% there.
_LEAST_ON_BRAIN, _NEAR_MM, _WHOLE_HEAD = 0.93, 6.0, 0.98
#: Length and width as shares of the template brain's: above the deep nuclei, and below any whole-brain atlas.
_SHRUNKEN = (0.5, 0.8)
#: A brain is convex, nearly, and fills about half of its box. White-matter tracts and sets of spheres leave their hull
#: mostly empty.
_ROUNDNESS, _LEAST_FILLED, _SHELL_MM = (0.4, 0.7), 0.4, 6.0
_MIDLINE_MM, _MOST_ON_WRONG_SIDE = 5.0, 0.25
#: A region that is named after a part of the body lies on the other side.
_OF_THE_BODY = r"(?![\W_]*(hand|foot|finger|thumb|arm|leg|toe|ear\b|eye\b|(visual|hemi)[\W_]*field))"
_SIDES = {-1: ("left", "lh", "l"), 1: ("right", "rh", "r")}
_REMEDY = "Warp it to a template, and name that in the file's name, as in space-MNI152NLin6Asym."


def check_atlas(files: AtlasFiles, atlas: Atlas) -> None:
    brain = load_volume(files.template.target[1]) if files.template else standard_brain()
    brain = coarsened(Volume((brain.data > 0.5).astype(np.float32), brain.affine), 2.0)
    if np.abs(atlas.regions.affine[:3, :3] / voxel_sizes(atlas.regions.affine)).max(axis=0).min() < 0.9999:
        raise BadDataError(
            f"{files.image}: has tilted axes, as a scan has and no template, so it is in one subject's own space. "
            + _REMEDY
        )
    _check_placement(files, atlas.regions, brain)
    _check_size(files, atlas.regions, brain)
    _check_sides(files, atlas)


def check_not_a_subjects(files: AtlasFiles, scans: Sequence[Path]) -> None:
    """A template's voxels lie at round coordinates, and a scan's nearly never do."""
    shape, affine = read_grid(files.image)
    if np.allclose(4 * affine[:3, 3], np.rint(4 * affine[:3, 3]), atol=0.01):
        return
    for scan in scans:
        own_shape, own_affine = read_grid(scan)
        if sorted(own_shape) == sorted(shape) and np.allclose(
            _centre(own_shape, own_affine), _centre(shape, affine), atol=0.01
        ):
            raise BadDataError(
                f"{files.image}: is on the grid of {scan.name}, so it is in that subject's own space. {_REMEDY}"
            )


def _centre(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    return transform(affine, (np.array(shape) - 1) / 2)


def _points(volume: Volume) -> np.ndarray:
    return transform(volume.affine, np.argwhere(volume.data > 0.5))


def _check_placement(files: AtlasFiles, regions: Volume, brain: Volume) -> None:
    near = Volume(ndimage.distance_transform_edt(brain.data < 0.5, 2.0) <= _NEAR_MM, brain.affine)
    on_brain = sample(near, _points(regions), order=0).mean()
    labelled = sample(regions, _points(brain), order=0) > 0
    if on_brain < _LEAST_ON_BRAIN and labelled.mean() < _WHOLE_HEAD:
        raise BadDataError(
            f"{files.image}: {1 - on_brain:.0%} of its labelled voxels lie outside the brain of {files.space}, so it "
            "is not in that space. Check its affine, or name its template in the file's name, as in "
            "space-MNI152NLin6Asym."
        )


def _check_size(files: AtlasFiles, regions: Volume, brain: Volume) -> None:
    """Labels of a child's brain, or of a scaled one, lie within the template's too. Their shape gives them away."""
    inside = _points(brain)
    is_labelled = sample(regions, inside, order=0) > 0
    labelled = inside[is_labelled]
    if len(labelled) < 4 or not np.ptp(labelled, axis=0).all():
        return
    shares = np.ptp(labelled, axis=0) / np.ptp(inside, axis=0)
    if not (_SHRUNKEN[0] < shares[:2].min() and shares[:2].max() < _SHRUNKEN[1]):
        return
    hull = spatial.ConvexHull(labelled, qhull_options="QJ")
    some = slice(None, None, 1 + len(inside) // 20_000)
    depths_mm = -np.max(inside[some] @ hull.equations[:, :3].T + hull.equations[:, 3], axis=1)
    filled = is_labelled[some][(depths_mm > 0) & (depths_mm < _SHELL_MM)].mean()
    if (
        _ROUNDNESS[0] < hull.volume / np.ptp(labelled, axis=0).prod() < _ROUNDNESS[1]
        and filled > _LEAST_FILLED
    ):
        raise BadDataError(
            f"{files.image}: has the shape of a brain {shares[:2].mean():.1f} times the size of {files.space}'s, so it "
            f"is not in that space. {_REMEDY}"
        )


def _check_sides(files: AtlasFiles, atlas: Atlas) -> None:
    stated = np.array([_side_of(name) for name in atlas.names])
    x_mm = atlas.centres_mm[:, 0]
    is_sided = (stated != 0) & (np.abs(x_mm) > _MIDLINE_MM)
    wrong = np.flatnonzero(is_sided & (stated != np.sign(x_mm)))
    if len(wrong) > _MOST_ON_WRONG_SIDE * is_sided.sum():
        raise BadDataError(
            f"{files.image}: names and sides disagree in {len(wrong)} of {is_sided.sum()} regions: "
            f"{atlas.names[wrong[0]]!r} lies on the {'right' if x_mm[wrong[0]] > 0 else 'left'}, at x = "
            f"{x_mm[wrong[0]]:.0f} mm. Either the image is mirrored under its header, or the names are not its own."
        )


def _side_of(name: str) -> int:
    """-1 for the left, 1 for the right, and 0 where the name does not say."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()
    patterns = {
        side: rf"(?<![a-z0-9])({'|'.join(words)})(?![a-z0-9]){_OF_THE_BODY}" for side, words in _SIDES.items()
    }
    return sum(side for side, pattern in patterns.items() if re.search(pattern, spaced))
