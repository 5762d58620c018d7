"""``hmt-refined``: the poses, the physical effects and the reference improve in turn."""

from dataclasses import replace

from hmt_bids.core.geometry import MM_AND_DEGREE, pose_from_matrix
from hmt_bids.core.images import Series
from hmt_bids.core.motion import SliceMotion
from hmt_bids.core.progress import progress
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.tracking.refined.fitting import Fitter
from hmt_bids.tracking.refined.misfit import find_failures
from hmt_bids.tracking.refined.poses import refine
from hmt_bids.tracking.refined.recovery import recover_lost_slices
from hmt_bids.tracking.refined.result import conclude
from hmt_bids.tracking.refined.rounds import ROUNDS, Round, rounds_for
from hmt_bids.tracking.refined.slice_fit import SliceFit
from hmt_bids.tracking.refined.start import Start
from hmt_bids.tracking.refined.trajectory import Trajectory


def track_refined(series: Series, start: Start) -> tuple[SliceMotion, SignalModel]:
    """The loop of ``docs/method.md``."""
    fitter = start.fitter_for(series)
    estimate = start.estimate
    for round_ in progress(rounds_for(fitter.movement(estimate.trajectory)), "Tracking"):
        before = estimate.trajectory
        fitter, estimate = refine(fitter, estimate, round_)
        if round_.is_needless(estimate.trajectory.mean_change_from(before), fitter.model):
            continue
        fitter, estimate = recover_lost_slices(fitter, estimate, round_)
        fitter = replace(fitter, failed=find_failures(fitter, estimate))
        fitter = improve_model(fitter, estimate.trajectory, estimate.fit, round_)
    return conclude(fitter, estimate)


def improve_model(fitter: Fitter, trajectory: Trajectory, fit: SliceFit, round_: Round) -> Fitter:
    """Every effect is tried again, whatever became of it before, and then the reference is fitted without them."""
    trajectory = fitter.without_failures(trajectory)
    slices = fitter.placed(trajectory, fit)
    fitter = fitter.with_field_at(trajectory, slices)
    if trajectory.level == "excitation":
        fitter = fitter.with_spin_history(slices, round_.spin_volumes)
    if round_.field:
        fitter = fitter.with_field_change(trajectory, fit, round_.field)
    fitter = fitter.with_receive_field(trajectory, slices)
    fitter = fitter.with_reference(slices, round_.reference)
    return fitter.with_noise_weights(slices) if round_.reweighs else fitter


def model_at_known_poses(series: Series, start: Start, motion: SliceMotion) -> SignalModel:
    """The same rounds, with the poses held."""
    fitter = start.fitter_for(series)
    first_slices = [group[0] for group in series.acquisition.groups]
    poses = pose_from_matrix(motion.boldref_from_scanner[:, first_slices], fitter.centre)
    trajectory = Trajectory(poses.reshape(-1, 6) / MM_AND_DEGREE, "excitation")
    fitter = fitter.with_reference(PlacedSlices.of(series, motion), ROUNDS[0].reference)
    for round_ in ROUNDS:
        fitter = improve_model(fitter, trajectory, fitter.fit(trajectory, fitter.tiles.coarse), round_)
    return fitter.model
