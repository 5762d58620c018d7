"""The slice profile that a run's own spin history shows.

The slices' gains are measured on a few of the boldref's lines, where magnetisation is quick to follow. Gauss-Newton
fits six numbers to them: the profile's four logarithms, the size of the effect, and CSF's part of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.model.magnetisation import CHANGE, Pulses
from hmt_bids.model.planes import crossings
from hmt_bids.model.prediction import Predictor
from hmt_bids.model.slice_profile import SliceProfile
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.model.trust import trust
from hmt_bids.numerics.threads import in_threads
from hmt_bids.registration.masks import tissue_level

USUAL_SHARES = np.array([0.88, 0.12], np.float32)  # of tissue and CSF in the signal

_PROFILE, _SIZE, _CSF = slice(4), 4, 5  # places among the parameters
#: A wide, steep profile predicts almost what a narrower Gaussian does. But scanners' pulses are much alike in
#: steepness, and physics leaves the effect's size little freedom, so the width is what the run has to tell.
_PRIOR_SD = np.array([0.3, 0.15, 0.15, 0.2, 0.07, 0.08])
_LINES, _PAIRS, _HELD_OUT = 64, 28, 4  # one line in so many
#: Of the signal, as a root mean square over the worst quarter of a volume. That is about a voxel's noise, and just
#: more than the poses of a real still head predict.
_CHANGE_FLOOR = 0.012
_EXPLAINED_FLOOR = 0.05  # of the held-out gains
_INDEPENDENT_SAMPLES = 1000
_STARTING_WIDTHS = (0.85, 1.2)
_STILL_LINEAR = 0.12  # how far the profile may move before its slopes are taken again
_STEP, _LARGEST_CHANGE, _CONVERGED, _MOST_ITERATIONS = 0.02, 0.25, 0.03, 6


@dataclass(frozen=True, eq=False)
class ProfileFit:
    parameters: np.ndarray
    certainty: float  # the share of the width's prior variance that the run removes
    explained: (
        float  # the share of held-out lines' squared gains, weighted to where spin history predicts something
    )
    trust: float

    @property
    def learnt(self) -> bool:
        """Whether the width owes more to the run than to the sidecar."""
        return self.certainty > 0.5

    @property
    def profile(self) -> SliceProfile:
        return SliceProfile.of(self.parameters[_PROFILE])

    @property
    def shares(self) -> np.ndarray:
        """(2,) of tissue and CSF."""
        return _shares(self.parameters)


def fit_profile(
    slices: PlacedSlices, pulses: Pulses, predict: Predictor, reference: np.ndarray, before: ProfileFit | None
) -> ProfileFit | None:
    """None where the head moves too little, or the run does not bear spin history out. ``reference`` is (i, j, k)."""
    level = tissue_level(reference.T)
    tissue = reference > 0.5 * level
    lines = _lines_through(tissue)
    prior = np.r_[SliceProfile.stated(slices.series).logarithms, 1, USUAL_SHARES[1]]
    changes = pulses.follow(SliceProfile.of(prior[_PROFILE]), lines)[..., CHANGE] @ USUAL_SHARES
    inside = tissue[tuple(lines.T)].T
    load = (changes**2 * inside).mean(axis=2) * (slices.weights > 0) / (inside.mean() + 1e-9)
    by_size = trust(np.sqrt(np.sort(load, axis=None)[-len(inside) // 4 :].mean()), _CHANGE_FLOOR)
    if not by_size:
        return None
    steady = slices.weights.sum(axis=1) > 0
    later = 1 + spread_out(np.sqrt((load[1:] + load[:-1]).mean(axis=1)) * (steady[1:] & steady[:-1]), _PAIRS)
    steps = _GainSteps.measure(slices, pulses, predict, lines, later, level) if len(later) else None
    if steps is None or steps.held_out.all() or not steps.held_out.any():
        return None

    start = _best_start(steps, before.parameters if before else prior, prior)
    parameters, predicted, covariance = _most_probable(steps, start, prior)
    focus = steps.held_out * predicted**2
    explained = float(1 - focus @ np.square(steps.values - predicted) / (focus @ steps.values**2 + 1e-30))
    certainty = float(1 - covariance[0, 0] / _PRIOR_SD[0] ** 2)
    found = ProfileFit(parameters, certainty, explained, float(by_size * trust(explained, _EXPLAINED_FLOOR)))
    return found if found.trust else None


def _variance(squared_errors: np.ndarray, squared_model: np.ndarray) -> np.ndarray:
    """Of each sample. A large change is predicted less exactly."""
    return np.median(squared_errors) / 0.45 + 0.2**2 * squared_model + 1e-8


def _shares(parameters: np.ndarray) -> np.ndarray:
    return parameters[_SIZE] * np.array([1 - parameters[_CSF], parameters[_CSF]])


def _lines_through(tissue: np.ndarray) -> np.ndarray:
    """(n, 2), spread over the head, and the more likely the more slices they cross in it."""
    crossed = ndimage.minimum_filter(tissue.sum(axis=2), 3)
    return np.column_stack(np.unravel_index(spread_out(crossed.ravel() + 1e-9, _LINES), crossed.shape))


@dataclass(frozen=True, eq=False)
class _GainSteps:
    """How the slices' gains around the lines change from one volume to the next, which brain activity does slowly."""

    pulses: Pulses
    lines: np.ndarray
    values: np.ndarray  # (samples,)
    at: tuple[np.ndarray, np.ndarray, np.ndarray]  # each sample's later volume, slice and line

    @classmethod
    def measure(
        cls,
        slices: PlacedSlices,
        pulses: Pulses,
        predict: Predictor,
        lines: np.ndarray,
        later: np.ndarray,
        level: float,
    ) -> "_GainSteps":
        series = slices.series
        radius, last = (
            min(int(pulses.line_spacing(series) / 2), 2),
            [size - 1 for size in series.data.shape[:2]],
        )
        around = np.indices((2 * radius + 1,) * 2, np.int32).reshape(2, -1).T[:, None] - radius

        def of_volume(volume: int) -> tuple[np.ndarray, np.ndarray]:
            places = np.c_[lines, np.ones(len(lines))] @ crossings(slices.voxel_from_pixel[volume])[:, :2].mT
            i, j = (
                np.clip(np.rint(places[:, None, :, n]).astype(np.int32) + around[..., n], 0, last[n])
                for n in range(2)
            )
            pixels, data = j * len(series.data) + i, series.data.T[volume]  # (slices, around, lines)
            predicted = predict(volume, slices.voxel_from_pixel[volume], pixels=pixels)
            steady = predicted.signal / predicted.spin_factor
            seen = data.take(pixels + data[0].size * np.arange(len(data))[:, None, None])
            gain = (steady * seen).sum(axis=1) / (np.square(steady).sum(axis=1) + 1e-30)
            return gain, (steady.min(axis=1) > 0.4 * level) & series.usable[volume, :, None]

        volumes = np.union1d(later - 1, later)
        gains, valid = map(np.array, zip(*in_threads(of_volume, volumes.tolist()), strict=True))
        now = np.searchsorted(volumes, later)
        pair, k, line = np.nonzero(valid[now] & valid[now - 1])
        return cls(pulses, lines, (gains[now] - gains[now - 1])[pair, k, line], (later[pair], k, line))

    @property
    def held_out(self) -> np.ndarray:
        return self.at[2] % _HELD_OUT == 0

    def predicted(self, parameters: np.ndarray) -> np.ndarray:
        """(2, samples), for tissue and for CSF."""
        changes, (volume, k, line) = (
            self.pulses.follow(SliceProfile.of(parameters[_PROFILE]), self.lines),
            self.at,
        )
        return (changes[volume, k, line, :, CHANGE] - changes[volume - 1, k, line, :, CHANGE]).T.astype(float)

    def precision(self, model: np.ndarray) -> np.ndarray:
        """Cauchy weights."""
        squares = (self.values - model) ** 2
        weights = ~self.held_out / (_variance(squares, model**2) + squares / 4)
        # Errors are shared by many samples, so only so many of those that carry the effect count.
        signal = weights * model**2
        return weights * min(1, _INDEPENDENT_SAMPLES * signal.sum() / (np.sqrt(signal).sum() ** 2 + 1e-30))


