"""The forward model of ``docs/method.md`` in plain numpy: the oracle of the kernels, and the way into them.

Coordinates are the boldref's voxels (i, j, k). Maps and planes are indexed (k, j, i).
"""

import numpy as np
from scipy import ndimage

from hmt_bids.model.field_change import GAINS, SHIFTS, STATIC
from hmt_bids.model.magnetisation import CHANGE, SHIFT
from hmt_bids.model.maps import MARGIN
from hmt_bids.model.reference import KNOTS_PER_SLICE


def predict_slice(model, volume, k, voxel_from_scanner_voxel):
    """(rows, columns): what slice ``k`` of a volume should look like, at a pose that is given as a 4×4 matrix."""
    rows, columns = model.receive_field.on_slices.shape[1:]
    j, i = np.indices((rows, columns))
    rotation, translation = voxel_from_scanner_voxel[:3, :3], voxel_from_scanner_voxel[:3, 3]
    tissue = np.stack([i, j, np.full_like(i, k)], axis=-1) @ rotation.T + translation
    factor = model.receive_field.on_slices[k].astype(float)

    if model.field_change.present:
        displacement, gain = field_change(model.field_change, volume, k, tissue, rotation)
        tissue = tissue + displacement
        factor = factor * (1 + gain)
    if model.spin_history.present:
        deeper, change = spin_history(model.spin_history, volume, k, tissue)
        tissue = tissue + deeper[..., None] * [0, 0, 1]
        factor = factor * (1 + change) * model.spin_history.crosstalk[k]
    return reference_at(model.reference, tissue) * factor


def field_change(field, volume, k, tissue, rotation):
    """The displacement and the gain, which are linear in the pose."""
    scale, offset = field.node_from_voxel
    nodes = linear(field.nodes, (tissue * scale + offset)[..., ::-1])
    pose = field.mm_deg[volume, k, :6]
    shift = nodes[..., SHIFTS : SHIFTS + 6] @ pose
    axis = np.eye(3)[field.axis]
    turned_axis = rotation @ axis
    displacement = shift[..., None] * turned_axis - nodes[..., STATIC, None] * (turned_axis - axis)
    return displacement, nodes[..., GAINS : GAINS + 6] @ pose


def spin_history(spins, volume, k, tissue):
    """The shift of depth and the change of signal: those of brain tissue and of CSF, by the voxel's shares."""
    on_lines = spins.maps[volume, k]
    predicted = linear(on_lines.reshape(*on_lines.shape[:2], 4), tissue[..., 1::-1] * spins.lines_per_voxel)
    predicted = predicted.reshape(*tissue.shape[:2], 2, 2)
    nearest = np.clip(np.rint(tissue[..., ::-1] + [MARGIN, 0, 0]), 0, np.array(spins.shares.shape[:3]) - 1)
    shares = spins.shares[tuple(np.moveaxis(nearest.astype(int), -1, 0))]
    return (shares * predicted[..., SHIFT]).sum(axis=-1), (shares * predicted[..., CHANGE]).sum(axis=-1)


def reference_at(reference, tissue):
    """A cubic B-spline, whose coefficients begin two knots before the first voxel."""
    knots = (tissue + np.array([0, 0, MARGIN])) * [1, 1, KNOTS_PER_SLICE] + 2
    return ndimage.map_coordinates(reference.coefficients, np.moveaxis(knots, -1, 0)[::-1], prefilter=False)


def linear(channels, places):
    """An array whose last axis holds channels, read between its samples."""
    coordinates = np.moveaxis(places, -1, 0)
    images = np.moveaxis(channels, -1, 0)
    read = [ndimage.map_coordinates(image, coordinates, order=1, mode="nearest") for image in images]
    return np.stack(read, axis=-1)
