"""``hmt-refined``: search with the particle filter, then refine all poses and the signal model in turn."""

from dataclasses import replace

import numpy as np

from hmt_bids.core.geometry import MM_AND_DEGREE
from hmt_bids.core.images import Series
from hmt_bids.core.motion import Breathing, CrossValidation, SliceMotion, Status
from hmt_bids.core.progress import progress
from hmt_bids.model.learning import FINAL, MODERATE, STRONG, WEAK, spin_history_at
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.spin_history import NO_SPIN_HISTORY
from hmt_bids.tracking.breathing import find_breathing
from hmt_bids.tracking.interpolation import hold_ends, interpolate_poses
from hmt_bids.tracking.refined import volume_level
from hmt_bids.tracking.refined.fitting import Fitter
from hmt_bids.tracking.refined.gauss_newton import Estimate, coarse_steps, fine_step
from hmt_bids.tracking.refined.search import search
from hmt_bids.tracking.refined.slice_fit import SliceFit
from hmt_bids.tracking.refined.trajectory import Trajectory
from hmt_bids.tracking.smoothing.prior import diffuse, widened

_MOST_COARSE_ITERATIONS, _MOST_FINE_ITERATIONS = 8, 3
_CONVERGED_MM_DEG = 0.04  # the mean change of the poses in an iteration
_OUTLYING_RESIDUAL = 3.0
_LEAST_GAIN, _LEAST_GAIN_IN_ONE_VOLUME = 0.005, 0.25


def track_refined(series: Series, start: volume_level.Start) -> tuple[SliceMotion, SignalModel]:
    fitter, by_volume = start.fitter_for(series), start.trajectory
    if not series.acquisition.has_slice_times:
        fitter, by_volume = volume_level.refine(fitter, by_volume, start.fit)
        return _volume_level_motion(fitter, by_volume), fitter.model

    fitter, estimate = _coarse_slice_poses(fitter, by_volume)
    fitter, estimate = _fit_model_and_poses(fitter, estimate)

    volume_fitter = replace(
        fitter, model=replace(fitter.model, spin_history=NO_SPIN_HISTORY, profile_fit=None)
    )
    slices = fitter.placed(by_volume, estimate.fit)
    volume_fitter = volume_fitter.with_field_at(by_volume, slices)
    volume_fitter = volume_fitter.with_reference(slices, FINAL if fitter.model.field_change.present else WEAK)
    by_volume = volume_level.step(volume_fitter, by_volume, fitter.tiles.coarse)[0]
    validation, gained = _cross_validate(volume_fitter, by_volume, fitter, estimate.trajectory)
    if not gained:
        breathing = find_breathing(series.acquisition, estimate.trajectory.poses)  # volumes would alias it
        return _volume_level_motion(volume_fitter, by_volume, validation, breathing), volume_fitter.model
    return _slice_level_motion(fitter, estimate, by_volume, validation), fitter.model


def _coarse_slice_poses(fitter: Fitter, by_volume: Trajectory) -> tuple[Fitter, Estimate]:
    """Fit locally from the volumes' poses, search where that fails, and refit the reference until they converge."""
    acquisition = fitter.series.acquisition
    times = acquisition.excitation_times_s
    start = Trajectory(np.repeat(by_volume.mm_deg, len(acquisition.groups), axis=0), "excitation")
    estimate = coarse_steps(fitter, start, diffuse(times), iterations=3)
    for iteration in progress(range(_MOST_COARSE_ITERATIONS), "Tracking slices"):
        before = trajectory = estimate.trajectory
        prior = estimate.posterior.prior
        fitter = fitter.with_reference(fitter.placed(trajectory, estimate.fit), STRONG)
        if iteration == 0 and fitter.options.search:
            trajectory, searched = search(fitter, trajectory)
            prior = widened(prior, times, trajectory.mm_deg, searched)
        estimate = coarse_steps(fitter, trajectory, prior, iterations=2)
        if estimate.trajectory.mean_change_from(before) < _CONVERGED_MM_DEG:
            break
    return fitter, estimate


