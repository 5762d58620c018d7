"""What is still wrong after correction: how much in each volume, which volumes are unfit, and what to regress out.

The artefact has a part that follows the ``Causes``, and a part that comes and goes with each movement. Both are told
from the brain's own signal in space: that keeps to a few patterns, which the calm volumes show, and only what lies
outside those patterns counts.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.confounds.causes import Causes
from hmt_bids.confounds.cells import Cells
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.core.images import Series
from hmt_bids.model.slices import spread_out
from hmt_bids.numerics.linalg import orthonormal_basis, residuals, with_constant
from hmt_bids.pipeline.fit import Fitted

_LEAST_VOLUMES = 6
_MOVED_MM, _LEAST_CALM_SHARE = 0.5, 0.15
_MOST_PATTERNS, _PATTERN_VOLUMES, _BLOCKS = 12, 160, 8
_LEAST_CAUSE = 0.25  # of a cell's variance: a cause whose usual artefact has less is not fitted

#: A volume's change since the one before, over a calm volume's. Unfit beyond the first if its head moved by
#: ``_MOVED_MM``, beyond the second for any lesser reason to doubt it, and beyond the third if it stands out alone.
_MARGINAL, _SEVERE, _GROSS = 1.2, 1.8, 2.5
#: Where many volumes are marginal, losing them all would cost more than their artefact does.
_MOST_MARGINAL_SHARE = 0.06
#: Borrowing from the volumes around hides about this share of a volume's squared change.
_HIDDEN_BY_BORROWING, _MOST_BORROWED = 0.5, 0.6

#: A regressor takes with it the brain's signal of a few seconds. Its artefact's share of the run must be worth
#: this many.
_WORTH_S = 2.0
_VOLUMES_PER_COMPONENT, _MOST_COMPONENTS = 10, 12


@dataclass(frozen=True, eq=False)
class Artifact:
    """Rows are all volumes, and 0 in dummy scans."""

    percent: np.ndarray  # of the signal, as a root mean square over the brain
    unrepaired: np.ndarray
    components: np.ndarray  # (volumes, n): the time courses that are worth regressing out, at unit variance
    calm_fraction: float = 0.0  # of the volumes. Those are the yardstick, or else the calmest that there are.


def find_artifact(fitted: Fitted, corrected: Series) -> Artifact:
    first, count = fitted.dummy_scans, fitted.acquisition.n_volumes
    if count - first < _LEAST_VOLUMES:
        return Artifact(np.full(count, np.nan), np.zeros(count, bool), np.zeros((count, 0)))
    found = assess(
        Cells.of(corrected.data[..., first:], fitted.mask),
        Causes.of(fitted, corrected.usable),
        cosine_basis(fitted.acquisition, first),
        fitted.acquisition.repetition_time_s,
    )
    percent, unrepaired = (np.pad(each, (first, 0)) for each in (found.percent, found.unrepaired))
    return Artifact(percent, unrepaired, np.pad(found.components, ((first, 0), (0, 0))), found.calm_fraction)


def assess(cells: Cells, causes: Causes, drift: np.ndarray, repetition_time_s: float) -> Artifact:
    """Of the steady volumes alone. ``drift`` is (volumes, n)."""
    calm_mm = max(_MOVED_MM, np.quantile(causes.recent_mm, _LEAST_CALM_SHARE), np.sort(causes.recent_mm)[3])
    calm = causes.recent_mm <= calm_mm
    drift = with_constant(drift)
    fit = _Fit.of(cells, causes, drift, np.ones(len(drift), bool))

    squares = np.square(_outside_patterns(fit.rest, calm)).mean(axis=1) / fit.freedom
    usual = np.median(squares[calm])
    tolerated = np.where(_doubted(causes), 0, 3 * 1.48 * np.median(np.abs(squares[calm] - usual)))
    passing = np.maximum(squares - usual - tolerated, 0) + _HIDDEN_BY_BORROWING * causes.borrowed * usual
    percent = np.sqrt(fit.explained_squares(usual) + passing)

    components = fit.components(cells, repetition_time_s)
    unrepaired = _unrepaired(cells, causes, calm, drift, components)
    if np.count_nonzero(~unrepaired) < _VOLUMES_PER_COMPONENT + drift.shape[1]:
        components = components[:, :0]
    elif unrepaired.any():
        components = _Fit.of(cells, causes, drift, ~unrepaired).components(cells, repetition_time_s)
    return Artifact(percent, unrepaired, components, float(np.mean(causes.recent_mm <= _MOVED_MM)))


def _doubted(causes: Causes) -> np.ndarray:
    return (causes.recent_mm > _MOVED_MM) | causes.has_outliers


def _unrepaired(
    cells: Cells, causes: Causes, calm: np.ndarray, drift: np.ndarray, components: np.ndarray
) -> np.ndarray:
    """By each volume's step from the one before, which the first takes from the second."""
    # A step to a new posture is no fault of the volume that takes it, if a regressor removes it.
    steps = residuals(
        np.diff(cells.percent, axis=0), orthonormal_basis(np.diff(components, axis=0)).astype(np.float32)
    )
    squares = np.square(_outside_patterns(steps, calm[1:]) / _deviation(steps[calm[1:]])).mean(axis=1)
    squares = np.r_[squares[0], squares]
    ratio = np.sqrt(squares / (np.median(squares[calm]) + 1e-30) + _HIDDEN_BY_BORROWING * causes.borrowed)
    alone = np.minimum(ratio, np.r_[ratio[1:], np.inf]) > _GROSS
    alone[[0, -1]] &= (
        ratio[[2, -2]] < _GROSS
    )  # or else the one step that they have is their neighbour's fault

    # A volume is worth its signal, so what decides is its artefact in the parcels, in units of their variance.
    signals = residuals(cells.in_parcels(cells.percent), orthonormal_basis(np.hstack([drift, components])))
    coarse = cells.in_parcels(steps) / _deviation(signals[calm])
    jump = np.square(np.vstack([coarse[:1], coarse])).mean(axis=1)
    spike = np.pad(
        -(coarse[1:] * coarse[:-1]).mean(axis=1), 1
    )  # there and back, as the brain's signal does not go
    severe = (ratio > _SEVERE) & (jump - np.median(jump[calm]) > 1)
    severe |= spike > max(1, 2 * np.quantile(spike[calm], 0.95))
    unfit = (_doubted(causes) & severe) | alone | (causes.borrowed > _MOST_BORROWED)

    marginal = np.flatnonzero(
        _doubted(causes) & (causes.displacement_mm > _MOVED_MM) & (ratio > _MARGINAL) & ~unfit
    )
    unfit[marginal[np.argsort(-spike[marginal])][: int(_MOST_MARGINAL_SHARE * len(ratio))]] = True
    return unfit


