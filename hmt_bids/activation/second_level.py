"""From runs to a subject, and from subjects to the group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.covariates import Term, basis_of
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.numerics.linalg import residuals
from hmt_bids.numerics.threads import FEW_THREADS, in_threads

#: Clusters are formed at this uncorrected two-sided p value.
CLUSTER_FORMING_P = 0.001

#: A variance from fewer degrees of freedom is often far too small, and would give its run most of the weight.
LEAST_DOF_TO_COMBINE = 12

_ROWS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class GroupMaps:
    maps: ContrastMaps
    voxel_p: np.ndarray  # family-wise, from the largest |t|
    cluster_p: np.ndarray  # family-wise, from the largest cluster mass; the same throughout a cluster
    cluster_forming_t: float
    n_permutations: int
    exhaustive: bool  # every pattern of signs was tried


def fixed_effects(runs: Sequence[ContrastMaps]) -> ContrastMaps:
    """The precision-weighted mean of runs on one grid, in each voxel over the runs that cover it.

    nilearn's would give all the weight to a run that does not cover a voxel, since its variance is 0 there.
    The degrees of freedom are Satterthwaite's: their sum where runs weigh alike, and one run's where it dominates.
    """
    precision = np.zeros(runs[0].effect.shape)
    weighted, uncertainty = np.zeros_like(precision), np.zeros_like(precision)
    for run in runs:
        weight = np.divide(1.0, run.variance, out=np.zeros_like(precision), where=run.tested)
        precision += weight
        weighted += weight * run.effect
        uncertainty += weight**2 / run.dof
    variance = np.divide(1.0, precision, out=np.zeros_like(precision), where=precision > 0)
    dof = np.divide(precision**2, uncertainty, out=np.zeros_like(precision), where=precision > 0)
    return ContrastMaps(runs[0].contrast, weighted * variance, variance, sum(run.dof for run in runs), dof)


def group_test(
    contrast: Contrast,
    effects: np.ndarray,
    mask: np.ndarray,
    permutations: int,
    rng: np.random.Generator,
    terms: Sequence[Term] = (),
    tested: Term | None = None,
) -> GroupMaps:
    """Test one of the ``terms`` in the effects (subjects, voxels of the mask), or else their mean.

    What the rest of the model leaves is permuted for a term, and has its signs flipped for the mean (Freedman and
    Lane; Winkler et al. 2014). Both corrections are two-sided. nilearn's ``permuted_ols`` only draws patterns at
    random, whereas a small group needs all of them for exact p values.
    """
    n_subjects, dof = len(effects), len(effects) - 1 - len(terms)
    rest = basis_of([term for term in terms if term is not tested], n_subjects, with_mean=tested is not None)
    column = residuals(tested.column if tested else np.ones(n_subjects), rest)
    basis = np.column_stack([column / np.linalg.norm(column), rest])
    left = residuals(effects.astype(np.float64), rest)
    lengths = np.linalg.norm(left, axis=0)
    unit = left / np.where((np.ptp(effects, axis=0) > 0) & (lengths > 0), lengths, np.inf)
    if tested:
        orders = rng.permuted(np.tile(np.arange(n_subjects), (permutations, 1)), axis=1)
        bases, exhaustive = np.concatenate([basis[None], basis[orders]]), False
    else:
        signs, exhaustive = _sign_patterns(n_subjects, permutations, rng)
        bases = signs[..., None] * basis
    forming_t, neighbours = float(-special.stdtrit(dof, CLUSTER_FORMING_P / 2)), _neighbours(mask)

    def t_values(batch: np.ndarray) -> np.ndarray:
        """Shuffling keeps a voxel's sum of squares, so t follows from its projections alone."""
        parts = (batch.swapaxes(1, 2).reshape(-1, n_subjects) @ unit).reshape(len(batch), basis.shape[1], -1)
        return parts[:, 0] * np.sqrt(dof / np.maximum(1 - np.einsum("bpv,bpv->bv", parts, parts), 1e-13))

    def extremes(batch: np.ndarray) -> list[tuple[float, float]]:
        return [(np.abs(t).max(), _cluster_masses(t, forming_t, neighbours).max()) for t in t_values(batch)]

    step = max(1, _ROWS_AT_ONCE // basis.shape[1])
    largest_t, largest_mass = np.concatenate(
        in_threads(extremes, np.split(bases, range(step, len(bases), step)), FEW_THREADS)
    ).T
    (t,) = t_values(bases[:1])

    def image(values: np.ndarray, outside: float) -> np.ndarray:
        result = np.full(mask.shape, outside)
        result[mask] = values
        return result

    variance = np.square(residuals(left, basis)).sum(axis=0) / dof / (column @ column) * unit.any(axis=0)
    return GroupMaps(
        maps=ContrastMaps(contrast, image(column @ left / (column @ column), 0.0), image(variance, 0.0), dof),
        voxel_p=image(_share_as_large(largest_t, np.abs(t)), 1.0),
        cluster_p=image(_share_as_large(largest_mass, _cluster_masses(t, forming_t, neighbours)), 1.0),
        cluster_forming_t=forming_t,
        n_permutations=len(bases),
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
