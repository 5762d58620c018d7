"""Gauss-Newton on all poses at once, against a fixed signal model. Poses are in millimetres and degrees."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.tracking.fitting import Fitter
from hmt_bids.tracking.slice_fit import SliceFit
from hmt_bids.tracking.smoother import Posterior, Smoothness
from hmt_bids.tracking.smoothness import learn
from hmt_bids.tracking.template_error import lingering_offset, repeating_offset
from hmt_bids.tracking.tiles import Tiles

#: The posterior takes its signal model for exact. Against simulations, three things widen it: resting on a single
#: slice, whose model error no neighbour averages out; the template error that was found; and the spin model's.
_WIDENING_WHEN_ALONE, _ERROR_PER_OFFSET, _ERROR_PER_SPIN_ERROR = 0.7, 0.3, 1.0


@dataclass(frozen=True, eq=False)
class Estimate:
    posterior: Posterior
    fit: SliceFit  # one step before the posterior's poses
    lingering: np.ndarray  # (excitations, 6): the offset that was put down to the template

    @property
    def poses(self) -> np.ndarray:
        return self.posterior.poses

    def sd(self, spin_error: np.ndarray) -> np.ndarray:
        """(excitations, 6)"""
        period = len(self.poses) // len(self.fit.gain)
        weights = np.einsum("naa->na", self.posterior.information)
        squares, total = (
            ndimage.gaussian_filter1d(weights * each, period / 2, axis=0) for each in (self.lingering**2, 1)
        )
        covariance = self.posterior.covariances()[0]
        alone = np.einsum("nab,nab->n", self.posterior.information, covariance)[:, None] / 6
        variances = np.einsum("naa->na", covariance) * (1 + _WIDENING_WHEN_ALONE * alone) ** 2
        variances += _ERROR_PER_OFFSET**2 * squares / total
        return np.sqrt(variances + (_ERROR_PER_SPIN_ERROR * spin_error[:, None]) ** 2)


def follow(fitter: Fitter, poses: np.ndarray, smoothness: Smoothness, steps: int) -> Estimate:
    """Cheap steps on few pixels, for poses that are still rough.

    What comes back is free of the offset that repeats in every volume, so the next template is too.
    """
    period = len(fitter.series.acquisition.groups)
    for step in range(steps):
        fit = fitter.fit(poses, fitter.tiles.coarse)
        posterior = Posterior(fitter.measure(poses, fit), smoothness)
        if step == steps - 1:
            posterior = posterior.shifted(-repeating_offset(posterior, period))
        smoothness = learn(posterior)
        posterior = Posterior(posterior.measurements, smoothness)
        poses = posterior.poses
    return Estimate(posterior, fit, np.zeros_like(poses))


def polish(fitter: Fitter, estimate: Estimate, tiles: Tiles, lessons: int) -> Estimate:
    """One step on many pixels, after which smoothness and template error are learnt in turn."""
    period = len(fitter.series.acquisition.groups)
    lingering = estimate.lingering
    fit = fitter.fit(estimate.poses + lingering, tiles)
    posterior = Posterior(fitter.measure(estimate.poses + lingering, fit), estimate.posterior.smoothness)
    posterior = posterior.shifted(-lingering)
    posterior = posterior.shifted(-repeating_offset(posterior, period))
    for _ in range(lessons):
        posterior = Posterior(posterior.measurements, learn(posterior)).shifted(lingering)
        lingering = lingering_offset(posterior, period)
        posterior = posterior.shifted(-lingering)
    return Estimate(posterior, fit, lingering)