@dataclass(frozen=True, eq=False)
class _Fit:
    """The cells regressed on the causes' main time courses, beside drift."""

    courses: np.ndarray  # (volumes, n), which are orthonormal once drift is removed
    trust: np.ndarray  # (n,): the share of each one's coefficients that its usual artefact accounts for
    maps: np.ndarray  # (n, cells): the coefficients, outside the brain's own patterns
    rest: np.ndarray  # (fitted volumes, cells): the residuals
    freedom: np.ndarray  # (fitted volumes,): the share of its noise that each keeps in the residual

    @classmethod
    def of(cls, cells: Cells, causes: Causes, drift: np.ndarray, rows: np.ndarray) -> "_Fit":
        slow = orthonormal_basis(drift[rows]).astype(np.float32)
        signals = residuals(cells.percent[rows], slow)
        noise = np.median(signals.var(axis=0)) + 1e-12
        basis, sizes, mixing = np.linalg.svd(residuals(causes.courses[rows], slow), full_matrices=False)
        count = min(np.count_nonzero(sizes**2 > _LEAST_CAUSE * noise), len(signals) // 4)
        basis, sizes = basis[:, :count].astype(np.float32), sizes[:count]
        maps = basis.T @ signals
        signals -= basis @ maps
        maps = _without_patterns(maps, signals)
        freedom = np.maximum(1 - np.square(np.hstack([slow, basis])).sum(axis=1), 0.05)
        courses = causes.courses @ (mixing[:count].T / sizes)
        return cls(courses, sizes**2 / (sizes**2 + noise), maps, signals, freedom)

    def explained_squares(self, noise: float) -> np.ndarray:
        """(volumes,): the mean square of the fitted artefact, less what ``noise`` of that variance adds to it."""
        products = self.maps.astype(float) @ self.maps.T / self.maps.shape[1] - noise * np.eye(len(self.maps))
        variances, directions = np.linalg.eigh(products)
        return np.square(self.courses * self.trust @ directions) @ np.maximum(variances, 0)

    def components(self, cells: Cells, repetition_time_s: float) -> np.ndarray:
        """The fitted artefact's principal time courses, as far as they hold enough of the parcels' variance."""
        if not len(self.maps):
            return self.courses
        artifact = cells.in_parcels(self.maps) * np.sqrt(self.trust)[:, None]
        rest = np.square(cells.in_parcels(self.rest)).sum(axis=0) / self.freedom.mean()
        artifact /= np.sqrt((rest + np.square(artifact).sum(axis=0) + 1e-30) * len(rest))
        directions, sizes, _ = np.linalg.svd(artifact, full_matrices=False)
        worthwhile = np.count_nonzero(sizes**2 > _WORTH_S / (len(self.rest) * repetition_time_s))
        room = min(int(self.freedom.sum() + len(self.maps)) // _VOLUMES_PER_COMPONENT, _MOST_COMPONENTS)
        courses = self.courses @ directions[:, : min(worthwhile, room)]
        # The sign of a component is arbitrary; fixing it makes tables comparable between machines.
        return courses / courses.std(axis=0) * np.sign((courses**3).sum(axis=0) + 1e-30)


def _outside_patterns(values: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """(volumes, cells). The patterns are the other half's, or a calm volume's own artefact would be among them."""
    half, outside = np.arange(len(calm)) * _BLOCKS // len(calm) % 2, np.empty_like(values)
    for own in (half == 0, half == 1):
        outside[own] = _without_patterns(values[own], values[calm & ~own], _deviation(values[calm]))
    return outside


def _without_patterns(
    values: np.ndarray, examples: np.ndarray, deviation: np.ndarray | None = None
) -> np.ndarray:
    """Values (n, cells), less their part in the main patterns of the examples (volumes, cells)."""
    deviation = _deviation(examples) if deviation is None else deviation
    rows = examples[spread_out(np.ones(len(examples)), _PATTERN_VOLUMES)] / deviation
    if len(rows):  # a damaged volume would be a pattern of its own
        sizes = np.linalg.norm(rows, axis=1)
        rows = rows[sizes <= _GROSS * np.median(sizes)]
    variances, courses = np.linalg.eigh((rows @ rows.T).astype(float))
    main = np.argsort(-variances)[: min(_MOST_PATTERNS, min(rows.shape) // 4)]
    patterns = (courses[:, main] / np.sqrt(np.abs(variances[main]) + 1e-12)).T.astype(np.float32) @ rows
    return values - values @ (patterns / deviation).T @ (patterns * deviation)


def _deviation(values: np.ndarray) -> np.ndarray:
    """(cells,), and no less than the median, so that neither wild nor flat cells lead."""
    deviation = np.sqrt(np.square(values).mean(axis=0)) + 1e-6
    return np.maximum(deviation, np.median(deviation))
