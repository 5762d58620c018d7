"""Gauss-Newton on the poses of all excitations at once, against a fixed signal model."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.tracking.refined.fitting import Fitter
from hmt_bids.tracking.refined.slice_fit import SliceFit
from hmt_bids.tracking.refined.tiles import Tiles
from hmt_bids.tracking.refined.trajectory import Trajectory
from hmt_bids.tracking.smoothing.posterior import Posterior, Prior
from hmt_bids.tracking.smoothing.prior import learn
from hmt_bids.tracking.smoothing.slice_bias import periodic_bias, slow_bias

#: The posterior takes its signal model for exact. Against simulations, three things widen it: resting on a single
#: slice, whose model error no neighbour averages out; the slice bias that was found; and the spin model's error.
_WIDENING_WHEN_ALONE, _ERROR_PER_BIAS, _ERROR_PER_SPIN_ERROR = 0.7, 0.3, 2.5


@dataclass(frozen=True, eq=False)
class Estimate:
    posterior: Posterior
    fit: SliceFit  # one step before the posterior's mean
    bias_mm_deg: np.ndarray  # (excitations, 6): the slow bias that was put down to the reference

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(self.posterior.mm_deg, "excitation")

    def sd_mm_deg(self, spin_error_mm: np.ndarray) -> np.ndarray:
        """(excitations, 6)"""
        period = len(self.bias_mm_deg) // len(self.fit.gain)
        weights = np.einsum("naa->na", self.posterior.information)
        squares, total = (
            ndimage.gaussian_filter1d(weights * each, period / 2, axis=0) for each in (self.bias_mm_deg**2, 1)
        )
        covariance = self.posterior.covariances()[0]
        alone = np.einsum("nab,nab->n", self.posterior.information, covariance)[:, None] / 6
        variances = np.einsum("naa->na", covariance) * (1 + _WIDENING_WHEN_ALONE * alone) ** 2
        variances += _ERROR_PER_BIAS**2 * squares / total
        return np.sqrt(variances + (_ERROR_PER_SPIN_ERROR * spin_error_mm[:, None]) ** 2)


def coarse_steps(fitter: Fitter, trajectory: Trajectory, prior: Prior, iterations: int) -> Estimate:
    """Cheap steps on few pixels, for poses that are still rough.

    What comes back is free of the bias that repeats in every volume, so the next reference is too.
    """
    for iteration in range(iterations):
        fit = fitter.fit(trajectory, fitter.tiles.coarse)
        posterior = Posterior(fitter.measure(trajectory, fit), prior)
        if iteration == iterations - 1:
            posterior = _without_periodic_bias(fitter, posterior)
        posterior = _with_learnt_prior(fitter, posterior)
        trajectory, prior = Trajectory(posterior.mm_deg, "excitation"), posterior.prior
    return Estimate(posterior, fit, np.zeros_like(posterior.mm_deg))


def fine_step(fitter: Fitter, estimate: Estimate, tiles: Tiles, iterations: int) -> Estimate:
    """One step on many pixels, after which the prior and the slow bias are learnt in turn, ``iterations`` times."""
    bias = estimate.bias_mm_deg
    biased = estimate.trajectory.moved_by(bias)
    fit = fitter.fit(biased, tiles)
    posterior = Posterior(fitter.measure(biased, fit), estimate.posterior.prior).shifted(-bias)
    posterior = _without_periodic_bias(fitter, posterior)
    for _ in range(iterations):
        posterior = _with_learnt_prior(fitter, posterior)
        if fitter.options.slow_bias:
            posterior = posterior.shifted(bias)
            bias = slow_bias(posterior, len(fitter.series.acquisition.groups))
            posterior = posterior.shifted(-bias)
    return Estimate(posterior, fit, bias)


def _with_learnt_prior(fitter: Fitter, posterior: Posterior) -> Posterior:
    return Posterior(posterior.measurements, learn(posterior)) if fitter.options.learnt_prior else posterior


def _without_periodic_bias(fitter: Fitter, posterior: Posterior) -> Posterior:
    if not fitter.options.periodic_bias:
        return posterior
    return posterior.shifted(-periodic_bias(posterior, len(fitter.series.acquisition.groups)))
