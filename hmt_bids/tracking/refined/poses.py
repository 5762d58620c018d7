"""Gauss-Newton on all poses at once, against a fixed signal model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hmt_bids.model.learning import STRONG
from hmt_bids.numerics.linalg import apply_each
from hmt_bids.tracking.refined.fitting import Fitter
from hmt_bids.tracking.refined.rounds import Round
from hmt_bids.tracking.refined.slice_fit import SliceFit
from hmt_bids.tracking.refined.tiles import Tiles
from hmt_bids.tracking.refined.trajectory import SETTLED_MM_DEG, Trajectory
from hmt_bids.tracking.smoothing.posterior import Posterior, Prior
from hmt_bids.tracking.smoothing.prior import diffuse, learn
from hmt_bids.tracking.smoothing.slice_bias import periodic_bias, slow_bias

_LONGEST_STEP_MM_DEG = 4.0
_MOST_ALTERNATIONS = 8
#: The posterior takes its signal model for exact. Against simulations, three things widen it: resting on a single
#: slice, whose model error no neighbour averages out; the slice bias that was found; and the spin model's error.
_WIDENING_WHEN_ALONE, _ERROR_PER_BIAS, _ERROR_PER_SPIN_ERROR = 0.7, 0.3, 2.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """The poses so far, and what the next step starts from."""

    trajectory: Trajectory
    fit: SliceFit  # one step before the trajectory
    variances: np.ndarray | None = None  # (volumes, 6), at the level of volumes
    prior: Prior | None = None  # over time, at the level of excitations
    posterior: Posterior | None = None
    bias_mm_deg: np.ndarray | float = (
        0.0  # (excitations, 6): the slow bias that was put down to the reference
    )

    def sd_mm_deg(self, spin_error_mm: np.ndarray) -> np.ndarray:
        """For each row of the trajectory."""
        if self.posterior is None:
            assert self.variances is not None
            return np.sqrt(self.variances)
        information = self.posterior.information
        half_volume = len(information) / len(self.fit.gain) / 2
        weights = np.einsum("naa->na", information)
        squared_bias = ndimage.gaussian_filter1d(weights * self.bias_mm_deg**2, half_volume, axis=0)
        squared_bias /= ndimage.gaussian_filter1d(weights, half_volume, axis=0)
        covariance = self.posterior.covariances()[0]
        alone = np.einsum("nab,nab->n", information, covariance)[:, None] / 6
        variances = np.einsum("naa->na", covariance) * (1 + _WIDENING_WHEN_ALONE * alone) ** 2
        variances += _ERROR_PER_BIAS**2 * squared_bias
        return np.sqrt(variances + (_ERROR_PER_SPIN_ERROR * spin_error_mm[:, None]) ** 2)


def refine(fitter: Fitter, estimate: Estimate, round_: Round) -> tuple[Fitter, Estimate]:
    """Better poses, at the round's level and on its tiles."""
    tiles = getattr(fitter.tiles, round_.tiles)
    if round_.level == "volume" or not fitter.series.acquisition.has_slice_times:
        return fitter, volume_step(fitter, estimate.trajectory, tiles)
    if round_.tiles == "coarse":
        return _approach(fitter, estimate)
    return fitter, fine_step(fitter, estimate, tiles, updates=3)


def volume_step(fitter: Fitter, trajectory: Trajectory, tiles: Tiles) -> Estimate:
    """One step, for each volume alone."""
    fit = fitter.fit(trajectory, tiles)
    measured = fitter.measure(trajectory, fit)
    covariance = np.linalg.inv(measured.information + np.eye(6) / _LONGEST_STEP_MM_DEG**2)
    change = apply_each(covariance, measured.gradient)
    change /= np.maximum(1.0, np.abs(change).max(axis=1, keepdims=True) / _LONGEST_STEP_MM_DEG)
    moved = trajectory.moved_by(change)
    return Estimate(moved, fit, variances=np.einsum("naa->na", covariance))


def fine_step(fitter: Fitter, estimate: Estimate, tiles: Tiles, updates: int) -> Estimate:
    """One step on many pixels, after which the prior and the slow bias are learnt in turn, ``updates`` times."""
    assert estimate.prior
    bias = estimate.bias_mm_deg + np.zeros_like(estimate.trajectory.mm_deg)
    biased = estimate.trajectory.moved_by(bias)
    fit = fitter.fit(biased, tiles)
    posterior = Posterior(fitter.measure(biased, fit), estimate.prior).shifted(-bias)
    posterior = _without_periodic_bias(fitter, posterior)
    for _ in range(updates):
        posterior = _with_learnt_prior(fitter, posterior)
        if fitter.options.slow_bias:
            posterior = posterior.shifted(bias)
            bias = slow_bias(posterior, len(fitter.series.acquisition.groups))
            posterior = posterior.shifted(-bias)
    return replace(_at_mean(posterior, fit), bias_mm_deg=bias)


def _approach(fitter: Fitter, estimate: Estimate) -> tuple[Fitter, Estimate]:
    """From poses that are far off. They have blurred the reference, so it is fitted again until they settle."""
    acquisition = fitter.series.acquisition
    if estimate.prior is None:
        prior = diffuse(acquisition.excitation_times_s)
        estimate = replace(estimate, trajectory=estimate.trajectory.by_excitation(acquisition), prior=prior)
    before = estimate.trajectory
    estimate = _coarse_steps(fitter, estimate, steps=3)
    for _ in range(_MOST_ALTERNATIONS):
        if estimate.trajectory.mean_change_from(before) < SETTLED_MM_DEG:
            break
        slices = fitter.placed(estimate.trajectory, estimate.fit)
        fitter = fitter.with_field_at(estimate.trajectory, slices).with_reference(slices, STRONG)
        before = estimate.trajectory
        estimate = _coarse_steps(fitter, estimate, steps=2)
    return fitter, estimate


def _coarse_steps(fitter: Fitter, estimate: Estimate, steps: int) -> Estimate:
    for step in range(steps):
        assert estimate.prior
        fit = fitter.fit(estimate.trajectory, fitter.tiles.coarse)
        posterior = Posterior(fitter.measure(estimate.trajectory, fit), estimate.prior)
        if step == steps - 1:
            posterior = _without_periodic_bias(fitter, posterior)
        estimate = _at_mean(_with_learnt_prior(fitter, posterior), fit)
    return estimate


def _at_mean(posterior: Posterior, fit: SliceFit) -> Estimate:
    trajectory = Trajectory(posterior.mm_deg, "excitation")
    return Estimate(trajectory, fit, prior=posterior.prior, posterior=posterior)


def _with_learnt_prior(fitter: Fitter, posterior: Posterior) -> Posterior:
    return Posterior(posterior.measurements, learn(posterior)) if fitter.options.learnt_prior else posterior


def _without_periodic_bias(fitter: Fitter, posterior: Posterior) -> Posterior:
    if not fitter.options.periodic_bias:
        return posterior
    return posterior.shifted(-periodic_bias(posterior, len(fitter.series.acquisition.groups)))
