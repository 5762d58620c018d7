"""The particle filter that proposes poses where local fitting has lost it.

Lost stretches are cut into segments of a few volumes. Every segment is tracked forward and backward in time,
and all of them step together, so one kernel call serves the lot. The filter predicts with a damped velocity, spreads
its particles as widely as its recent predictions have missed, and spends more of them only when the fit is poor.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import MM_AND_DEGREE, matrix_from_pose
from hmt_bids.core.progress import progress
from hmt_bids.model.planes import pixel_matrices
from hmt_bids.tracking.particle_filter import Gaussian, equalised_weights, measurement_update
from hmt_bids.tracking.refined.fitting import Fitter, in_pose_parameters
from hmt_bids.tracking.refined.misfit import LOST
from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.slice_fit import SliceFit
from hmt_bids.tracking.refined.tiles import Tiles

_RETRY_FACTOR = 5
_SEGMENT_VOLUMES = 4
_VELOCITY_KEPT = 0.7
_LEAST_SPREAD = 0.3
_FORGETTING = 0.15
_ITERATIONS = 3
#: Far from the right pose, residuals are anatomy and not noise, and a slice holds about so many independent ones.
_INDEPENDENT_PIXELS = 60
_EMPTY_RESIDUAL = 0.2  # of the signal: what a pixel costs that has been pushed off the reference
_TAIL = 4  # degrees of freedom of the Student prior about the prediction


@dataclass(frozen=True, eq=False)
class _Fit:
    mm_deg: np.ndarray  # (segments, 6)
    covariance: np.ndarray  # (segments, 6, 6)
    variance: np.ndarray  # (segments,), of the residual


class Excitations:
    """Tries many poses (segments, tries, 6) for one excitation in each segment."""

    def __init__(self, fitter: Fitter, fit: SliceFit) -> None:
        """``fit`` is any of the whole run, and gives the size of its signal."""
        groups = fitter.series.acquisition.groups
        width = max(map(len, groups))
        self._fitter = fitter
        self._empty_variance = _EMPTY_RESIDUAL**2 * fit.energy.sum() / (fit.weight.sum() + 1e-30)
        self._slices = np.array([np.resize(group, width) for group in groups])
        self._real = np.array([np.arange(width) < len(group) for group in groups])

    def fit(
        self, times: np.ndarray, mm_deg: np.ndarray, tiles: Tiles, derivatives: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual variance and, if asked for, the normal equations' gradient and information."""
        fitter = self._fitter
        volumes, groups = np.divmod(times, len(self._slices))
        slices, real = self._slices[groups][:, None], self._real[groups][:, None]
        matrices = matrix_from_pose(mm_deg * MM_AND_DEGREE, fitter.centre)[:, :, None]
        voxel_from_pixel = pixel_matrices(matrices, fitter.series.affine, slices)
        fit = fitter.fit_some(tiles, volumes[:, None, None], slices, voxel_from_pixel, derivatives)
        # A pose that pushes the slice off the reference must not win by having nothing to explain.
        weight = (fit.weight * real).sum(axis=-1)
        missing = np.maximum(0.25 * weight.max(axis=1, keepdims=True) + 8 - weight, 0)
        variance = ((fit.squares * real).sum(axis=-1) + missing * self._empty_variance) / (
            weight + missing
        ) + 1e-30
        share = (_INDEPENDENT_PIXELS / np.maximum(weight, _INDEPENDENT_PIXELS) / variance)[..., None] * real
        if not derivatives:
            return variance, np.empty(0), np.empty(0)
        gradient = np.einsum("lps,lpsa->lpa", share, fit.gradient)
        information = np.einsum("lps,lpsab->lpab", share, fit.information)
        return variance, *in_pose_parameters(mm_deg, gradient, information)

    def locate(
        self, times: np.ndarray, belief: Gaussian, known: np.ndarray, count: int, rng: np.random.Generator
    ) -> _Fit:
        """A measurement update. Its mean, its best particle and ``known`` are optimised; the best wins."""
        precision = np.linalg.inv(belief.covariance)
        segments = np.arange(len(times))
        tiles = self._fitter.tiles

        def distance(mm_deg: np.ndarray) -> np.ndarray:
            offsets = mm_deg - belief.mean[:, None]
            return ((offsets @ precision) * offsets).sum(axis=-1)

        def cost(variance: np.ndarray, mm_deg: np.ndarray) -> np.ndarray:
            return data_cost(variance) + (_TAIL + 6) * np.log1p(distance(mm_deg) / _TAIL)

        particles = belief.draw(count, rng)
        costs = cost(self.fit(times, particles, tiles.sparse, False)[0], particles)
        mean = measurement_update(particles, equalised_weights(-costs)).mean
        mm_deg = np.stack([mean, particles[segments, costs.argmin(axis=1)], known], axis=1)
        for step in range(_ITERATIONS + 1):
            variance, gradient, information = self.fit(times, mm_deg, tiles.coarse, True)
            if step == 1:
                # One step shows which start leads somewhere.
                best = cost(variance, mm_deg).argsort(axis=1)[:, :2]
                mm_deg, variance, gradient, information = (
                    each[segments[:, None], best] for each in (mm_deg, variance, gradient, information)
                )
            prior_weight = np.minimum((_TAIL + 6) / (_TAIL + distance(mm_deg)), 1)[..., None]
            covariance = np.linalg.inv(information + precision[:, None] * prior_weight[..., None])
            if step < _ITERATIONS:
                # Robust weights shorten the step, which 1.3 makes up for.
                gradient = 1.3 * gradient - prior_weight * ((mm_deg - belief.mean[:, None]) @ precision)
                mm_deg = mm_deg + np.einsum("lpab,lpb->lpa", covariance, gradient)
        best = cost(variance, mm_deg).argmin(axis=1)
        return _Fit(mm_deg[segments, best], covariance[segments, best], variance[segments, best])