def _best_start(steps: _GainSteps, estimate: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Slices with a gap and slices that overlap can both fit passably, and Gauss-Newton stays with either.

    Each start may scale its prediction, as fitting the flip and T1 would.
    """
    starts = [estimate, *(np.r_[np.log(width), prior[1:]] for width in _STARTING_WIDTHS)]
    models = in_threads(lambda start: _shares(start) @ steps.predicted(start), starts)
    precision = np.minimum.reduce([steps.precision(model) for model in models])

    def cost(start: np.ndarray, model: np.ndarray) -> float:
        scale = precision @ (model * steps.values) / (precision @ model**2 + 1e-30)
        misfit = precision @ np.square(steps.values - np.clip(scale, 0.5, 2) * model)
        return float(misfit + np.square((start - prior) / _PRIOR_SD).sum())

    return starts[np.argmin(list(map(cost, starts, models)))]


def _most_probable(
    steps: _GainSteps, estimate: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters, their prediction and their covariance."""
    tissues, precision = steps.predicted(estimate), _PRIOR_SD**-2.0
    slopes, taken_at = np.zeros((4, *tissues.shape)), np.full(4, np.inf)
    for _ in range(_MOST_ITERATIONS):
        if np.abs(estimate[_PROFILE] - taken_at).max() > _STILL_LINEAR:
            # Toward the prior, so that the step stays within the profile's bounds.
            sizes, taken_at = np.copysign(_STEP, prior - estimate - 1e-9), estimate[_PROFILE]
            tried = in_threads(steps.predicted, estimate + np.diag(sizes)[_PROFILE])
            slopes = (np.array(tried) - tissues) / sizes[_PROFILE, None, None]
        shares = _shares(estimate)
        model, jacobian = shares @ tissues, np.zeros((6, len(steps.values)))
        jacobian[_PROFILE] = shares @ slopes
        jacobian[_SIZE:] = model / estimate[_SIZE], estimate[_SIZE] * (tissues[1] - tissues[0])
        weighted = jacobian * steps.precision(model)
        covariance = np.linalg.inv(weighted @ jacobian.T + np.diag(precision))
        change = covariance @ (weighted @ (steps.values - model) + (prior - estimate) * precision)
        moved = estimate + change / max(1, np.abs(change).max() / _LARGEST_CHANGE)
        moved = np.r_[
            SliceProfile.of(moved[_PROFILE]).logarithms, np.clip(moved[_SIZE:], [0.05, -0.3], [3, 1])
        ]
        converged, estimate = np.abs(moved - estimate).max() < _CONVERGED, moved
        tissues = steps.predicted(estimate)
        if converged:
            break
    return estimate, _shares(estimate) @ tissues, covariance
