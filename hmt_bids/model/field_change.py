"""What the scanner does differently at each pose, against the reference, which has the distortion of the mean pose.

    displacement = shift · R e - static · (R e - e),    factor = 1 + gain

``e`` is the phase-encoding axis, which stays with the scanner and so turns by the pose's ``R`` within the head.
``static`` is the reference's own distortion. ``shift`` and ``gain`` are linear in the pose, with one smooth map for
each parameter. ``field_fit`` learns those maps.
"""

from typing import NamedTuple

import numpy as np

from hmt_bids.numerics.compiled import Scalar, inlined
from hmt_bids.numerics.simd import load, total

#: A node's values: the shift for each pose parameter from SHIFT on, the static shift, and likewise the gain.
SHIFT, STATIC, GAIN, CHANNELS = 0, 7, 8, 16

_LEAST_FACTOR = 0.3


class FieldChange(NamedTuple):
    nodes: (
        np.ndarray
    )  # (k, j, i, CHANNELS) on a coarse grid, with shifts in voxels; empty where nothing changes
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
        nodes[..., GAIN : GAIN + 6] += (ratio**2 - 1) * self.dropout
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
    field: FieldChange,
    volume: int,
    k: int,
    placement: np.ndarray,
    count: int,
    position: np.ndarray,
    factor: np.ndarray,
) -> None:
    """``position[3]`` gets the shift."""
    nodes, x, y, z, shifts = field.nodes, position[0], position[1], position[2], position[3]
    if len(nodes) == 0:
        shifts[:count] = 0
        return
    depth, rows, columns, _ = nodes.shape
    at = 8 * (volume * field.mm_deg.shape[1] + k)
    first, second = load(field.mm_deg, at), load(field.mm_deg, at + 4)
    (sx, sy, sz), (ox, oy, oz) = field.node_from_voxel
    ex, ey, ez = placement[0, field.axis], placement[1, field.axis], placement[2, field.axis]
    turned_x, turned_y = ex - np.float32(field.axis == 0), ey - np.float32(field.axis == 1)
    row, plane = CHANNELS * columns, CHANNELS * columns * rows
    for n in range(count):
        i, fx = _between(x[n] * sx + ox, columns)
        j, fy = _between(y[n] * sy + oy, rows)
        m, fz = _between(z[n] * sz + oz, depth)
        at = m * plane + j * row + i * CHANNELS
        upper = _trilinear(nodes, at + SHIFT + 4, row, plane, fx, fy, fz)
        shift = total(_trilinear(nodes, at + SHIFT, row, plane, fx, fy, fz) * first + upper * second)
        gain = total(
            _trilinear(nodes, at + GAIN, row, plane, fx, fy, fz) * first
            + _trilinear(nodes, at + GAIN + 4, row, plane, fx, fy, fz) * second
        )
        static = upper[STATIC - 4]
        x[n] += shift * ex - static * turned_x
        y[n] += shift * ey - static * turned_y
        z[n] += (shift - static) * ez
        shifts[n] = shift
        factor[n] *= max(np.float32(1) + gain, np.float32(_LEAST_FACTOR))


@inlined
def _between(position: Scalar, count: int) -> tuple[Scalar, Scalar]:
    held = min(max(position, np.float32(0)), np.float32(count) - np.float32(1.001))
    return np.int32(held), held - np.float32(np.int32(held))


@inlined
def _trilinear(
    nodes: np.ndarray, at: int, row: int, plane: int, fx: Scalar, fy: Scalar, fz: Scalar
) -> Scalar:
    one = np.float32(1)
    a = load(nodes, at) * (one - fx) + load(nodes, at + CHANNELS) * fx
    b = load(nodes, at + row) * (one - fx) + load(nodes, at + row + CHANNELS) * fx
    c = load(nodes, at + plane) * (one - fx) + load(nodes, at + plane + CHANNELS) * fx
    d = load(nodes, at + plane + row) * (one - fx) + load(nodes, at + plane + row + CHANNELS) * fx
    return (a * (one - fy) + b * fy) * (one - fz) + (c * (one - fy) + d * fy) * fz
