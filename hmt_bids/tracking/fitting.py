"""A run set against its signal model: poses in, measurements of those poses out.

Poses here are in millimetres and degrees, which move the brain's surface by similar amounts.
"""

from dataclasses import dataclass, replace

import numpy as np

from hmt_bids.geometry import MM_AND_DEGREE, matrix_from_pose, voxel_sizes
from hmt_bids.images import Series
from hmt_bids.reconstruction.learning import (
    Grade,
    learn_shading,
    learn_spin_history,
    learn_template,
    slice_weights,
)
from hmt_bids.reconstruction.placement import voxel_from_pixel
from hmt_bids.reconstruction.signal_model import SignalModel
from hmt_bids.tracking.slice_fit import SliceFit, fit_slices
from hmt_bids.tracking.smoother import Measurements, apply_each
from hmt_bids.tracking.tiles import Tiles, TileSets
from hmt_bids.tracking.trust import coverage, steadiness

_SPIN_ERROR = 0.15  # slices of error in depth, for each unit of predicted change
_PRIOR_PIXELS = 5  # a slice with few pixels borrows the run's noise level


@dataclass(frozen=True, eq=False)
class Fitter:
    """All that poses are judged by. Each ``with_`` method learns one part anew, from given poses."""

    series: Series
    brain: np.ndarray
    centre: np.ndarray
    tiles: TileSets
    model: SignalModel
    steadiness: np.ndarray | float
    trust: np.ndarray  # steadiness times the template's coverage

    def placement(self, poses: np.ndarray) -> np.ndarray:
        """(volumes, slices, 3, 3), from one pose for each volume or for each excitation."""
        acquisition = self.series.acquisition
        matrices = matrix_from_pose(poses * MM_AND_DEGREE, self.centre)
        by_slice = (
            matrices[:, None] if len(poses) == acquisition.n_volumes else acquisition.per_slice(matrices)
        )
        return voxel_from_pixel(by_slice, self.series.affine, np.arange(acquisition.n_slices))

    def fit(self, poses: np.ndarray, tiles: Tiles, derivatives: bool = True) -> SliceFit:
        """Of every slice of the run: (volumes, slices)."""
        volumes, slices = self.series.usable.shape
        return self.fit_some(
            np.arange(volumes)[:, None], np.arange(slices), self.placement(poses), tiles, derivatives
        )

    def fit_some(
        self, volumes: np.ndarray, slices: np.ndarray, placement: np.ndarray, tiles: Tiles, derivatives: bool
    ) -> SliceFit:
        return fit_slices(
            self.series, self.model, self.trust, tiles, volumes, slices, placement, self.centre, derivatives
        )

    def by_excitation(self, values: np.ndarray) -> np.ndarray:
        """Sums (excitations, ...) of values (volumes, slices, ...)."""
        groups = self.series.acquisition.groups
        starts = np.cumsum([0, *map(len, groups[:-1])])
        return np.add.reduceat(values[:, np.concatenate(groups)], starts, axis=1).reshape(
            -1, *values.shape[2:]
        )

    def measure(self, poses: np.ndarray, fit: SliceFit) -> Measurements:
        """What ``fit`` says about the poses that it was made at, each slice weighted by its own noise."""
        precision = 1 / _variance(fit.squares, fit)
        slope, curvature = fit.slope * precision[..., None], fit.curvature * precision[..., None, None]
        acquisition = self.series.acquisition
        if len(poses) == acquisition.n_volumes:
            times, slope, curvature = acquisition.volume_onsets_s, slope.sum(axis=1), curvature.sum(axis=1)
        else:
            times, slope, curvature = (
                acquisition.excitation_times_s,
                self.by_excitation(slope),
                self.by_excitation(curvature),
            )
        slope, curvature = in_pose_parameters(poses, slope, curvature)
        if self.model.has_spin_history:
            # (H⁻¹ + σ²)⁻¹: the spin model's error adds to that of the pixels, however many they are.
            discount = np.linalg.inv(np.eye(6) + self.spin_error()[:, None, None] ** 2 * curvature)
            slope, curvature = apply_each(discount, slope), discount @ curvature
        return Measurements(times, poses, slope, curvature)

    def spin_error(self) -> np.ndarray:
        """(excitations,): how far off a pose may be, in millimetres, for the spin history that is mispredicted."""
        if not self.model.has_spin_history:
            return np.zeros(len(self.series.acquisition.excitation_times_s))
        slices = self.by_excitation(np.ones(self.series.usable.shape))
        load = np.sqrt(self.by_excitation(self.model.spins.load**2)) / slices
        return _SPIN_ERROR * voxel_sizes(self.series.affine)[2] * load

    def misfit(self, fit: SliceFit) -> np.ndarray:
        """(volumes, slices): the residual over that of the same slice in a quiet volume.

        A gain that the whole volume shares is signal, but one slice's own departure from it counts.
        """
        steady = slice(self.series.dummy_scans, None)
        usual = np.median(np.where(fit.gain > 0, fit.gain, 1.0)[steady], axis=0)
        shared = (fit.gain / usual * fit.energy).sum(axis=1) / (fit.energy.sum(axis=1) + 1e-30)
        variance = _variance(fit.misfit + (fit.gain - usual * shared[:, None]) ** 2 * fit.energy, fit)
        return np.sqrt(variance / np.percentile(variance[steady], 25, axis=0))

    def weights(self, fit: SliceFit) -> np.ndarray:
        """(volumes, slices): how much to learn from each slice."""
        return slice_weights(self.series, self.misfit(fit))

    def with_template(self, poses: np.ndarray, weights: np.ndarray, grade: Grade) -> "Fitter":
        model = learn_template(self.series, self.placement(poses), weights, self.model, grade)
        return replace(self, model=model, trust=coverage(model.template) * self.steadiness)

    def with_shading(self, poses: np.ndarray, weights: np.ndarray) -> "Fitter":
        return replace(self, model=learn_shading(self.series, self.placement(poses), weights, self.model))

    def with_spin_history(self, poses: np.ndarray, weights: np.ndarray) -> "Fitter":
        return replace(
            self, model=learn_spin_history(self.series, self.placement(poses), weights, self.model)
        )

    def with_steadiness(self, poses: np.ndarray, weights: np.ndarray) -> "Fitter":
        steady = steadiness(self.series, self.placement(poses), weights, self.model, self.brain)
        return replace(self, steadiness=steady, trust=coverage(self.model.template) * steady)


