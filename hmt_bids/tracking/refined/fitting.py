"""A run set against its signal model: poses in, measurements of those poses out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hmt_bids.core.geometry import MM_AND_DEGREE, matrix_from_pose, voxel_sizes
from hmt_bids.core.images import Series
from hmt_bids.core.motion import bridged
from hmt_bids.model.field_fit.learning import Effort, FieldFit
from hmt_bids.model.learning import STRONG, Regularisation, learn_reference, learn_spin_history
from hmt_bids.model.movement import Movement
from hmt_bids.model.planes import pixel_matrices
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices, slice_weights
from hmt_bids.numerics.linalg import apply_each
from hmt_bids.tracking.refined.options import TrackerOptions
from hmt_bids.tracking.refined.slice_fit import SliceFit, fit_slices
from hmt_bids.tracking.refined.tiles import Tiles, TileSets
from hmt_bids.tracking.refined.trajectory import SETTLED_MM_DEG, Trajectory
from hmt_bids.tracking.refined.voxel_weights import coverage, noise_weights
from hmt_bids.tracking.smoothing.posterior import Measurements
from hmt_bids.tracking.smoothing.slice_bias import postural_bias

_SPIN_ERROR = 0.06  # slices of error in depth, for each unit of predicted change
_PRIOR_PIXELS = 5  # a slice with few pixels borrows the run's noise level


@dataclass(frozen=True, eq=False)
class Fitter:
    """All that poses are judged by. Each ``with_`` method learns one part anew, if the options allow it."""

    series: Series
    options: TrackerOptions
    brain: np.ndarray
    centre: np.ndarray
    tiles: TileSets
    model: SignalModel
    field_fit: FieldFit
    failed: np.ndarray  # (volumes, slices): where tracking has failed, which nothing is learnt from
    noise_weights: np.ndarray | float = 1.0
    field_tried_at: Trajectory | None = None
    regularisation: Regularisation = STRONG  # of the model's reference

    @cached_property
    def voxel_weights(self) -> np.ndarray:
        """A map, of the weights' roots."""
        return coverage(self.model.reference) * self.noise_weights

    def voxel_from_pixel(self, trajectory: Trajectory) -> np.ndarray:
        """(volumes, slices, 3, 3)"""
        acquisition = self.series.acquisition
        matrices = trajectory.per_slice(matrix_from_pose(trajectory.poses, self.centre), acquisition)
        return pixel_matrices(matrices, self.series.affine, np.arange(acquisition.n_slices))

    def placed(self, trajectory: Trajectory, fit: SliceFit) -> PlacedSlices:
        """The run's slices to learn from, each weighted by how well it fitted."""
        weights = slice_weights(self.series, self.relative_residual(fit)) * ~self.failed
        return PlacedSlices(self.series, self.voxel_from_pixel(trajectory), weights)

    def movement(self, trajectory: Trajectory) -> Movement:
        mm_deg = trajectory.per_slice(trajectory.mm_deg, self.series.acquisition)
        return Movement.of(mm_deg[self.series.dummy_scans :])

    def without_failures(self, trajectory: Trajectory) -> Trajectory:
        """Where tracking has failed, the head is taken to have gone straight from the pose before to the one after."""
        if not self.failed.any() or trajectory.level == "volume":
            return trajectory
        return replace(trajectory, mm_deg=bridged(trajectory.mm_deg, self.by_excitation(self.failed) > 0))

    def fit(self, trajectory: Trajectory, tiles: Tiles, derivatives: bool = True) -> SliceFit:
        """Of every slice of the run: (volumes, slices)."""
        volumes, slices = np.ix_(*map(range, self.series.usable.shape))
        return self.fit_some(tiles, volumes, slices, self.voxel_from_pixel(trajectory), derivatives)

    @property
    def fit_some(self) -> Callable[..., SliceFit]:
        """``fit_slices``, from its ``tiles`` on."""
        return partial(fit_slices, self.series, self.model, self.voxel_weights, self.centre)

    def by_excitation(self, values: np.ndarray) -> np.ndarray:
        """Sums (excitations, ...) of values (volumes, slices, ...)."""
        groups = self.series.acquisition.groups
        starts = np.cumsum([0, *map(len, groups[:-1])])
        return np.add.reduceat(values[:, np.concatenate(groups)], starts, axis=1).reshape(
            -1, *values.shape[2:]
        )

    def measure(self, trajectory: Trajectory, fit: SliceFit) -> Measurements:
        """What ``fit`` says about the poses that it was made at, each slice weighted by its own noise."""
        precision = 1 / residual_variance(fit.squares, fit)
        gradient, information = (
            each.sum(axis=1) if trajectory.level == "volume" else self.by_excitation(each)
            for each in (fit.gradient * precision[..., None], fit.information * precision[..., None, None])
        )
        gradient, information = in_pose_parameters(trajectory.mm_deg, gradient, information)
        if self.model.spin_history.present:
            # (H⁻¹ + σ²)⁻¹: the spin model's error adds to that of the pixels, however many they are.
            discount = np.linalg.inv(np.eye(6) + self.spin_error_mm[:, None, None] ** 2 * information)
            gradient, information = apply_each(discount, gradient), discount @ information
        return Measurements(
            trajectory.times_s(self.series.acquisition), trajectory.mm_deg, gradient, information
        )

    @cached_property
    def spin_error_mm(self) -> np.ndarray:
        """(excitations,): how far off a pose may be, for the spin history that is mispredicted."""
        if not self.model.spin_history.present:
            return np.zeros(len(self.series.acquisition.excitation_times_s))
        slices = self.by_excitation(np.ones(self.series.usable.shape))
        load = np.sqrt(self.by_excitation(self.model.spin_history.load() ** 2)) / slices
        return _SPIN_ERROR * voxel_sizes(self.series.affine)[2] * load

    def relative_residual(self, fit: SliceFit) -> np.ndarray:
        """(volumes, slices): the residual over that of the same slice in a quiet volume.

        A gain that the whole volume shares is signal, but what one slice's gain differs by counts.
        """
        steady = slice(self.series.dummy_scans, None)
        usual = np.median(np.where(fit.gain > 0, fit.gain, 1.0)[steady], axis=0)
        shared = (fit.gain / usual * fit.energy).sum(axis=1) / (fit.energy.sum(axis=1) + 1e-30)
        variance = residual_variance(
            fit.plain_squares + (fit.gain - usual * shared[:, None]) ** 2 * fit.energy, fit
        )
        return np.sqrt(variance / np.percentile(variance[steady], 25, axis=0))

    def with_reference(self, slices: PlacedSlices, regularisation: Regularisation) -> "Fitter":
        model = learn_reference(slices, self.model, regularisation)
        return replace(self, model=model, regularisation=regularisation)

    def with_spin_history(self, slices: PlacedSlices, volumes: int) -> "Fitter":
        if not self.options.spin_history:
            return self
        return replace(self, model=learn_spin_history(slices, self.model, volumes))

    def with_field_at(self, trajectory: Trajectory, slices: PlacedSlices) -> "Fitter":
        """With the field change that has been learnt, at new poses."""
        mm_deg = trajectory.per_slice(trajectory.mm_deg, self.series.acquisition)
        return replace(
            self, model=replace(self.model, field_change=self.field_fit.effect(mm_deg, slices.weights))
        )

    def with_receive_field(self, trajectory: Trajectory, slices: PlacedSlices) -> "Fitter":
        if not self.options.receive_field:
            return self
        field = self.model.receive_field.learnt(
            self.movement(trajectory), partial(self.model.cell_gains, slices)
        )
        return replace(self, model=self.model.with_receive_field(field))

    def with_field_change(self, trajectory: Trajectory, fit: SliceFit, effort: Effort) -> "Fitter":
        """The poses are then out of date, since they had absorbed part of it."""
        if not self.options.field_change:
            return self
        found_nothing_at = None if self.field_fit.solution else self.field_tried_at
        if found_nothing_at and trajectory.mean_change_from(found_nothing_at) < SETTLED_MM_DEG:
            return self  # the same poses would give the same answer
        tried = replace(self, field_tried_at=trajectory)
        acquisition = self.series.acquisition
        if trajectory.level == "excitation":
            trajectory = trajectory.moved_by(-postural_bias(trajectory.mm_deg, len(acquisition.groups)))
        slices, mm_deg = self.placed(trajectory, fit), trajectory.per_slice(trajectory.mm_deg, acquisition)
        field_fit = self.field_fit.improved(slices, mm_deg, self.model, self.voxel_weights, effort)
        return replace(tried, field_fit=field_fit).with_field_at(trajectory, slices)

    def with_noise_weights(self, slices: PlacedSlices) -> "Fitter":
        if not self.options.voxel_weights:
            return self
        return replace(self, noise_weights=noise_weights(slices, self.model, self.brain))


