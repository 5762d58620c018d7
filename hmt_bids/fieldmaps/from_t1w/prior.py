"""The fields that a head can have at 3 T, and the gains that a coil can.

Nearly all of the field comes from air outside the brain. So within the brain it obeys Laplace's equation, and is a
sum of the fields of dipoles around it. The shim cancels the smoothest part of that, up to an error of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from hmt_bids.core.geometry import grid_points, transform, voxel_sizes
from hmt_bids.fieldmaps.from_t1w.head import SPACING_MM, Head

#: Balls of air in standard space, with their radii: the sphenoid, ethmoid and frontal sinuses, and the ears.
_AIR_MM = np.array(
    [(0, 8, -42, 11), (0, 36, -46, 14), (0, 80, -12, 8), (-52, -22, -54, 11), (52, -22, -54, 11)]
)
_AIR_HZ = 9.4 * 3 * 42.577 / 3  # a third of the 9.4 ppm between air and tissue
_AIR_SPREAD = 0.35  # of all their strengths together, and of each
_BONE_MM = 5.0
_SOURCE_DEPTHS_MM = (12.0, 26.0)
_AWAY_FROM_BASE = 0.4  # the strength of the dipoles there
_HEAD_HZ, _SHIM_HZ = (
    18.0,
    4.0,
)  # root mean square in the brain: of those dipoles, and of each shim term's error
_MODES = 150
_GAIN_MM = 30.0


@dataclass(frozen=True, eq=False)
class FieldPrior:
    """The field is ``hz @ weights``, with weights that are independent and of unit variance. Its mean is 0."""

    hz: np.ndarray  # (n, modes)
    slopes: np.ndarray  # (3, n, modes): per millimetre along each axis
    usual: np.ndarray  # (modes,): the weights' mean

    @classmethod
    def of(cls, head: Head, bore: np.ndarray) -> "FieldPrior":
        """``bore`` is the magnet's direction in the T1w's world."""
        lattice = head.lattice.data
        around = ndimage.binary_dilation(lattice)
        points, row = (
            transform(head.lattice.affine, np.argwhere(around)),
            np.cumsum(around).reshape(around.shape) - 1,
        )
        brain = row[lattice][head.in_brain][::3]
        shims = _shim_terms(points - points[brain].mean(axis=0))
        shimming = np.linalg.pinv(shims[brain])

        def shimmed(places: np.ndarray, radii_mm: np.ndarray) -> np.ndarray:
            fields = _balls(points, places, radii_mm, bore)
            return fields - shims @ (shimming @ fields[brain])

        air = _AIR_HZ * _AIR_SPREAD * shimmed(*_air(head))
        others = shimmed(*_sources(head))
        variances, modes = linalg.eigh(others[brain].T @ others[brain] / len(brain))
        others = others @ modes[:, -_MODES:] * (_HEAD_HZ / np.sqrt(variances.sum()))
        errors = _SHIM_HZ * (shims[:, 1:] - shims[brain, 1:].mean(axis=0)) / shims[brain, 1:].std(axis=0)
        hz = np.hstack([air.sum(axis=1, keepdims=True), air, others, errors], dtype=np.float32)
        slopes = [
            hz[np.roll(row, -1, axis)[lattice]] - hz[np.roll(row, 1, axis)[lattice]] for axis in range(3)
        ]
        return cls(
            hz[row[lattice]], np.array(slopes) / (2 * SPACING_MM), np.eye(hz.shape[1])[0] / _AIR_SPREAD
        )


def gain_terms(head: Head) -> np.ndarray:
    """(n, terms): overlapping bumps that add up to 1."""
    step = round(_GAIN_MM / SPACING_MM)
    nodes = ndimage.maximum_filter(head.lattice.data, step)[(slice(step // 2, None, step),) * 3]
    centres = transform(head.lattice.affine, np.argwhere(nodes) * step + step // 2)
    bumps = np.exp(cdist(head.points, centres, "sqeuclidean") / (-0.8 * _GAIN_MM**2))
    bumps[bumps < 1e-4] = 0  # products of such numbers underflow, which is slow
    return (bumps / bumps.sum(axis=1, keepdims=True)).astype(np.float32)


def _balls(points: np.ndarray, centres: np.ndarray, radii_mm: np.ndarray, bore: np.ndarray) -> np.ndarray:
    """(points, balls): (R / r)³ (3 cos² θ - 1), kept finite within a ball."""
    squares = np.maximum(cdist(points, centres, "sqeuclidean"), radii_mm**2).astype(np.float32)
    along = (points @ bore).astype(np.float32)[:, None] - (centres @ bore).astype(np.float32)
    return (
        (3 * along * along - squares)
        / (squares * squares * np.sqrt(squares))
        * radii_mm.astype(np.float32) ** 3
    )


def _air(head: Head) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of the usual cavities, each moved as far from this brain as leaves room for bone."""
    centres, radii = transform(np.linalg.inv(head.standard_from_t1w), _AIR_MM[:, :3]), _AIR_MM[:, 3]
    brain = head.points[head.in_brain]
    for _ in range(4):
        away = centres - brain[cdist(centres, brain).argmin(axis=1)]
        distance = np.linalg.norm(away, axis=1)
        centres = centres + away * (np.maximum(radii + _BONE_MM - distance, 0) / (distance + 1))[:, None]
    return centres, radii


def _sources(head: Head) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of balls on shells around the brain, about as far apart as they are from it."""
    brain, affine = np.pad(head.lattice.data, 8), head.lattice.affine.copy()
    brain[brain] = head.in_brain
    affine[:3, 3] -= 8 * voxel_sizes(affine)
    distance, points = ndimage.distance_transform_edt(~brain, SPACING_MM), grid_points(brain.shape, affine)
    centres, radii = [], []
    for depth in _SOURCE_DEPTHS_MM:
        shell = points[(distance >= depth) & (distance < depth + SPACING_MM)]
        centres.append(shell[np.unique(np.floor(shell / (1.2 * depth)), axis=0, return_index=True)[1]])
        _, y, z = transform(head.standard_from_t1w, centres[-1]).T
        at_base = 1 / (1 + np.exp((z + 15 - 0.35 * y) / 8))  # from the frontal sinus to behind the ears
        radii.append(depth / 2 * np.cbrt(_AWAY_FROM_BASE + (1 - _AWAY_FROM_BASE) * at_base))
    return np.vstack(centres), np.hstack(radii)


def _shim_terms(offsets_mm: np.ndarray) -> np.ndarray:
    x, y, z = (offsets_mm.T / 100).astype(np.float32)
    return np.column_stack(
        [np.ones_like(x), x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y]
    )
