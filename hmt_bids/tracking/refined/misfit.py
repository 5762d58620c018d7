"""How badly each excitation fits, and where that means that the head is lost or that tracking has failed."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.tracking.refined.fitting import Fitter
from hmt_bids.tracking.refined.poses import Estimate
from hmt_bids.tracking.refined.slice_fit import SliceFit
from hmt_bids.tracking.refined.trajectory import Trajectory

LOST = 2.5  # residual variance, over a quiet excitation's
#: A head that lies still has no spin history and no movement during the readout, and is predicted to a tenth of a
#: voxel. One that shakes may miss by half a voxel at the right poses. A voxel apart, images are unrelated in detail.
_POOR_VOXELS, _UNRELATED_VOXELS = 0.4, 1.0
#: Of the brain's centre. Swinging by 15° about the neck, five times in two seconds, stays below it.
_IMPOSSIBLE_MM_PER_S2 = 5000.0
_STRETCH = 9  # excitations, of which most must be bad. A few bad slices are outliers, which poses withstand
_IN_VIEW = 0.1  # of its usual weight, below which a slice has been pushed off the reference


@dataclass(frozen=True, eq=False)
class Misfit:
    variance: np.ndarray  # (excitations,): of the residual
    quiet: np.ndarray  # (excitations of a volume,): the same, in a quiet volume
    voxels: np.ndarray  # (excitations,): the displacement that would leave as much more residual

    @classmethod
    def of(cls, fitter: Fitter, fit: SliceFit) -> "Misfit":
        """``fit`` must have its derivatives."""
        series = fitter.series
        steady = slice(series.dummy_scans, None)

        def by_volume(values: np.ndarray) -> np.ndarray:
            return fitter.by_excitation(values).reshape(len(values), -1)

        weight = by_volume(fit.weight)
        variance = by_volume(fit.squares) / (weight + 1)
        rounding = 1e-4 * fit.energy.sum() / (fit.weight.sum() + 1e-30) + 1e-30
        quiet = np.percentile(variance[steady], 15, axis=0) + rounding
        squared_slope = by_volume(np.einsum("vkaa->vk", fit.information[..., :3, :3])) / 3 / (weight + 1)
        usual_slope = np.median(squared_slope[steady], axis=0)
        # A slice with hardly any anatomy would make a great distance of a little noise.
        usual_slope = np.maximum(usual_slope, np.median(usual_slope)) + 1e-30
        mm = np.sqrt(np.maximum(variance - quiet, 0) / usual_slope)
        voxels = mm / np.cbrt(voxel_sizes(series.affine).prod())

        usual_weight = by_volume(series.usable * np.median(fit.weight[steady], axis=0))
        out_of_view = weight < _IN_VIEW * usual_weight
        # The slices at one end of the slab leave the reference whenever the head slides along it.
        out_of_view &= out_of_view.mean(axis=1, keepdims=True) > 0.5
        variance[out_of_view] = np.inf
        voxels[out_of_view] = np.inf
        voxels[: series.dummy_scans] = 0  # they differ in contrast
        return cls(variance.ravel(), quiet, voxels.ravel())

    @property
    def lost(self) -> np.ndarray:
        """(excitations,): where another pose may fit far better. One that is out of view gives nothing to go by."""
        stands_out = self.variance > LOST * np.resize(self.quiet, len(self.variance))
        return stands_out & (self.voxels > _POOR_VOXELS) & np.isfinite(self.voxels)


def find_failures(fitter: Fitter, estimate: Estimate) -> np.ndarray:
    """(volumes, slices): the stretches that do not show the reference's anatomy at any pose that a head could take.

    With one pose for each volume, that could not be told from movement within the volume.
    """
    series = fitter.series
    none = np.zeros(series.usable.shape, bool)
    if estimate.trajectory.level == "volume":
        return none
    leaps = _leaps(estimate.trajectory, series.acquisition)
    if not _stretches(leaps | (Misfit.of(fitter, estimate.fit).voxels > _POOR_VOXELS)).any():
        return none
    fit = fitter.fit(estimate.trajectory, fitter.tiles.coarse)
    limits = np.where(_at_rest(fitter, fit), _POOR_VOXELS, _UNRELATED_VOXELS)
    misfit = Misfit.of(fitter, fit)
    failed = _stretches(leaps | (misfit.voxels > limits))
    # What looks right for less than a volume does so by chance, as does the rest of a volume that has mostly failed.
    one_volume = np.ones(len(series.acquisition.groups), bool)
    doubtful = leaps | ndimage.binary_closing(leaps, one_volume) | (misfit.voxels > _POOR_VOXELS)
    failed |= ndimage.binary_propagation(failed, mask=failed | doubtful)
    failed |= ndimage.binary_closing(failed, one_volume)
    by_slice = series.acquisition.per_slice(failed)
    return (by_slice | (by_slice.mean(axis=1, keepdims=True) > 0.5)) & series.usable


def _leaps(trajectory: Trajectory, acquisition: Acquisition) -> np.ndarray:
    """(excitations,): where the poses accelerate faster than a head can."""
    times_s = acquisition.excitation_times_s
    velocity = np.diff(trajectory.mm_deg[:, :3], axis=0) / np.diff(times_s)[:, None]
    acceleration = 2 * np.linalg.norm(np.diff(velocity, axis=0), axis=1) / (times_s[2:] - times_s[:-2])
    return np.pad(acceleration > _IMPOSSIBLE_MM_PER_S2, 1)


def _at_rest(fitter: Fitter, fit: SliceFit) -> np.ndarray:
    """(excitations,): which are more like the same slices of the volume before or after than like the model."""
    tiles = fitter.tiles.coarse
    steps = np.zeros((len(fit.weight) - 1, fit.weight.shape[1]))
    for k, pixels in enumerate(np.split(tiles.pixels, tiles.bounds[1:-1])):
        rows, columns = np.divmod(pixels, len(fitter.series.data))
        changes = np.diff(fitter.series.data[columns, rows, k], axis=1)
        steps[:, k] = np.square(changes).sum(axis=0) / max(len(pixels), 1)
    least = np.minimum(np.vstack([steps[:1], steps]), np.vstack([steps, steps[-1:]]))
    return fitter.by_excitation(least * fit.weight) < fitter.by_excitation(fit.plain_squares)


def _stretches(bad: np.ndarray) -> np.ndarray:
    return ndimage.median_filter(bad, _STRETCH, mode="constant")
