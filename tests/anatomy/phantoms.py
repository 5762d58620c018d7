"""Heads whose true anatomy is known, and the ways in which real T1w images depart from the plain case."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.anatomy.warp import Warp
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note
from hmt_bids.evaluation.head import Head, smoothed, template_head, values_at

CENTRE = np.array([0.0, -18.0, 10.0])


@cache
def plain_head() -> Head:
    return template_head()


@dataclass(frozen=True, eq=False)
class Phantom:
    t1w: Volume
    brain: np.ndarray
    bias: np.ndarray
    standard_points: Callable[[np.ndarray], np.ndarray]


def far_away(seed: int, mm: float = 50.0, degrees: float = 20.0) -> np.ndarray:
    """A rigid matrix that shifts and turns the head in random directions."""
    shift, axis = (v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, 3)))
    rotation = Rotation.from_rotvec(degrees * axis, degrees=True).as_matrix()
    return from_matvec(rotation, CENTRE + mm * shift - rotation @ CENTRE)


def bent_head(seed: int, voxel_mm: float) -> Phantom:
    """The template in a scalp: smaller, bent by waves 60 to 120 mm long, shaded, noisy, and lying askew."""
    rng = np.random.default_rng(seed)
    stretch, world_from_upright = rng.uniform(1.03, 1.15, 3), far_away(seed)
    waves = rng.normal(size=(12, 3))
    waves *= 2 * np.pi / rng.uniform(60, 120, (12, 1)) / np.linalg.norm(waves, axis=1, keepdims=True)
    phases, amplitudes_mm = rng.uniform(0, 2 * np.pi, 12), rng.normal(0, 0.8, (12, 3))

    def standard_points(points: np.ndarray) -> np.ndarray:
        upright = transform(np.linalg.inv(world_from_upright), points) - CENTRE
        return CENTRE + upright * stretch + np.sin(upright @ waves.T + phases) @ amplitudes_mm

    size_mm = np.array([190.0, 220.0, 200.0])
    affine = world_from_upright @ from_matvec(voxel_mm * np.eye(3), CENTRE - size_mm / 2)
    points = grid_points(tuple((size_mm / voxel_mm).astype(int)), affine)
    sources = np.array([standard_points(plane) for plane in points])
    head = plain_head()
    clean = values_at(Volume(smoothed(head.t1w, 0.3 * (voxel_mm - 1)), head.t1w.affine), sources)
    offsets = (sources - CENTRE) / 90.0
    bias = np.exp(offsets @ rng.normal(0, 0.15, 3) + 0.2 * (offsets**2).sum(axis=-1))
    real, imaginary = rng.normal(0, 20, (2, *clean.shape))
    t1w = Volume(np.hypot(clean * bias + real, imaginary).astype(np.float32), affine)
    return Phantom(t1w, values_at(head.brain, sources) > 0.5, bias, standard_points)


def ball_anatomy() -> Anatomy:
    """A ball of white matter in shells of gray and CSF, with a warp that shifts by (5, -3, 2) and 1 mm up."""
    affine = from_matvec(np.diag([2.0, 2.0, 1.5]), [-50, -60, -48])
    radius = np.linalg.norm(grid_points((50, 60, 64), affine), axis=-1)
    gray, white, csf = (
        ((a <= radius) & (radius < b)).astype(np.float32) for a, b in ((20, 30), (0, 20), (30, 36))
    )
    up, grid = np.tile(np.float32([0, 0, 1]), (9, 9, 9, 1)), from_matvec(40 * np.eye(3), [-160] * 3)
    warp = Warp(from_matvec(np.eye(3), [5, -3, 2]), Volume(up, grid), Volume(-up, grid))
    t1w = Volume(600 * gray + 1000 * white + 200 * csf, affine)
    return Anatomy(t1w, radius < 36, gray, white, csf, warp, 0.5, (Note(Code.CAVITY, "A warning."),))


def with_mp2rage_background(t1w: Volume) -> Volume:
    """Air and bone filled with noise that spans the range of the tissue, as in an MP2RAGE's UNI image."""
    top = np.percentile(t1w.data, 99.5)
    air = ndimage.gaussian_filter(t1w.data, 0.7) < 0.15 * top
    noise = top * np.random.default_rng(0).beta(2, 2, air.shape)
    return Volume(np.where(air, noise, np.minimum(t1w.data, top)).astype(np.float32), t1w.affine)


def defaced(t1w: Volume) -> Volume:
    """Zeros in front of a plane that grazes the frontal lobes of a head in about standard position."""
    points = grid_points(t1w.data.shape, t1w.affine)
    return Volume(t1w.data * (points[..., 1] - points[..., 2] < 75), t1w.affine)


def slab(epi: Volume, first: int, count: int) -> Volume:
    return Volume(epi.data[:, :, first : first + count], epi.affine @ from_matvec(np.eye(3), [0, 0, first]))


def dice(a: np.ndarray, b: np.ndarray) -> float:
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def jacobians(displacements: np.ndarray, spacing_mm: float) -> np.ndarray:
    """The change of volume under displacements (i, j, k, 3) that are given along the grid's axes."""
    return np.linalg.det(
        np.eye(3) + np.stack(np.gradient(displacements, spacing_mm, axis=(0, 1, 2)), axis=-1)
    )