def data_cost(variance: np.ndarray) -> np.ndarray:
    """Minus twice the log-likelihood of a pose that leaves this residual variance."""
    return _INDEPENDENT_PIXELS * np.log(variance)


def search(
    excitations: Excitations,
    mm_deg: np.ndarray,
    suspect: np.ndarray,
    quiet: np.ndarray,
    options: TrackerOptions,
) -> np.ndarray:
    """(2, excitations, 6): ``mm_deg``, with the ``suspect`` ones as the filter finds them forward and backward.

    ``quiet`` is the residual variance of each of a quiet volume's excitations.
    """
    times = np.flatnonzero(suspect)
    stretches = np.split(times, np.flatnonzero(np.diff(times) > 1) + 1)
    longest = _SEGMENT_VOLUMES * len(quiet)
    parts = [part for each in stretches for part in np.array_split(each, -(-len(each) // longest))]
    segments = np.array([(part[0], part[-1] + 1) for part in parts])
    rng = np.random.default_rng(options.random_seed)
    return _track_segments(excitations, mm_deg, segments, quiet, options.particles, rng)


def _track_segments(
    excitations: Excitations,
    mm_deg: np.ndarray,
    segments: np.ndarray,
    quiet: np.ndarray,
    particles: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """``segments`` (n, 2) has the first excitation of each, and the one after its last."""
    low, high = np.tile(segments, (2, 1)).T
    backward = np.arange(len(low)) >= len(segments)
    run_up = max(len(quiet) // 3, 4)
    first = np.clip(np.where(backward, high - 1 + run_up, low - run_up), 0, len(mm_deg) - 1)
    lengths = np.where(backward, first - low + 1, high - first)

    current, velocity = mm_deg[first], np.zeros((len(low), 6))
    prediction_errors, uncertainty = np.tile(np.eye(6), (len(low), 1, 1)), np.zeros((len(low), 6, 6))
    usual_residual = np.full(len(low), LOST)
    found = np.stack([mm_deg, mm_deg])
    for step in progress(range(lengths.max()), "Particle search"):
        live = np.flatnonzero(step < lengths)
        times = first[live] + np.where(backward[live], -step, step)
        spread = 1.5 * prediction_errors[live] + uncertainty[live] + _LEAST_SPREAD**2 * np.eye(6)
        belief = Gaussian(current[live] + _VELOCITY_KEPT * velocity[live], spread)
        result = excitations.locate(times, belief, mm_deg[times], particles, rng)

        poor = np.flatnonzero(result.variance > 2 * usual_residual[live] * quiet[times % len(quiet)])
        if len(poor):
            wide = Gaussian((belief.mean[poor] + mm_deg[times[poor]]) / 2, 3 * spread[poor] + 4 * np.eye(6))
            again = excitations.locate(times[poor], wide, result.mm_deg[poor], _RETRY_FACTOR * particles, rng)
            better = again.variance < 0.85 * result.variance[poor]
            result.mm_deg[poor[better]] = again.mm_deg[better]
            result.variance[poor[better]] = again.variance[better]

        error = result.mm_deg - belief.mean
        prediction_errors[live] += _FORGETTING * (
            error[:, :, None] * error[:, None] - prediction_errors[live]
        )
        residual = np.maximum(result.variance / quiet[times % len(quiet)], 1)
        usual_residual[live] *= (residual / usual_residual[live]) ** _FORGETTING
        velocity[live] = result.mm_deg - current[live]
        current[live] = result.mm_deg
        uncertainty[live] = result.covariance
        own = (low[live] <= times) & (times < high[live])
        found[backward[live][own].astype(int), times[own]] = result.mm_deg[own]
    return found
