"""Finding where a set of points belongs in a head, from any start.

A score takes matrices (n, 4, 4) that place the points, and gives (n,) values of which the highest is best.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.linalg import expm

from hmt_bids.geometry import matrix_from_pose, transform
from hmt_bids.images import Volume
from hmt_bids.registration.coregistration_images import coarsened, foreground, sample
from hmt_bids.registration.similarity import Reference, Samples, similarity

Score = Callable[[np.ndarray], np.ndarray]

# Heads are tilted mostly by nodding. Climbing mends the 10 to 15° that lie between these turns.
_TURNS_DEG = [(pitch, 0, 0) for pitch in (0, -20, 20, -40, 40)] + [
    (0, -20, 0),
    (0, 20, 0),
    (0, 0, -20),
    (0, 0, 20),
]
_PLACES_TO_TURN_AT = 400
_PLACES_APART_MM = 10.0
_CANDIDATES = 48
_BRIGHTEST = 1.8  # of a flattened T1w: fat and vessels above it share a bin


def mutual_information(source: Volume, points: np.ndarray, target: Volume, bins: int) -> Score:
    """The score of ``target_from_source`` matrices, over points (n, 3) of the source.

    Both images must be flattened, so that tissue is at about 1.
    """
    values = sample(source, points)
    samples = Samples.of(points, values, 0.0, np.percentile(values, 99.5))
    return partial(similarity, Reference.of(target, 0.0, _BRIGHTEST), samples, bins=bins)


def scattered_points(mask: np.ndarray, affine: np.ndarray, count: int) -> np.ndarray:
    """World points in the mask's voxels, of which any leading part is spread over the whole mask.

    They are off the voxel centres, because sampling on a grid makes false optima where two grids coincide.
    The generator only lays out a fixed pattern.
    """
    generator = np.random.default_rng(0)
    voxels = np.resize(generator.permutation(np.argwhere(mask)), (count, 3))
    jittered = voxels + generator.uniform(-0.5, 0.5, voxels.shape)
    return transform(affine, np.clip(jittered, 0, np.subtract(mask.shape, 1)))


def search(score: Score, points: np.ndarray, head: Volume, keep: int) -> np.ndarray:
    """The best ``keep`` distinct rigid matrices, after trying the points' centre all over the head.

    The identity is tried too, because the headers are usually nearly right.
    """
    centre = points.mean(axis=0)
    places = coarsened(Volume(foreground(head.data), head.affine), _PLACES_APART_MM)
    shifts = transform(places.affine, np.argwhere(places.data > 0.3 * places.data.max())) - centre
    unturned = matrix_from_pose(np.hstack([shifts, np.zeros_like(shifts)]), centre)
    shifts = shifts[np.argsort(-score(unturned), kind="stable")[:_PLACES_TO_TURN_AT]]
    poses = np.array([[*shift, *turn] for shift, turn in itertools.product(shifts, np.radians(_TURNS_DEG))])
    starts = matrix_from_pose(poses, centre)
    starts = np.concatenate([[np.eye(4)], best_distinct(starts, score(starts), points, _CANDIDATES, 12.0)])
    found, scores = climb(score, starts, rigid_moves(points), (6, 6, 4, 4, 3, 3, 2, 2))
    return best_distinct(found, scores, points, keep, 4.0)


def climb(
    score: Score, matrices: np.ndarray, moves: np.ndarray, steps_mm: Iterable[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Take all matrices uphill at once, a round for each step. Returns them with their scores.

    A round probes a step either way along each move, and then tries points toward the top of the parabolas.
    """
    scores, rows = score(matrices), np.arange(len(matrices))
    for step in steps_mm:
        probes = matrices[:, None] @ expm(step * np.concatenate([moves, -moves]))
        probed = score(probes.reshape(-1, 4, 4)).reshape(len(matrices), -1)
        ahead, behind = np.split(probed, 2, axis=1)
        slope, bend = (ahead - behind) / 2, 2 * scores[:, None] - ahead - behind
        to_top = step * slope / np.maximum(bend, np.abs(slope) + 1e-12)  # no further than was probed
        stride = expm(0.5 * np.tensordot(to_top, moves, axes=1))
        leaps = np.stack([matrices @ np.linalg.matrix_power(stride, n) for n in (1, 2, 4)], axis=1)
        tried = np.concatenate([matrices[:, None], probes, leaps], axis=1)
        tried_scores = np.column_stack([scores, probed, score(leaps.reshape(-1, 4, 4)).reshape(-1, 3)])
        best = tried_scores.argmax(axis=1)
        matrices, scores = tried[rows, best], tried_scores[rows, best]
    return matrices, scores


def best_distinct(
    matrices: np.ndarray, scores: np.ndarray, points: np.ndarray, count: int, apart_mm: float
) -> np.ndarray:
    """Up to ``count`` matrices, best first, any two of which place the points ``apart_mm`` apart (RMS)."""
    matrices = matrices[np.argsort(-scores, kind="stable")]
    placed = np.einsum("mij,pj->mpi", matrices[:, :3, :3], points[:: len(points) // 16 + 1])
    placed += matrices[:, None, :3, 3]
    chosen, free = [], np.ones(len(matrices), bool)
    while free.any() and len(chosen) < count:
        chosen.append(free.argmax())
        free &= np.square(placed - placed[chosen[-1]]).sum(axis=2).mean(axis=1) > apart_mm**2
    return matrices[chosen]


def rigid_moves(points: np.ndarray) -> np.ndarray:
    """Generators (6, 4, 4) of shifts along, and turns about, the principal axes of the points."""
    axes = _principal_axes(points)
    return _moves(points, axes, [np.cross(np.eye(3), axis) for axis in axes])


def affine_moves(points: np.ndarray) -> np.ndarray:
    """Generators (12, 4, 4) of shifts, turns, stretches and shears."""
    axes = _principal_axes(points)
    return _moves(points, axes, [np.outer(along, by) for along, by in itertools.product(axes, axes)])


def _principal_axes(points: np.ndarray) -> np.ndarray:
    return np.linalg.eigh(np.cov(points.T))[1].T


def _moves(points: np.ndarray, shifts: np.ndarray, linear_parts: list[np.ndarray]) -> np.ndarray:
    """Each is scaled to move the points by 1 mm (RMS), so that one step size suits them all."""
    moves = np.zeros((3 + len(linear_parts), 4, 4))
    moves[:3, :3, 3] = shifts
    for move, linear in zip(moves[3:], linear_parts, strict=True):
        move[:3, :3], move[:3, 3] = linear, -linear @ points.mean(axis=0)
        move /= np.sqrt(np.square(transform(move, points)).sum(axis=1).mean())
    return moves
