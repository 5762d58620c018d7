"""What the scanner does differently at each pose, against the reference, which has the distortion of the mean pose.

    displacement = shift · R e - static · (R e - e),    factor = 1 + gain

``e`` is the phase-encoding axis, which stays with the scanner and so turns by the pose's ``R`` within the head.
``static`` is the reference's own distortion. ``shift`` and ``gain`` are linear in the pose, with one smooth map for
each parameter. ``field_fit`` learns those maps.
"""

from typing import NamedTuple

import numpy as np

from hmt_bids.model.prediction import FACTOR, SHIFT, X, Y, Z
from hmt_bids.numerics.compiled import inlined
from hmt_bids.numerics.simd import (
    LANES,
    add_to,
    at_least,
    floats,
    gather,
    integers,
    lane_numbers,
    load,
    rows_times,
    store,
    totals,
)
from hmt_bids.numerics.splines import between

#: A node's values: the shift for each pose parameter from SHIFTS on, the static shift, and likewise the gain.
SHIFTS, STATIC, GAINS, CHANNELS = 0, 7, 8, 16

_LEAST_FACTOR = 0.3


class FieldChange(NamedTuple):
    nodes: np.ndarray  # (k, j, i, CHANNELS) on a coarse grid, in voxels; empty where nothing changes
    node_from_voxel: np.ndarray  # (2, 3): the scale, then the offset, along i, j and k
    mm_deg: np.ndarray  # (volumes, slices, 8): each slice's pose less the mean pose, and two zeros
    axis: int  # of phase encoding
    dropout: np.ndarray  # (k, j, i, 6): its part of the gains

    @property
    def present(self) -> bool:
        return len(self.nodes) > 0

    def at_echo_time(self, ratio: float) -> "FieldChange":
        """For an echo at ``ratio`` times the echo time. Dropout goes with its square, and the rest stays."""
        nodes = self.nodes.copy()
        nodes[..., GAINS : GAINS + 6] += (ratio**2 - 1) * self.dropout
        return self._replace(nodes=nodes)


NO_FIELD_CHANGE = FieldChange(
    np.zeros((0, 0, 0, CHANNELS), np.float32),
    np.zeros((2, 3), np.float32),
    np.zeros((0, 0, 8), np.float32),
    1,
    np.zeros((0, 0, 0, 6), np.float32),
)


@inlined
def apply_field_change(
    field: FieldChange, volume: int, k: int, voxel_from_pixel: np.ndarray, count: int, located: np.ndarray
) -> None:
    nodes, x, y, z, factor = field.nodes, located[X], located[Y], located[Z], located[FACTOR]
    if len(nodes) == 0:
        return
    depth, rows, columns, _ = nodes.shape
    pose = load(field.mm_deg, LANES * (volume * field.mm_deg.shape[1] + k))
    (sx, sy, sz), (ox, oy, oz) = field.node_from_voxel
    ex, ey, ez = voxel_from_pixel[:, field.axis]
    turned_x, turned_y = ex - np.float32(field.axis == 0), ey - np.float32(field.axis == 1)
    shifts, corners = located[SHIFT], np.empty(LANES, np.int32)
    weights, values = np.empty((8, LANES), np.float32), np.empty((LANES, CHANNELS), np.float32)
    for n in range(0, count, LANES):
        (i, fx), (j, fy) = between(load(x, n) * sx + ox, columns), between(load(y, n) * sy + oy, rows)
        m, fz = between(load(z, n) * sz + oz, depth)
        store(corners, 0, ((m * rows + j) * columns + i) * CHANNELS)
        for corner in range(8):
            along = (fx if corner & 1 else 1 - fx) * (fy if corner & 2 else 1 - fy)
            store(weights, corner * LANES, along * (fz if corner & 4 else 1 - fz))
        _read_nodes(nodes, corners, weights, values)
        shift = totals(rows_times(values, SHIFTS, CHANNELS, pose))
        gain = totals(rows_times(values, GAINS, CHANNELS, pose))
        static = gather(values, STATIC, integers(lane_numbers()) * CHANNELS)
        add_to(x, n, shift * ex - static * turned_x)
        add_to(y, n, shift * ey - static * turned_y)
        add_to(z, n, (shift - static) * ez)
        store(shifts, n, shift)
        store(factor, n, load(factor, n) * at_least(1 + gain, _LEAST_FACTOR))


@inlined
def _read_nodes(nodes: np.ndarray, corners: np.ndarray, weights: np.ndarray, values: np.ndarray) -> None:
    """Each pixel's channels, from the first of its cell's nodes and the weights (nodes, pixels) of all eight."""
    _, rows, columns, _ = nodes.shape
    for pixel in range(LANES):
        shifts = gains = floats(0)
        for corner in range(8):
            at = corners[pixel] + CHANNELS * (
                ((corner >> 2) * rows + (corner >> 1 & 1)) * columns + (corner & 1)
            )
            shifts += load(nodes, at + SHIFTS) * weights[corner, pixel]
            gains += load(nodes, at + GAINS) * weights[corner, pixel]
        store(values, pixel * CHANNELS + SHIFTS, shifts)
        store(values, pixel * CHANNELS + GAINS, gains)