def residual_variance(squares: np.ndarray, fit: SliceFit) -> np.ndarray:
    seen = fit.weight > 0
    if not seen.any():
        return np.ones_like(squares)
    typical = np.median(squares[seen] / fit.weight[seen]) + 1e-8 * fit.energy.sum() / fit.weight.sum()
    return (squares + _PRIOR_PIXELS * typical) / (fit.weight + _PRIOR_PIXELS)


def in_pose_parameters(
    mm_deg: np.ndarray, gradient: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normal equations for a step in the boldref, turned into those for a change of ``mm_deg`` (..., 6)."""
    cos, sin = np.cos(np.radians(mm_deg[..., 4:])), np.sin(np.radians(mm_deg[..., 4:]))
    jacobian = np.broadcast_to(np.eye(6), (*mm_deg.shape, 6)).copy()
    axes = jacobian[..., 3:, 3:]
    axes[..., 0, 0] = cos[..., 1] * cos[..., 0]
    axes[..., 1, 0] = sin[..., 1] * cos[..., 0]
    axes[..., 2, 0] = -sin[..., 0]
    axes[..., 0, 1], axes[..., 1, 1] = -sin[..., 1], cos[..., 1]
    jacobian[..., :3, 3:] = np.cross(mm_deg[..., :3, None], axes, axis=-2)
    jacobian *= MM_AND_DEGREE
    return (gradient[..., None, :] @ jacobian)[..., 0, :], jacobian.swapaxes(-1, -2) @ information @ jacobian
