"""The group's linear model for each connection, with the network-based statistic (Zalesky et al. 2010)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hmt_bids.activation.covariates import Term
from hmt_bids.activation.group_test import VALUES_AT_ONCE, Tested, permuted_model


@dataclass(frozen=True, eq=False)
class NetworkTest:
    pairs: np.ndarray  # (2, connections): the regions that each joins
    tested: Tested  # whose clusters are networks
    networks: np.ndarray  # (connections,): numbered from 1, the largest first; 0 under the threshold

    def as_matrix(self, values: np.ndarray, n_regions: int) -> np.ndarray:
        """NaN where there was no test."""
        matrix = np.full((n_regions, n_regions), np.nan)
        matrix[*self.pairs] = matrix[*self.pairs[::-1]] = values
        return matrix


def network_test(
    effects: Sequence[np.ndarray],
    pairs: np.ndarray,
    permutations: int,
    rng: np.random.Generator,
    terms: Sequence[Term] = (),
    tested: Sequence[Term] = (),
    values_at_once: int = VALUES_AT_ONCE,
) -> NetworkTest:
    """``effects`` are blocks (subjects, connections). A network is connections of one sign that share regions."""

    def masses(t: np.ndarray, forming_t: float) -> np.ndarray:
        members = _members(t, forming_t, pairs)
        return np.bincount(members, (np.abs(t) - forming_t) * (members > 0))[members]

    result = permuted_model(effects, masses, permutations, rng, terms, tested, values_at_once)
    members = _members(result.statistic, result.forming_t, pairs)
    sizes = np.bincount(members, np.abs(result.statistic) - result.forming_t)[1:]
    numbers = np.r_[0, 1 + np.argsort(np.argsort(-sizes, kind="stable"))]
    return NetworkTest(pairs, result, numbers[members])


def _members(t: np.ndarray, forming_t: float, pairs: np.ndarray) -> np.ndarray:
    """Each connection's network, from 1. Every region is two nodes, one for each sign."""
    passing, members = np.flatnonzero(np.abs(t) > forming_t), np.zeros(len(t), np.intp)
    if len(passing):
        ends = 2 * pairs[:, passing] + (t[passing] > 0)
        graph = sparse.csr_array((np.ones(len(passing)), tuple(ends)), shape=(ends.max() + 1,) * 2)
        members[passing] = 1 + connected_components(graph, directed=False)[1][ends[0]]
    return members
