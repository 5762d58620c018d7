"""Finding where a set of points belongs in a head, from any start.

A score takes matrices (n, 4, 4) that place the points, and gives (n,) values of which the highest is best.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from nibabel.affines import from_matvec
from scipy import fft
from scipy.linalg import expm

from hmt_bids.core.geometry import rotation_matrix, transform
from hmt_bids.core.images import Volume
from hmt_bids.numerics.threads import in_threads
from hmt_bids.registration.similarity import Samples, Target, similarity
from hmt_bids.registration.volumes import foreground, resampled, sample, smoothed

Score = Callable[[np.ndarray], np.ndarray]

_SEARCH_SPACING_MM = 5.0
_BRIGHTEST = 1.8  # of a flattened T1w: fat and vessels above it share a bin


def mutual_information(source: Volume, points: np.ndarray, target: Volume, bins: int) -> Score:
    """The score of ``target_from_source`` matrices, over points (n, 3) of the source.

    Both images must be flattened, so that tissue is at about 1.
    """
    values = sample(source, points)
    samples = Samples.of(points, values, *np.percentile(values, [0.5, 99.5]))
    return partial(similarity, Target.of(target, 0.0, _BRIGHTEST), samples, bins=bins)


def scattered_points(mask: np.ndarray, affine: np.ndarray, count: int) -> np.ndarray:
    """World points in the mask's voxels, of which any leading part is spread over the whole mask.

    They are off the voxel centres, because sampling on a grid makes false optima where two grids coincide.
    The generator only lays out a fixed pattern.
    """
    generator = np.random.default_rng(0)
    voxels = np.resize(generator.permutation(np.argwhere(mask)), (count, 3))
    jittered = voxels + generator.uniform(-0.5, 0.5, voxels.shape)
    return transform(affine, np.clip(jittered, 0, np.subtract(mask.shape, 1)))


def turns(step_deg: float) -> np.ndarray:
    """Rotations (n, 3, 3) on a grid of up to 25°, and 40° in nodding, in which heads differ most."""
    steps = np.arange(-(40 // step_deg), 40 // step_deg + 1)
    angles = step_deg * np.array(list(itertools.product(steps, repeat=3)))
    return rotation_matrix(np.radians(angles[np.linalg.norm(angles / [42, 27, 27], axis=1) <= 1]))


def search(
    points: np.ndarray, pattern: np.ndarray, head: Volume, linear: np.ndarray, keep: int
) -> np.ndarray:
    """The ``keep`` best distinct matrices, of every shift combined with each linear part (n, 3, 3).

    ``pattern`` is positive at the points where the flattened ``head`` should be bright, and negative where it
    should be dark. One Fourier transform correlates the two under all shifts.
    """
    contrast = _contrast_on_world_axes(head)
    shape, spectrum = contrast.data.shape, fft.rfftn(contrast.data)
    centre = points.mean(axis=0)
    offsets, pattern = (points - centre) / _SEARCH_SPACING_MM, pattern - pattern.mean()

    def best_shift(part: np.ndarray) -> tuple[np.ndarray, float]:
        cells = np.ravel_multi_index(np.rint(part @ offsets.T).astype(int), shape, mode="wrap")
        turned = np.bincount(cells, pattern, contrast.data.size).astype(np.float32).reshape(shape)
        correlation = fft.irfftn(spectrum * fft.rfftn(turned).conj(), shape)
        peak = np.unravel_index(correlation.argmax(), shape)
        return from_matvec(part, transform(contrast.affine, np.array(peak)) - part @ centre), correlation[
            peak
        ]

    matrices, scores = map(np.array, zip(*in_threads(best_shift, linear), strict=True))
    return best_distinct(matrices, scores, points, keep, 1.5 * _SEARCH_SPACING_MM)


def _contrast_on_world_axes(head: Volume) -> Volume:
    """Brighter or darker than the surroundings, clipped so that fat and bone count no more than tissue."""
    inside = transform(head.affine, np.argwhere(foreground(head.data)))
    low, high = inside.min(axis=0) - 15.0, inside.max(axis=0) + 15.0
    shape = tuple(fft.next_fast_len(int(n), real=True) for n in (high - low) / _SEARCH_SPACING_MM)
    clipped = smoothed(Volume(np.clip(head.data, 0.75, 1.25) - 0.75, head.affine), 3.0)
    coarse = resampled(clipped, shape, from_matvec(_SEARCH_SPACING_MM * np.eye(3), low))
    return Volume(np.clip(coarse.data - smoothed(coarse, 15.0).data, -0.075, 0.075), coarse.affine)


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


def sharpness(score: Score, matrix: np.ndarray, moves: np.ndarray) -> float:
    """The share of the score that moves of 6 mm lose, on average. A match by chance has little to lose."""
    moved = score(matrix @ expm(6.0 * np.concatenate([moves, -moves])))
    return float(np.clip(1 - moved.mean() / max(score(matrix[None])[0], 1e-6), 0, 1))


def best_distinct(
    matrices: np.ndarray, scores: np.ndarray, points: np.ndarray, count: int, apart_mm: float
) -> np.ndarray:
    """Up to ``count`` matrices, best first, any two of which place the points ``apart_mm`` apart (RMS)."""
    matrices = matrices[np.argsort(-scores, kind="stable")]
    placed = np.einsum("mij,pj->mpi", matrices[:, :3, :3], points[:: len(points) // 16 + 1])
    placed += matrices[:, None, :3, 3]
    chosen: list[int] = []
    free = np.ones(len(matrices), bool)
    while free.any() and len(chosen) < count:
        chosen.append(int(free.argmax()))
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
