"""From the last round's estimate to the result: its level, its uncertainty and each slice's status."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import MM_AND_DEGREE
from hmt_bids.core.motion import CrossValidation, SliceMotion, Status, bridged
from hmt_bids.model.learning import spin_history_at
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.spin_history import NO_SPIN_HISTORY
from hmt_bids.tracking.breathing import find_breathing
from hmt_bids.tracking.interpolation import hold_ends, interpolate_poses
from hmt_bids.tracking.refined.fitting import Fitter
from hmt_bids.tracking.refined.misfit import find_failures
from hmt_bids.tracking.refined.poses import Estimate, fine_step, volume_step
from hmt_bids.tracking.refined.trajectory import Trajectory

_OUTLYING_RESIDUAL = 3.0
_LEAST_GAIN, _LEAST_GAIN_IN_ONE_VOLUME = 0.005, 0.25


def conclude(fitter: Fitter, estimate: Estimate) -> tuple[SliceMotion, SignalModel]:
    """At the level of excitations if held-out pixels bear that out, and otherwise at that of volumes."""
    if estimate.trajectory.level == "volume":
        estimate = _last_step(fitter, estimate)
        return _motion(fitter, estimate, estimate.trajectory, finest=estimate.trajectory), fitter.model
    fitter = replace(fitter, failed=find_failures(fitter, estimate))
    volume_fitter, by_volume = _at_volume_level(fitter, estimate)
    of_volumes = _held_out_misfit(volume_fitter, by_volume.trajectory)
    of_slices = _held_out_misfit(fitter, estimate.trajectory)
    validation = CrossValidation(float(of_volumes.mean()), float(of_slices.mean()))
    rescues_a_volume = validation.gain > 0 and (1 - of_slices / of_volumes).max() > _LEAST_GAIN_IN_ONE_VOLUME
    if validation.gain > _LEAST_GAIN or rescues_a_volume:
        estimate = _last_step(fitter, estimate)
        model = spin_history_at(fitter.placed(estimate.trajectory, estimate.fit), fitter.model)
        motion = _motion(fitter, estimate, by_volume.trajectory, finest=estimate.trajectory)
    else:
        by_volume = _last_step(volume_fitter, by_volume)
        model = volume_fitter.model
        finest = fitter.without_failures(estimate.trajectory)
        motion = _motion(volume_fitter, by_volume, by_volume.trajectory, finest=finest)
    return replace(motion, cross_validation=validation), model


def _at_volume_level(fitter: Fitter, estimate: Estimate) -> tuple[Fitter, Estimate]:
    """The best that one pose for each volume does, with a reference of its own that is made in the same way."""
    mm_deg = fitter.without_failures(estimate.trajectory).mm_deg
    means = Trajectory(mm_deg.reshape(fitter.series.acquisition.n_volumes, -1, 6).mean(axis=1), "volume")
    slices = fitter.placed(means, estimate.fit)
    fitter = replace(fitter, model=replace(fitter.model, spin_history=NO_SPIN_HISTORY, profile_fit=None))
    fitter = fitter.with_field_at(means, slices).with_reference(slices, fitter.regularisation)
    return fitter, volume_step(fitter, means, fitter.tiles.coarse)


def _held_out_misfit(fitter: Fitter, trajectory: Trajectory) -> np.ndarray:
    """(steady volumes,): on pixels that no pose was fitted to, as a share of the squared signal."""
    fit = fitter.fit(trajectory, fitter.tiles.held_out, derivatives=False)
    shares = (fit.plain_squares * ~fitter.failed).sum(axis=1) / (fit.energy.sum(axis=1) + 1e-30)
    return shares[fitter.series.dummy_scans :] + 1e-12


def _last_step(fitter: Fitter, estimate: Estimate) -> Estimate:
    """On the held-out pixels too. What has no pixels takes its pose from the moments around."""
    if estimate.trajectory.level == "excitation":
        estimate = fine_step(fitter, estimate, fitter.tiles.final, updates=2)
        measured = fitter.by_excitation(estimate.fit.weight) > 0
        failed = fitter.by_excitation(fitter.failed) > 0
        led_astray = ndimage.binary_propagation(failed, mask=failed | ~measured)
        mm_deg = bridged(hold_ends(estimate.trajectory.mm_deg, measured), led_astray)
        return replace(estimate, trajectory=Trajectory(mm_deg, "excitation"))
    estimate = volume_step(fitter, estimate.trajectory, fitter.tiles.final)
    onsets_s = fitter.series.acquisition.volume_onsets_s
    mm_deg = interpolate_poses(onsets_s, estimate.trajectory.mm_deg, estimate.fit.weight.sum(axis=1) > 0)
    return replace(estimate, trajectory=Trajectory(mm_deg, "volume"))


def _motion(fitter: Fitter, estimate: Estimate, by_volume: Trajectory, finest: Trajectory) -> SliceMotion:
    """Where tracking has failed, a slice gets its volume's pose.

    Breathing is read from the ``finest`` trajectory, since the volumes' poses would alias it.
    """
    acquisition = fitter.series.acquisition
    trajectory = estimate.trajectory
    failed = fitter.failed
    poses = trajectory.per_slice(trajectory.poses, acquisition)
    sd = trajectory.per_slice(estimate.sd_mm_deg(fitter.spin_error_mm) * MM_AND_DEGREE, acquisition)

    residual = fitter.relative_residual(estimate.fit)
    residual[: fitter.series.dummy_scans] = 1.0  # they differ in contrast, which is no fault
    status = np.where(residual > _OUTLYING_RESIDUAL, Status.OUTLIER, Status.TRACKED)
    status[estimate.fit.weight == 0] = Status.INTERPOLATED
    status[failed] = Status.FAILED
    residual[failed] = np.maximum(residual[failed], _OUTLYING_RESIDUAL)

    gains = fitter.field_fit.gains
    return SliceMotion(
        poses=np.where(failed[..., None], by_volume.poses[:, None], poses),
        centre=fitter.centre,
        status=status.astype(np.int8),
        method="hmt-refined",
        slice_level=trajectory.level == "excitation",
        sd=np.where(failed[..., None], np.nan, sd),
        relative_residual=residual,
        volume_level_poses=by_volume.poses,
        variance_explained=gains and gains | {"receive_field": fitter.model.receive_field.gain},
        breathing=find_breathing(acquisition, finest.poses),
    )