def _fit_model_and_poses(fitter: Fitter, estimate: Estimate) -> tuple[Fitter, Estimate]:
    """Learn the effects and the voxel weights, improve the poses with them, and learn again."""
    slices = fitter.placed(estimate.trajectory, estimate.fit)
    fitter = fitter.with_spin_history(slices, rough=True)
    fitter = fitter.with_receive_field(slices).with_reference(slices, MODERATE).with_noise_weights(slices)
    for iteration in range(_MOST_FINE_ITERATIONS):
        if iteration == 0 or fitter.model.field_change.present:
            fitter = fitter.with_field_change(estimate.trajectory, estimate.fit)
        before, estimate = estimate.trajectory, fine_step(fitter, estimate, fitter.tiles.fine, iterations=3)
        slices = fitter.placed(estimate.trajectory, estimate.fit)
        fitter, changes = fitter.with_field_at(estimate.trajectory, slices), fitter.model.field_change.present
        if fitter.model.spin_history.present and changes and iteration == 1:  # the next round learns it again
            fitter = replace(fitter, model=spin_history_at(slices, fitter.model))
        elif fitter.model.spin_history.present:
            fitter = fitter.with_spin_history(slices, rough=changes and iteration < _MOST_FINE_ITERATIONS - 1)
        # The field change has a receive field of its own, which corrects the polynomial.
        fitter = fitter if changes else fitter.with_receive_field(slices)
        # A head that moves that far shows detail between the slices, which takes more volumes to fit.
        fitter = fitter.with_reference(slices, FINAL if changes and iteration > 0 else WEAK)
        if changes and iteration == 0:
            fitter = fitter.with_noise_weights(slices)  # the first ones took the field's change for noise
        if not changes and estimate.trajectory.mean_change_from(before) < _CONVERGED_MM_DEG:
            break
    return fitter, estimate


def _cross_validate(
    volume_fitter: Fitter, by_volume: Trajectory, slice_fitter: Fitter, by_slice: Trajectory
) -> tuple[CrossValidation, bool]:
    """Each level with its own reference, on pixels that no pose was fitted to. One rescued volume is a gain too."""

    def residuals(fitter: Fitter, trajectory: Trajectory) -> np.ndarray:
        fit = fitter.fit(trajectory, fitter.tiles.held_out, derivatives=False)
        shares = fit.plain_squares.sum(axis=1) / (fit.energy.sum(axis=1) + 1e-30)
        return shares[fitter.series.dummy_scans :] + 1e-12

    of_volumes, of_slices = residuals(volume_fitter, by_volume), residuals(slice_fitter, by_slice)
    validation = CrossValidation(float(of_volumes.mean()), float(of_slices.mean()))
    rescued = validation.gain > 0 and (1 - of_slices / of_volumes).max() > _LEAST_GAIN_IN_ONE_VOLUME
    return validation, bool(validation.gain > _LEAST_GAIN or rescued)


def _slice_level_motion(
    fitter: Fitter, estimate: Estimate, by_volume: Trajectory, validation: CrossValidation
) -> SliceMotion:
    estimate = fine_step(fitter, estimate, fitter.tiles.final, iterations=2)
    mm_deg = hold_ends(estimate.trajectory.mm_deg, fitter.by_excitation(estimate.fit.weight) > 0)
    sd_mm_deg = estimate.sd_mm_deg(fitter.spin_error_mm)
    return _motion(fitter, Trajectory(mm_deg, "excitation"), sd_mm_deg, estimate.fit, by_volume, validation)


def _volume_level_motion(
    fitter: Fitter,
    trajectory: Trajectory,
    validation: CrossValidation | None = None,
    breathing: Breathing | None = None,
) -> SliceMotion:
    trajectory, variances, fit = volume_level.step(fitter, trajectory, fitter.tiles.final)
    onsets_s, measured = fitter.series.acquisition.volume_onsets_s, fit.weight.sum(axis=1) > 0
    trajectory = Trajectory(interpolate_poses(onsets_s, trajectory.mm_deg, measured), "volume")
    return _motion(fitter, trajectory, np.sqrt(variances), fit, trajectory, validation, breathing)


def _motion(
    fitter: Fitter,
    trajectory: Trajectory,
    sd_mm_deg: np.ndarray,
    fit: SliceFit,
    by_volume: Trajectory,
    validation: CrossValidation | None,
    breathing: Breathing | None = None,
) -> SliceMotion:
    residual = fitter.relative_residual(fit)
    residual[: fitter.series.dummy_scans] = 1.0  # they differ in contrast, which is no fault
    status = np.where(residual > _OUTLYING_RESIDUAL, Status.OUTLIER, Status.TRACKED)
    return SliceMotion(
        poses=trajectory.per_slice(trajectory.poses, fitter.series.acquisition),
        centre=fitter.centre,
        status=np.where(fit.weight > 0, status, Status.INTERPOLATED).astype(np.int8),
        method="hmt-refined",
        slice_level=trajectory.level == "excitation",
        sd=trajectory.per_slice(sd_mm_deg * MM_AND_DEGREE, fitter.series.acquisition),
        relative_residual=residual,
        volume_level_poses=by_volume.poses,
        cross_validation=validation,
        variance_explained=fitter.field_fit.gains,
        breathing=breathing or find_breathing(fitter.series.acquisition, trajectory.poses),
    )
