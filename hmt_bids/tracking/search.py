"""The particle filter that finds the head where local fitting has lost it.

Stretches of lost volumes are cut into lanes of a few volumes. Every lane is tracked forward and backward in time,
and all of them step together, so one kernel call serves the lot. The filter predicts with a damped velocity, spreads
its particles as widely as its recent predictions have missed, and spends more of them only when the fit is poor.
Poses are in millimetres and degrees.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.geometry import MM_AND_DEGREE, matrix_from_pose
from hmt_bids.progress import progress
from hmt_bids.reconstruction.placement import voxel_from_pixel
from hmt_bids.tracking.fitting import Fitter, in_pose_parameters
from hmt_bids.tracking.particle_filter import Gaussian, equalised_weights, measurement_update
from hmt_bids.tracking.tiles import Tiles

PARTICLES = 24
_RETRY_FACTOR = 5
_LOST = 2.5  # residual variance, over a quiet excitation's
_LANE_VOLUMES = 4
_VELOCITY_KEPT = 0.7
_LEAST_SPREAD = 0.3
_FORGETTING = 0.15
_POLISH_STEPS = 3
#: Far from the right pose, residuals are anatomy and not noise, and a slice holds about so many independent ones.
_INDEPENDENT_PIXELS = 60
_TAIL = 4  # degrees of freedom of the Student prior about the prediction


@dataclass(frozen=True, eq=False)
class _Found:
    pose: np.ndarray  # (lanes, 6)
    covariance: np.ndarray  # (lanes, 6, 6)
    variance: np.ndarray  # (lanes,), of the residual


class _Excitations:
    """Tries many poses (lanes, tries, 6) for one excitation in each lane."""

    def __init__(self, fitter: Fitter, empty_variance: float) -> None:
        groups = fitter.series.acquisition.groups
        width = max(map(len, groups))
        self._fitter, self._empty_variance = fitter, empty_variance
        self._slices = np.array([np.resize(group, width) for group in groups])
        self._real = np.array([np.arange(width) < len(group) for group in groups])

    def fit(
        self, times: np.ndarray, poses: np.ndarray, tiles: Tiles, derivatives: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual variance and, if asked for, the normal equations' slope and curvature."""
        fitter = self._fitter
        volumes, groups = np.divmod(times, len(self._slices))
        slices, real = self._slices[groups][:, None], self._real[groups][:, None]
        matrices = matrix_from_pose(poses * MM_AND_DEGREE, fitter.centre)[:, :, None]
        placement = voxel_from_pixel(matrices, fitter.series.affine, slices)
        fit = fitter.fit_some(volumes[:, None, None], slices, placement, tiles, derivatives)
        # A pose that pushes the slice off the template must not win by having nothing to explain.
        weight = (fit.weight * real).sum(axis=-1)
        missing = np.maximum(0.25 * weight.max(axis=1, keepdims=True) + 8 - weight, 0)
        variance = ((fit.squares * real).sum(axis=-1) + missing * self._empty_variance) / (
            weight + missing
        ) + 1e-30
        share = (_INDEPENDENT_PIXELS / np.maximum(weight, _INDEPENDENT_PIXELS) / variance)[..., None] * real
        if not derivatives:
            return variance, np.empty(0), np.empty(0)
        slope, curvature = (
            np.einsum("lps,lpsa->lpa", share, fit.slope),
            np.einsum("lps,lpsab->lpab", share, fit.curvature),
        )
        return variance, *in_pose_parameters(poses, slope, curvature)

    def locate(
        self, times: np.ndarray, belief: Gaussian, known: np.ndarray, count: int, rng: np.random.Generator
    ) -> _Found:
        """A measurement update. Its mean, its best particle and ``known`` are polished; the best wins."""
        precision, lanes, tiles = np.linalg.inv(belief.covariance), np.arange(len(times)), self._fitter.tiles

        def distance(poses: np.ndarray) -> np.ndarray:
            offsets = poses - belief.mean[:, None]
            return ((offsets @ precision) * offsets).sum(axis=-1)

        def cost(variance: np.ndarray, poses: np.ndarray) -> np.ndarray:
            return _INDEPENDENT_PIXELS * np.log(variance) + (_TAIL + 6) * np.log1p(distance(poses) / _TAIL)

        particles = belief.draw(count, rng)
        costs = cost(self.fit(times, particles, tiles.sparse, False)[0], particles)
        mean = measurement_update(particles, equalised_weights(-costs)).mean
        poses = np.stack([mean, particles[lanes, costs.argmin(axis=1)], known], axis=1)
        for step in range(_POLISH_STEPS + 1):
            variance, slope, curvature = self.fit(times, poses, tiles.coarse, True)
            if step == 1:
                # One step shows which start leads somewhere.
                best = cost(variance, poses).argsort(axis=1)[:, :2]
                poses, variance, slope, curvature = (
                    each[lanes[:, None], best] for each in (poses, variance, slope, curvature)
                )
            pull = np.minimum((_TAIL + 6) / (_TAIL + distance(poses)), 1)[..., None]
            covariance = np.linalg.inv(curvature + precision[:, None] * pull[..., None])
            if step < _POLISH_STEPS:
                # Robust weights shorten the step, which 1.3 makes up for.
                slope = 1.3 * slope - pull * ((poses - belief.mean[:, None]) @ precision)
                poses = poses + np.einsum("lpab,lpb->lpa", covariance, slope)
        best = cost(variance, poses).argmin(axis=1)
        return _Found(poses[lanes, best], covariance[lanes, best], variance[lanes, best])


