"""From subjects to the group: a linear model, and its family-wise error by permutation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.covariates import Term, basis_of
from hmt_bids.activation.maps import ContrastMaps, FMaps
from hmt_bids.numerics.linalg import orthonormal_basis, residuals
from hmt_bids.numerics.threads import FEW_THREADS, in_threads

#: Clusters are formed at this uncorrected p value, which for t is two-sided.
CLUSTER_FORMING_P = 0.001

#: The shuffles that are tested in one reading of the effects have so many voxels together.
VALUES_AT_ONCE = 2**24


@dataclass(frozen=True, eq=False)
class GroupMaps:
    maps: ContrastMaps | FMaps
    voxel_p: np.ndarray  # family-wise, from the largest statistic
    cluster_p: np.ndarray  # family-wise, from the largest cluster mass; the same throughout a cluster
    cluster_forming_t: float  # of an F test, the root of F
    n_permutations: int
    exhaustive: bool  # every pattern of signs was tried


@dataclass(frozen=True, eq=False)
class Tested:
    """Each array has a value for each voxel or connection."""

    effect: np.ndarray  # of the first term that was tested
    variance: np.ndarray
    statistic: np.ndarray  # t, or the root of F
    p: np.ndarray  # family-wise, from the largest statistic
    cluster_p: np.ndarray  # family-wise, from the largest cluster mass
    rank: int  # how many terms were tested together
    dof: int
    forming_t: float
    n_permutations: int
    exhaustive: bool


def group_test(
    contrast: Contrast,
    effects: Sequence[np.ndarray],
    mask: np.ndarray,
    permutations: int,
    rng: np.random.Generator,
    terms: Sequence[Term] = (),
    tested: Sequence[Term] = (),
    values_at_once: int = VALUES_AT_ONCE,
) -> GroupMaps:
    """``permuted_model`` for maps. ``effects`` are blocks (subjects, voxels) of the mask."""
    masses = partial(_cluster_masses, neighbours=_neighbours(mask))
    found = permuted_model(effects, masses, permutations, rng, terms, tested, values_at_once)

    def image(values: np.ndarray, outside: float = 0.0) -> np.ndarray:
        result = np.full(mask.shape, outside)
        result[mask] = values
        return result

    return GroupMaps(
        maps=ContrastMaps(contrast, image(found.effect), image(found.variance), found.dof)
        if found.rank == 1
        else FMaps(contrast, image(found.statistic**2), (found.rank, found.dof)),
        voxel_p=image(found.p, 1.0),
        cluster_p=image(found.cluster_p, 1.0),
        cluster_forming_t=found.forming_t,
        n_permutations=found.n_permutations,
        exhaustive=found.exhaustive,
    )


def permuted_model(
    effects: Sequence[np.ndarray],
    masses: Callable[[np.ndarray, float], np.ndarray],
    permutations: int,
    rng: np.random.Generator,
    terms: Sequence[Term],
    tested: Sequence[Term],
    values_at_once: int,
) -> Tested:
    """Test some of the ``terms`` together, or else the mean. ``effects`` are blocks (subjects, values).

    From the statistics and a threshold, ``masses`` gives that of each value's cluster.

    What the rest of the model leaves is permuted for terms, and has its signs flipped for the mean (Freedman and
    Lane; Winkler et al. 2014). nilearn's ``permuted_ols`` has no F test and needs all subjects in memory. It also only
    draws patterns at random, whereas a small group needs all of them for exact p values.
    """
    n_subjects = len(effects[0])
    dof, rank = n_subjects - 1 - len(terms), max(len(tested), 1)
    rest = basis_of([term for term in terms if term not in tested], n_subjects, with_mean=bool(tested))
    columns = residuals(np.column_stack([term.column for term in tested] or [np.ones(n_subjects)]), rest)
    size = np.linalg.norm(columns)
    basis = np.hstack([columns / size if rank == 1 else orthonormal_basis(columns), rest])
    signs, exhaustive = (None, False) if tested else _sign_patterns(n_subjects, permutations, rng)
    count = permutations + 1 if signs is None else len(signs)
    orders = rng.permuted(np.tile(np.arange(n_subjects), (count, 1)), axis=1)
    orders[0] = np.arange(n_subjects)

    def summed(block: np.ndarray) -> np.ndarray:
        left = residuals(block.astype(float), rest)
        squares = [
            np.square(each).sum(axis=0) * (np.ptp(block, axis=0) > 0)
            for each in (left, residuals(left, basis))
        ]
        return np.array([basis[:, 0] @ left, *squares])

    blocks = range(len(effects))
    sums = in_threads(lambda number: summed(effects[number]), blocks, FEW_THREADS)
    ends = np.cumsum([0, *(each.shape[1] for each in sums)])

    def statistics(shuffles: slice) -> np.ndarray:
        """t or the root of F (shuffles, voxels). Shuffling keeps a sum of squares, so projections are enough."""
        bases = basis[orders[shuffles]] if signs is None else signs[shuffles, :, None] * basis
        rows = residuals(np.moveaxis(bases, 1, 0).reshape(n_subjects, -1), rest).T
        result = np.empty((len(bases), ends[-1]))

        def fill(number: int) -> None:
            parts = (rows @ effects[number].astype(float)).reshape(len(bases), basis.shape[1], -1)
            parts /= np.sqrt(np.where(sums[number][1] > 0, sums[number][1], np.inf))
            own = parts[:, 0] if rank == 1 else np.linalg.norm(parts[:, :rank], axis=1) / np.sqrt(rank)
            unexplained = np.maximum(1 - np.einsum("bpv,bpv->bv", parts, parts), 1e-13)
            result[:, ends[number] : ends[number + 1]] = own * np.sqrt(dof / unexplained)

        in_threads(fill, blocks, FEW_THREADS)
        return result

    forming = float(np.sqrt(special.fdtri(rank, dof, 1 - CLUSTER_FORMING_P)))

    def extremes(values: np.ndarray) -> tuple[float, float]:
        return np.abs(values).max(), masses(values, forming).max()

    step = max(1, min(values_at_once // ends[-1], 512 // basis.shape[1]))
    batches = (statistics(slice(first, first + step)) for first in range(0, count, step))
    largest, largest_mass = np.concatenate([in_threads(extremes, batch, FEW_THREADS) for batch in batches]).T
    (observed,), (along, _, misfit) = statistics(slice(1)), np.hstack(sums)
    return Tested(
        effect=along / size,
        variance=misfit / dof / size**2,
        statistic=observed,
        p=_share_as_large(largest, np.abs(observed)),
        cluster_p=_share_as_large(largest_mass, masses(observed, forming)),
        rank=rank,
        dof=dof,
        forming_t=forming,
        n_permutations=count,
        exhaustive=exhaustive,
    )


def _sign_patterns(n_subjects: int, permutations: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """(patterns, subjects), the unflipped one first. A pattern and its opposite count once."""
    distinct = 2 ** (n_subjects - 1)
    if distinct <= permutations + 1:
        return 1.0 - 2 * (np.arange(distinct)[:, None] >> np.arange(n_subjects) & 1), True
    return np.vstack([np.ones(n_subjects), rng.choice([-1.0, 1.0], (permutations, n_subjects))]), False


def _neighbours(mask: np.ndarray) -> np.ndarray:
    """For each voxel of the mask, the number of the next one along each axis (voxels, 3), or -1."""
    numbers = np.full(np.add(mask.shape, 1), -1)
    voxels = np.argwhere(mask)
    numbers[tuple(voxels.T)] = np.arange(len(voxels))
    return np.column_stack([numbers[tuple((voxels + step).T)] for step in np.eye(3, dtype=int)])


def _cluster_masses(t: np.ndarray, forming_t: float, neighbours: np.ndarray) -> np.ndarray:
    """For each voxel, its cluster's summed excess over the threshold.

    Few voxels pass, so a graph of them is far cheaper than labelling the whole grid.
    """
    passing = np.flatnonzero(np.abs(t) > forming_t)
    masses = np.zeros(len(t))
    if len(passing):
        beside = neighbours[passing]
        joined = (beside >= 0) & (t[beside] * np.sign(t[passing])[:, None] > forming_t)
        edges = np.nonzero(joined)[0], np.searchsorted(passing, beside[joined])
        graph = sparse.csr_array((np.ones(joined.sum()), edges), shape=(len(passing),) * 2)
        _, members = connected_components(graph, directed=False)
        masses[passing] = np.bincount(members, np.abs(t[passing]) - forming_t)[members]
    return masses


def _share_as_large(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return 1 - np.searchsorted(np.sort(null), observed * (1 - 1e-9)) / len(null)
