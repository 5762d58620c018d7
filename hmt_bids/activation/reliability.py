"""Test-retest reliability (the paper's section IV-B): how often disjoint parts of a run agree on a voxel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from hmt_bids.activation.permutation import ALPHA, draw_orders, is_active

SPLITS = 4

#: Fewer volumes in a split have too few orderings to reach the paper's threshold.
MIN_SPLIT_VOLUMES = 12

_LOGIT_LIMIT = 16.0


@dataclass(frozen=True)
class Reliability:
    p_active: float  # pA: that a truly active voxel is detected in one split
    p_inactive: float  # pI: that a truly inactive one is
    active_share: float  # λ

    @property
    def identified(self) -> bool:
        """Whether the two classes are active and inactive voxels. Noise alone splits into a large and a weak one."""
        return self.p_active >= 0.2 and self.p_inactive <= 0.05 and 0 < self.active_share < 0.5


@dataclass(frozen=True, eq=False)
class Split:
    volumes: np.ndarray
    orders: np.ndarray  # (permutations, volumes of the split)


def can_split(n_volumes: int, permutations: int) -> bool:
    return n_volumes >= SPLITS * MIN_SPLIT_VOLUMES and 1 / (permutations + 1) < ALPHA


def draw_splits(
    labellings: Sequence[np.ndarray], permutations: int, rng: np.random.Generator
) -> list[list[Split]]:
    """For each labelling (volumes,), random disjoint sets of volumes with a fair share of every label.

    All labellings use the same random numbers, so none depends on which others there are.
    """
    lots = rng.random(len(labellings[0]))
    orders = [draw_orders(len(lots[first::SPLITS]), permutations, rng) for first in range(SPLITS)]
    dealt = [np.lexsort((lots, labels)) for labels in labellings]
    return [[Split(np.sort(each[first::SPLITS]), orders[first]) for first in range(SPLITS)] for each in dealt]


def count_detections(data: np.ndarray, labels: np.ndarray, splits: list[Split]) -> np.ndarray:
    """In how many splits each voxel of data (volumes, voxels) is active."""
    return np.sum([is_active(data[s.volumes], labels[s.volumes], s.orders) for s in splits], axis=0)


def fit_mixture(detections: np.ndarray) -> Reliability:
    """The mixture of two binomials that makes the voxels' counts most likely."""
    shares = np.bincount(detections, minlength=SPLITS + 1) / len(detections)
    rate = float(detections.mean() / SPLITS)
    if rate in (0.0, 1.0):
        return Reliability(rate, rate, rate)
    starts = [special.logit([high, rate / 2, share]) for high in (0.1, 0.5, 0.9) for share in (0.001, 0.05)]
    fits = [
        optimize.minimize(
            _deviance,
            start,
            args=(shares,),
            jac=True,
            bounds=[(-_LOGIT_LIMIT, _LOGIT_LIMIT)] * 3,
            options={"ftol": 1e-15, "gtol": 1e-12},
        )
        for start in starts
    ]
    best = min(fits, key=lambda fit: fit.fun)
    single = _deviance(special.logit([rate, rate, 0.5]), shares)[0]
    if (single - best.fun) * len(detections) < 1e-3:
        # One binomial does as well, so an empty class could have any pA at all.
        return Reliability(rate, rate, 0.0)
    first, second, share = map(float, special.expit(best.x))
    return Reliability(first, second, share) if first > second else Reliability(second, first, 1 - share)


def _deviance(logits: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean negative log likelihood, up to a constant, and its gradient."""
    first, second, share = special.expit(logits)
    counts = np.arange(SPLITS + 1)
    rates, priors = np.array([[first], [second]]), np.array([[share], [1 - share]])
    joint = priors * rates**counts * (1 - rates) ** (SPLITS - counts)
    members = shares * joint / joint.sum(axis=0)
    gradient = [*(members * (counts - SPLITS * rates)).sum(axis=1), members[0].sum() - share]
    return -shares @ np.log(joint.sum(axis=0)), -np.array(gradient)