def search(
    fitter: Fitter, poses: np.ndarray, particles: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """New poses (excitations, 6), and which of them were searched for."""
    series, fit = fitter.series, fitter.fit(poses, fitter.tiles.coarse, derivatives=False)
    period = len(series.acquisition.groups)
    signal = fit.energy.sum() / (fit.weight.sum() + 1e-30)
    variance = (fitter.by_excitation(fit.squares) + 1e-4 * signal) / (fitter.by_excitation(fit.weight) + 1)
    quiet = np.percentile(variance.reshape(-1, period)[series.dummy_scans :], 15, axis=0) + 1e-4 * signal
    lost = np.percentile(variance.reshape(-1, period) / quiet, 80, axis=1) > _LOST
    lost[: series.dummy_scans] = False
    if not lost.any():
        return poses, np.zeros(len(poses), bool)
    found, variance = _track_lanes(
        _Excitations(fitter, 0.2**2 * signal), poses, _lanes(lost) * period, quiet, particles, rng
    )
    return found[variance.argmin(axis=0), np.arange(len(poses))], np.repeat(lost, period)


def _lanes(lost: np.ndarray) -> np.ndarray:
    """(lanes, 2): the first volume of each, and the one after its last."""
    volumes = np.flatnonzero(lost)
    stretches = np.split(volumes, np.flatnonzero(np.diff(volumes) > 1) + 1)
    parts = [part for each in stretches for part in np.array_split(each, -(-len(each) // _LANE_VOLUMES))]
    return np.array([(part[0], part[-1] + 1) for part in parts])


def _track_lanes(
    excitations: _Excitations,
    poses: np.ndarray,
    lanes: np.ndarray,
    quiet: np.ndarray,
    particles: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Poses (2, excitations, 6) and residual variances (2, excitations), forward and backward."""
    low, high = np.tile(lanes, (2, 1)).T
    backward = np.arange(len(low)) >= len(lanes)
    run_up = max(len(quiet) // 3, 4)
    first = np.clip(np.where(backward, high - 1 + run_up, low - run_up), 0, len(poses) - 1)
    lengths = np.where(backward, first - low + 1, high - first)

    pose, velocity = poses[first], np.zeros((len(low), 6))
    misses, unsure = np.tile(np.eye(6), (len(low), 1, 1)), np.zeros((len(low), 6, 6))
    usual_misfit = np.full(len(low), _LOST)
    found, variance = np.stack([poses, poses]), np.full((2, len(poses)), np.inf)
    for step in progress(range(lengths.max()), "Searching for the head"):
        live = np.flatnonzero(step < lengths)
        times = first[live] + np.where(backward[live], -step, step)
        spread = 1.5 * misses[live] + unsure[live] + _LEAST_SPREAD**2 * np.eye(6)
        belief = Gaussian(pose[live] + _VELOCITY_KEPT * velocity[live], spread)
        result = excitations.locate(times, belief, poses[times], particles, rng)

        poor = np.flatnonzero(result.variance > 2 * usual_misfit[live] * quiet[times % len(quiet)])
        if len(poor):
            wide = Gaussian((belief.mean[poor] + poses[times[poor]]) / 2, 3 * spread[poor] + 4 * np.eye(6))
            again = excitations.locate(times[poor], wide, result.pose[poor], _RETRY_FACTOR * particles, rng)
            better = again.variance < 0.85 * result.variance[poor]
            result.pose[poor[better]], result.variance[poor[better]] = (
                again.pose[better],
                again.variance[better],
            )

        miss = result.pose - belief.mean
        misses[live] += _FORGETTING * (miss[:, :, None] * miss[:, None] - misses[live])
        misfit = np.maximum(result.variance / quiet[times % len(quiet)], 1)
        usual_misfit[live] *= (misfit / usual_misfit[live]) ** _FORGETTING
        velocity[live], pose[live], unsure[live] = result.pose - pose[live], result.pose, result.covariance
        own = (low[live] <= times) & (times < high[live])
        at = backward[live][own].astype(int), times[own]
        found[at], variance[at] = result.pose[own], result.variance[own]
    return found, variance
