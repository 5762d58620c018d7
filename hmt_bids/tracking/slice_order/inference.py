"""Choose among the scanners' orders, or decline to. A wrong answer is far worse than none."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hmt_bids.core.acquisition import Acquisition, OrderFinding
from hmt_bids.core.slice_orders import PATTERNS, SliceOrder, known_orders
from hmt_bids.tracking.slice_order.scoring import OrderScorer, margin

#: In standard errors: over every other order, to be accepted; and over the stated one, to contradict it.
LEAST_MARGIN, LEAST_MARGIN_OVER_STATED = 2.2, 3.0
_LEAST_MARGIN_OVER_REVERSE = 1.0
LEAST_VOLUMES = 12
#: What a runner-up gives away if it needs a silent gap, or an order that only another vendor uses.
_RARITY = 1.0
#: Slice-time correction shrinks the differences between slices much as a silent gap does.
_MOST_MARGIN_OF_RETIMED, _MOST_MARGIN_OF_RETIMED_OVER_GAP = -1.0, 2.5
#: Of one excitation: the least that is possible, the least beside a silent gap, a usual time, and a long one.
_SHORTEST_READOUT_S, _SHORT_READOUT_S, _USUAL_READOUT_S, _LONG_READOUT_S = 0.02, 0.045, 0.075, 0.095
_FINALISTS, _CHALLENGERS = 10, 4
#: Of the repetition time, which the slices may fill.
_ROUGH_SHARES, _FINE_SHARES = np.array([0.75, 0.5]), np.arange(16, 1, -1) / 20
_FINE_BREATHING_HZ = (0.07, 0.12, 0.17, 0.21, 0.25, 0.29, 0.34, 0.4, 0.47)


@dataclass(frozen=True, eq=False)
class _Trial:
    order: SliceOrder
    duration_s: float
    scores: np.ndarray  # (windows,)

    @property
    def offsets_s(self) -> np.ndarray:
        return self.order.offsets_s(self.duration_s)


def infer_order(scorer: OrderScorer, acquisition: Acquisition) -> OrderFinding:
    """The likeliest order of a run without slice times. It has offsets only if it is sure enough."""
    best, *runners_up = trials = _trials(scorer, acquisition, _shortlist(scorer, acquisition))
    at_once = scorer.log_likelihoods(np.zeros(acquisition.n_slices))
    margins = [
        margin(best.scores, runner_up.scores)
        + _RARITY * max(_rarity(runner_up, acquisition) - _rarity(best, acquisition), 0)
        for runner_up in runners_up
    ]
    least_margin = min([*margins, margin(best.scores, at_once), _margin_over_reverse(scorer, best) + _RARITY])
    if least_margin < LEAST_MARGIN:
        reason = "the head moved too little within volumes to tell the orders apart"
    elif _fits_better_retimed(scorer, acquisition, trials):
        reason = "its slices seem to have been brought to one time already"
    elif _fits_better_swapped(scorer, best):
        reason = "it is none of the orders that are known"
    else:
        return OrderFinding(best.order, least_margin, _offsets_s(scorer, acquisition, best))
    return OrderFinding(best.order, least_margin, declined=reason)


def contradiction(scorer: OrderScorer, acquisition: Acquisition) -> OrderFinding | None:
    """An order that fits clearly better than the stated times, if there is one."""
    stated = scorer.log_likelihoods(acquisition.slice_offsets_s)
    finalists = _shortlist(scorer, acquisition)
    others = [order for order in finalists[:_CHALLENGERS] if not _is_like(order, acquisition)]
    count = len(acquisition.groups)
    duration_s = np.ptp(acquisition.slice_offsets_s) * count / (count - 1)
    if all(
        margin(scorer.log_likelihoods(order.offsets_s(duration_s)), stated) < LEAST_MARGIN for order in others
    ):
        return None
    best = _trials(scorer, acquisition, finalists)[0]
    least_margin = margin(best.scores, stated)
    if (
        _is_like(best.order, acquisition)
        or least_margin < LEAST_MARGIN_OVER_STATED
        or _margin_over_reverse(scorer, best) < _LEAST_MARGIN_OVER_REVERSE
    ):
        return None
    return OrderFinding(best.order, least_margin, _offsets_s(scorer, acquisition, best))


def _shortlist(scorer: OrderScorer, acquisition: Acquisition) -> list[SliceOrder]:
    known = list(known_orders(acquisition.n_slices))
    orders = [
        order for order in known if _longest_s(acquisition) / order.excitations > _SHORTEST_READOUT_S
    ] or known
    scores = scorer.within_volumes(np.array([order.places for order in orders]))
    return [orders[index] for index in np.argsort(-scores.round(6), kind="stable")[:_FINALISTS]]


def _trials(scorer: OrderScorer, acquisition: Acquisition, orders: list[SliceOrder]) -> list[_Trial]:
    """Each order with the silent gap that suits it most, the best order first."""

    def best_of(order: SliceOrder) -> _Trial:
        durations_s = _durations_s(acquisition, order, _ROUGH_SHARES)
        trials = [_Trial(order, each, scorer.log_likelihoods(order.offsets_s(each))) for each in durations_s]
        return max(trials, key=lambda trial: trial.scores.sum())

    return sorted(map(best_of, orders), key=lambda trial: -trial.scores.sum())


def _longest_s(acquisition: Acquisition) -> float:
    return acquisition.volume_duration_s or float(np.diff(acquisition.volume_onsets_s).min())


def _durations_s(acquisition: Acquisition, order: SliceOrder, shares: np.ndarray) -> list[float]:
    """The longest first. Jerks alone make any gap look longer than it is, so readouts must stay plausible."""
    longest_s = _longest_s(acquisition)
    if acquisition.volume_duration_s:
        return [longest_s]
    shortest_s = np.clip(longest_s / 2, *order.excitations * np.array([_SHORT_READOUT_S, _USUAL_READOUT_S]))
    return [longest_s, *(each for each in shares * longest_s if each >= shortest_s)]


def _margin_over_reverse(scorer: OrderScorer, trial: _Trial) -> float:
    """Slices may share their errors for other reasons than time, but only time has a direction."""
    return margin(trial.scores, scorer.log_likelihoods(trial.offsets_s.max() - trial.offsets_s))


def _rarity(trial: _Trial, acquisition: Acquisition) -> int:
    vendor = "ge" if trial.order.n_slices % trial.order.excitations else PATTERNS[trial.order.pattern].vendor
    return int(trial.duration_s < _longest_s(acquisition)) + (vendor not in ("", acquisition.vendor))


def _is_like(order: SliceOrder, acquisition: Acquisition) -> bool:
    return bool(np.array_equal(order.places, acquisition.group_of_slice))


def _fits_better_retimed(scorer: OrderScorer, acquisition: Acquisition, trials: list[_Trial]) -> bool:
    has_gap = trials[0].duration_s < _longest_s(acquisition)
    return any(
        margin(scorer.log_likelihoods(trial.offsets_s, retimed=True), trials[0].scores)
        > (_MOST_MARGIN_OF_RETIMED_OVER_GAP if has_gap else _MOST_MARGIN_OF_RETIMED)
        for trial in trials[:_CHALLENGERS]
    )


def _fits_better_swapped(scorer: OrderScorer, best: _Trial) -> bool:
    """Multiband sequences keep gaining orders. One that is not listed shows in two excitations changing places."""
    order, places = best.order, best.order.places
    if order.bands == 1:
        return False
    pairs = combinations(range(order.excitations), 2)
    swapped = np.array([np.select([places == a, places == b], [b, a], places) for a, b in pairs])
    likeliest = swapped[np.argmax(scorer.within_volumes(swapped))]
    return (
        margin(scorer.log_likelihoods(likeliest * best.duration_s / order.excitations), best.scores)
        > LEAST_MARGIN
    )


def _offsets_s(scorer: OrderScorer, acquisition: Acquisition, best: _Trial) -> np.ndarray:
    """With the length of any silent gap. Faster breathing looks much like a shorter gap, so the rates are finer."""
    longest_s = _longest_s(acquisition)
    # Large, slow movements look much like a gap, so none is claimed where the slices can well have filled the time.
    if best.duration_s == longest_s or longest_s / best.order.excitations < _LONG_READOUT_S:
        return best.order.offsets_s(longest_s)
    offsets_s = [best.order.offsets_s(each) for each in _durations_s(acquisition, best.order, _FINE_SHARES)]
    scores = [scorer.log_likelihoods(each, _FINE_BREATHING_HZ) for each in offsets_s]
    index = int(np.argmax(np.sum(scores, axis=1)))
    return offsets_s[index if margin(scores[index], scores[0]) > LEAST_MARGIN else 0]