def _variance(squares: np.ndarray, fit: SliceFit) -> np.ndarray:
    seen = fit.weight > 0
    if not seen.any():
        return np.ones_like(squares)
    typical = np.median(squares[seen] / fit.weight[seen]) + 1e-8 * fit.energy.sum() / fit.weight.sum()
    return (squares + _PRIOR_PIXELS * typical) / (fit.weight + _PRIOR_PIXELS)


def in_pose_parameters(
    poses: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Normal equations for a step in the boldref, turned into those for a change of each pose (..., 6)."""
    cos, sin = np.cos(np.radians(poses[..., 4:])), np.sin(np.radians(poses[..., 4:]))
    jacobian = np.broadcast_to(np.eye(6), (*poses.shape, 6)).copy()
    axes = jacobian[..., 3:, 3:]
    axes[..., 0, 0], axes[..., 1, 0], axes[..., 2, 0] = (
        cos[..., 1] * cos[..., 0],
        sin[..., 1] * cos[..., 0],
        -sin[..., 0],
    )
    axes[..., 0, 1], axes[..., 1, 1] = -sin[..., 1], cos[..., 1]
    jacobian[..., :3, 3:] = np.cross(poses[..., :3, None], axes, axis=-2)
    jacobian *= MM_AND_DEGREE
    return (slope[..., None, :] @ jacobian)[..., 0, :], jacobian.swapaxes(-1, -2) @ curvature @ jacobian
