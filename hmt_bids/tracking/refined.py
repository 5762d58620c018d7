"""``hmt-refined``: search with the particle filter, then refine all poses and the run's own template in turn.

Inside, poses are in millimetres and degrees.
"""

from dataclasses import replace

import numpy as np

from hmt_bids.geometry import MM_AND_DEGREE
from hmt_bids.images import Series
from hmt_bids.motion import Evidence, Motion, Status
from hmt_bids.progress import progress
from hmt_bids.reconstruction.learning import FINAL, MIDDLING, ROUGH
from hmt_bids.settings import Settings
from hmt_bids.tracking import search, smoothness, volume_level
from hmt_bids.tracking.fitting import Fitter
from hmt_bids.tracking.interpolation import hold_ends, interpolate_poses
from hmt_bids.tracking.refinement import Estimate, follow, polish
from hmt_bids.tracking.slice_fit import SliceFit

_MOST_ROUGH_ROUNDS, _MOST_FINE_ROUNDS = 8, 3
_SETTLED = 0.04  # the mean change of the poses in a round
_OUTLYING_MISFIT = 3.0
_LEAST_GAIN, _LEAST_GAIN_IN_ONE_VOLUME = 0.005, 0.25
_NO_GAIN = "Slice-level poses fitted held-out pixels no better, so the result is the volume-level one."


def track_refined(series: Series, settings: Settings) -> Motion:
    fitter, volume_poses, fit = volume_level.start(series, settings.random_seed)
    if not series.acquisition.has_slice_times:
        return _volume_level_motion(*volume_level.settle(fitter, volume_poses, fit))
    fitter = fitter.with_template(volume_poses, fitter.weights(fit), ROUGH)
    volume_poses = volume_level.improve(fitter, volume_poses, fitter.tiles.coarse)[0]

    fitter, estimate = _find_the_head(fitter, volume_poses, settings)
    fitter, estimate = _learn_the_signal(fitter, estimate, "spinhistory" not in settings.ignore)

    rival = replace(fitter, model=fitter.model.without_spin_history())
    rival = rival.with_template(volume_poses, fitter.weights(estimate.fit), FINAL)
    volume_poses = volume_level.improve(rival, volume_poses, rival.tiles.coarse)[0]
    evidence, gained = _weigh_evidence(rival, volume_poses, fitter, estimate.poses)
    if not gained:
        return replace(_volume_level_motion(rival, volume_poses), evidence=evidence, notes=(_NO_GAIN,))

    estimate = polish(fitter, estimate, fitter.tiles.final, lessons=2)
    status, misfit = _judge_slices(fitter, estimate.fit)
    poses = hold_ends(estimate.poses, fitter.by_excitation(estimate.fit.weight) > 0)
    poses, sd = (
        series.acquisition.per_slice(each * MM_AND_DEGREE)
        for each in (poses, estimate.sd(fitter.spin_error()))
    )
    motion = Motion(poses, fitter.centre, status, "hmt-refined", slice_level=True, sd=sd, misfit=misfit)
    return replace(motion, evidence=evidence, volume_level_poses=volume_poses * MM_AND_DEGREE)


def _find_the_head(fitter: Fitter, volume_poses: np.ndarray, settings: Settings) -> tuple[Fitter, Estimate]:
    """Follow it from the volumes' poses, search where that fails, and refit the template until the poses settle."""
    acquisition = fitter.series.acquisition
    times = acquisition.excitation_times_s
    estimate = follow(
        fitter, np.repeat(volume_poses, len(acquisition.groups), axis=0), smoothness.loose(times), steps=3
    )
    rng = np.random.default_rng(settings.random_seed)
    for number in progress(range(_MOST_ROUGH_ROUNDS), "Tracking slices"):
        before = poses = estimate.poses
        prior = estimate.posterior.smoothness
        fitter = fitter.with_template(poses, fitter.weights(estimate.fit), ROUGH)
        if number == 0:
            poses, searched = search.search(fitter, poses, settings.particles or search.PARTICLES, rng)
            prior = smoothness.loosened(prior, times, poses, searched)
        estimate = follow(fitter, poses, prior, steps=2)
        if np.abs(estimate.poses - before).mean() < _SETTLED:
            break
    return fitter, estimate


def _learn_the_signal(fitter: Fitter, estimate: Estimate, spin_history: bool) -> tuple[Fitter, Estimate]:
    """Learn shading, spin history and which voxels are steady, improve the poses with them, and learn again."""
    poses, weights = estimate.poses, fitter.weights(estimate.fit)
    fitter = fitter.with_shading(poses, weights).with_template(poses, weights, MIDDLING)
    if spin_history:
        fitter = fitter.with_spin_history(poses, weights)
    fitter = fitter.with_steadiness(poses, weights)
    for _ in range(_MOST_FINE_ROUNDS):
        before, estimate = poses, polish(fitter, estimate, fitter.tiles.fine, lessons=3)
        poses, weights = estimate.poses, fitter.weights(estimate.fit)
        if fitter.model.has_spin_history:
            fitter = fitter.with_spin_history(poses, weights)
        fitter = fitter.with_shading(poses, weights).with_template(poses, weights, FINAL)
        if np.abs(poses - before).mean() < _SETTLED:
            break
    return fitter, estimate


def _weigh_evidence(
    rival: Fitter, volume_poses: np.ndarray, fitter: Fitter, poses: np.ndarray
) -> tuple[Evidence, bool]:
    """Each level with its own template, on pixels that no pose was fitted to. One rescued volume is a gain too."""

    def misfits(judged: Fitter, at: np.ndarray) -> np.ndarray:
        fit = judged.fit(at, judged.tiles.held_out, derivatives=False)
        return (fit.misfit.sum(axis=1) / (fit.energy.sum(axis=1) + 1e-30))[
            judged.series.dummy_scans :
        ] + 1e-12

    by_volume, by_slice = misfits(rival, volume_poses), misfits(fitter, poses)
    evidence = Evidence(float(by_volume.mean()), float(by_slice.mean()))
    rescued = evidence.gain > 0 and (1 - by_slice / by_volume).max() > _LEAST_GAIN_IN_ONE_VOLUME
    return evidence, bool(evidence.gain > _LEAST_GAIN or rescued)


def _judge_slices(fitter: Fitter, fit: SliceFit) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's status and misfit. Volumes before the steady state differ in contrast, which is no fault."""
    misfit = fitter.misfit(fit)
    misfit[: fitter.series.dummy_scans] = 1.0
    status = np.where(misfit > _OUTLYING_MISFIT, Status.OUTLIER, Status.TRACKED)
    return np.where(fit.weight > 0, status, Status.INTERPOLATED).astype(np.int8), misfit


def _volume_level_motion(fitter: Fitter, poses: np.ndarray) -> Motion:
    poses, variances, fit = volume_level.improve(fitter, poses, fitter.tiles.final)
    status, misfit = _judge_slices(fitter, fit)
    poses = interpolate_poses(fitter.series.acquisition.volume_onsets_s, poses, fit.weight.sum(axis=1) > 0)
    by_slice, sd = (
        np.repeat(each[:, None] * MM_AND_DEGREE, misfit.shape[1], axis=1)
        for each in (poses, np.sqrt(variances))
    )
    motion = Motion(by_slice, fitter.centre, status, "hmt-refined", slice_level=False, sd=sd, misfit=misfit)
    return replace(motion, volume_level_poses=by_slice[:, 0])
