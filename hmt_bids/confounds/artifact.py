"""What is still wrong after correction: how much in each volume, which volumes are unfit, and what to regress out.

The artefact has a part that follows the ``Causes``, and a part that comes and goes with each movement. Both are told
from the brain's own signal in space: that keeps to a few patterns, which the calm volumes show, and only what lies
outside those patterns counts.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.confounds.causes import HIDDEN_BY_BORROWING, MOVED_MM, Causes
from hmt_bids.confounds.cells import Cells
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.confounds.unrepaired import find_unrepaired
from hmt_bids.core.images import Series
from hmt_bids.model.patterns import Patterns, outside_patterns
from hmt_bids.numerics.linalg import orthonormal_basis, residuals, with_constant
from hmt_bids.pipeline.fit import Fitted

_LEAST_VOLUMES = 6
#: The weaker patterns of a moving run are partly its artefact, whose maps would shrink with each one that is removed.
_VOLUMES_PER_PATTERN = 8
_LEAST_CAUSE = 0.25  # of a cell's variance: a cause whose usual artefact has less is not fitted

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
    calm_fraction: float = 0.0  # of the volumes: those that did not move, nor follow one that did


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
    calm, drift = causes.calm, with_constant(drift)
    fit = _Fit.of(cells, causes, drift, np.ones(len(drift), bool))

    squares = np.square(outside_patterns(fit.rest, calm)).mean(axis=1) / fit.freedom
    usual = np.median(squares[calm])
    tolerated = np.where(causes.doubted, 0, 3 * 1.48 * np.median(np.abs(squares[calm] - usual)))
    passing = np.maximum(squares - usual - tolerated, 0) + HIDDEN_BY_BORROWING * causes.borrowed * usual
    percent = np.sqrt(fit.explained_squares(usual) + passing)

    components = fit.components(cells, repetition_time_s)
    unrepaired = find_unrepaired(cells, causes, drift, components)
    if np.count_nonzero(~unrepaired) < _VOLUMES_PER_COMPONENT + drift.shape[1]:
        components = components[:, :0]
    elif unrepaired.any():
        components = _Fit.of(cells, causes, drift, ~unrepaired).components(cells, repetition_time_s)
    return Artifact(percent, unrepaired, components, float(np.mean(causes.recent_mm <= MOVED_MM)))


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
        maps = Patterns.of(signals, per_pattern=_VOLUMES_PER_PATTERN).removed_from(maps)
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
