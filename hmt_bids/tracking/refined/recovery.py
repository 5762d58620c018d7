"""Where local fitting has lost the head, the particle search proposes poses, and the better path is kept."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from hmt_bids.tracking.refined.fitting import Fitter
from hmt_bids.tracking.refined.misfit import Misfit
from hmt_bids.tracking.refined.poses import Estimate, refine
from hmt_bids.tracking.refined.rounds import Round
from hmt_bids.tracking.refined.search import Excitations, data_cost, search
from hmt_bids.tracking.refined.trajectory import Trajectory
from hmt_bids.tracking.smoothing.prior import widened

#: The scale of the prior on a change of velocity between excitations, and its degrees of freedom. So heavy a tail
#: lets a jerk through, but a leap there and back costs twice as much, and only a far better fit pays for that.
_USUAL_CHANGE_OF_STEP_MM_DEG, _TAIL = 0.5, 2
_ELSEWHERE_MM_DEG = 1.0  # nearer poses are within the reach of local fitting
_AROUND = 9  # excitations


def recover_lost_slices(fitter: Fitter, estimate: Estimate, round_: Round) -> tuple[Fitter, Estimate]:
    """A proposal is taken where it is more probable, under the whole signal model and the prior over time."""
    if not (round_.searches and fitter.options.search and estimate.prior):
        return fitter, estimate
    misfit = Misfit.of(fitter, estimate.fit)
    if not misfit.lost.any():
        return fitter, estimate
    reach = max(len(misfit.quiet) // 6, 2)
    suspect = ndimage.maximum_filter1d(misfit.lost, 2 * reach + 1)

    mm_deg = estimate.trajectory.mm_deg
    excitations = Excitations(fitter, estimate.fit)
    candidates = np.stack(
        [mm_deg, *search(excitations, mm_deg, suspect, misfit.quiet, fitter.options)], axis=1
    )
    costs = np.zeros(candidates.shape[:2])
    times = np.flatnonzero(suspect)
    costs[times] = data_cost(excitations.fit(times, candidates[times], fitter.tiles.coarse, False)[0])
    path = best_path(candidates, costs)

    moved = ndimage.maximum_filter1d(np.abs(path - mm_deg).max(axis=1) > _ELSEWHERE_MM_DEG, _AROUND)
    if not moved.any():
        return fitter, estimate
    path = np.where(moved[:, None], path, mm_deg)
    prior = widened(estimate.prior, fitter.series.acquisition.excitation_times_s, path, moved)
    return refine(fitter, replace(estimate, trajectory=Trajectory(path, "excitation"), prior=prior), round_)


def best_path(candidates: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """(n, 6): one of each excitation's candidates (n, tries, 6), by Viterbi's algorithm.

    It minimises their ``costs`` (n, tries) together with the prior's, which is Student's on each change of velocity.
    """
    changes = (
        candidates[:-2, :, None, None] - 2 * candidates[1:-1, None, :, None] + candidates[2:, None, None, :]
    )
    squares = np.square(changes / _USUAL_CHANGE_OF_STEP_MM_DEG).sum(axis=-1)
    steps = (_TAIL + 6) * np.log1p(squares / _TAIL) + costs[2:, None, None, :]
    least = costs[0, :, None] + costs[1]  # for each pair of the last two candidates
    earlier = np.empty((len(steps), *least.shape), int)
    for n, step in enumerate(steps):
        totals = least[:, :, None] + step
        earlier[n] = totals.argmin(axis=0)
        least = totals.min(axis=0)
    chosen = np.empty(len(candidates), int)
    chosen[-2:] = np.unravel_index(least.argmin(), least.shape)
    for n in reversed(range(len(steps))):
        chosen[n] = earlier[n, chosen[n + 1], chosen[n + 2]]
    return candidates[np.arange(len(candidates)), chosen]
