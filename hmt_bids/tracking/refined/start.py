"""One pose for each volume, against the run's own reference: where tracking starts."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from hmt_bids.core.geometry import MM_AND_DEGREE, matrix_from_pose, pose_from_matrix, transform
from hmt_bids.core.images import Series, Volume
from hmt_bids.model.distortion import Distortion
from hmt_bids.model.field_fit.learning import FieldFit
from hmt_bids.model.learning import STRONG, learn_reference
from hmt_bids.model.planes import pixel_matrices
from hmt_bids.model.slices import PlacedSlices, slice_weights
from hmt_bids.registration.masks import epi_brain_mask
from hmt_bids.tracking.refined.fitting import Fitter, in_pose_parameters, residual_variance
from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.poses import Estimate, volume_step
from hmt_bids.tracking.refined.tiles import RankedTiles, rank_tiles
from hmt_bids.tracking.refined.trajectory import Trajectory

_MOST_ITERATIONS = 12
_CONVERGED_MM_DEG = 0.3
_USUAL_READOUT_S = 0.055  # of one excitation, from which the number of slices that share it is guessed


@dataclass(frozen=True, eq=False)
class Start:
    """Rough poses of the volumes, and a first reference. Nothing in it depends on the slice times."""

    fitter: Fitter
    tiles: RankedTiles
    fitted_at: Trajectory
    estimate: Estimate  # one step on

    def slices_alone(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each steady slice (volumes, slices): the ``mm_deg`` that it was fitted at, and its normal equations."""
        series = self.fitter.series
        fit = self.estimate.fit
        # A slice that has moved fits badly, and must not count for less on that account.
        precision = 1 / np.median(residual_variance(fit.squares, fit), axis=0)
        mm_deg = self.fitted_at.per_slice(self.fitted_at.mm_deg, series.acquisition)
        gradient, information = in_pose_parameters(
            mm_deg, fit.gradient * precision[:, None], fit.information * precision[:, None, None]
        )
        return mm_deg[series.dummy_scans :], gradient[series.dummy_scans :], information[series.dummy_scans :]

    def with_distortion(self, distortion: Distortion) -> "Start":
        field_fit = self.fitter.field_fit.with_static(distortion)
        return replace(self, fitter=replace(self.fitter, field_fit=field_fit))

    def fitter_for(self, series: Series) -> Fitter:
        """``series`` is the same run, with the timing that it is to be tracked by."""
        acquisition = series.acquisition
        return replace(
            self.fitter, series=series, tiles=self.tiles.sets(acquisition.n_slices / len(acquisition.groups))
        )


def initialise(series: Series, options: TrackerOptions, brain: np.ndarray | None = None) -> Start:
    """Fit against the quietest volume, and then against a reference at the run's median pose, the boldref's."""
    acquisition = series.acquisition
    some = series.data[..., series.dummy_scans :: max(1, acquisition.n_volumes // 30)]
    mean = Volume(some.mean(axis=-1), series.affine)
    brain = epi_brain_mask(mean) if brain is None else brain
    centre = transform(series.affine, np.argwhere(brain).mean(axis=0))
    ranked = rank_tiles(mean, brain, options.random_seed)
    tiles = ranked.sets(max(1.0, acquisition.n_slices * _USUAL_READOUT_S / acquisition.repetition_time_s))

    weights = slice_weights(series) * (np.arange(acquisition.n_volumes) == _quietest_volume(series))[:, None]
    unmoved = np.broadcast_to(np.eye(4), (acquisition.n_volumes, 1, 4, 4))
    voxel_from_pixel = pixel_matrices(unmoved, series.affine, np.arange(acquisition.n_slices))
    fitter = Fitter(
        series,
        options,
        brain,
        centre,
        tiles,
        learn_reference(PlacedSlices(series, voxel_from_pixel, weights)),
        FieldFit.start(series, brain, centre),
        failed=np.zeros(series.usable.shape, bool),
    )

    trajectory = Trajectory(np.zeros((acquisition.n_volumes, 6)), "volume")
    for _ in range(_MOST_ITERATIONS):
        before = trajectory
        estimate = volume_step(fitter, trajectory, tiles.sparse)
        trajectory = estimate.trajectory
        if np.abs(trajectory.mm_deg - before.mm_deg).max() < _CONVERGED_MM_DEG:
            break
    median = matrix_from_pose(np.median(trajectory.poses[series.dummy_scans :], axis=0), centre)
    poses = pose_from_matrix(np.linalg.solve(median, matrix_from_pose(trajectory.poses, centre)), centre)
    trajectory = Trajectory(poses / MM_AND_DEGREE, "volume")
    fitter = fitter.with_reference(fitter.placed(trajectory, estimate.fit), STRONG)
    return Start(fitter, ranked, trajectory, volume_step(fitter, trajectory, tiles.coarse))


def _quietest_volume(series: Series) -> int:
    """Among those that lack the fewest slices, the steady-state volume most like both its neighbours."""
    thinned = series.data.T[series.dummy_scans :, :, ::3, ::3]
    steps = np.array([np.abs(after - before).mean() for before, after in pairwise(thinned)])
    change = np.r_[steps[0], steps] + np.r_[steps, steps[-1]]
    return series.dummy_scans + int(np.lexsort((change, -series.usable[series.dummy_scans :].sum(axis=1)))[0])
