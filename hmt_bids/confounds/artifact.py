"""What is still wrong after correction: how much in each volume, which volumes are unfit, and what to regress out.

The artefact has a part that follows the ``Causes``, and a part that comes and goes with each movement. Both are told
from the brain's own signal in space: that keeps to a few patterns, which the quiet volumes show, and only what lies
outside those patterns counts.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.confounds.causes import Causes
from hmt_bids.confounds.cells import Cells
from hmt_bids.confounds.drift import cosine_basis
from hmt_bids.confounds.unrepaired import volume_weights
from hmt_bids.core.images import Series
from hmt_bids.model.patterns import Patterns, outside_patterns
from hmt_bids.numerics.linalg import orthonormal_basis, residuals, with_constant
from hmt_bids.pipeline.fit import Fitted
from hmt_bids.reconstruction.slice_errors import quiet_steps

_LEAST_VOLUMES = 6
_CALM_MM = 0.5
#: The weaker patterns of a moving run are partly its artefact, whose maps would shrink with each one that is removed.
_VOLUMES_PER_PATTERN = 8
_LEAST_CAUSE = 0.25  # of a cell's variance: a cause whose usual artefact has less is not fitted
_FADES_BELOW = 5.0  # of a cell's variance too: below it a cause counts for ever less in the GLM
_ON_THE_RIM = 25.0  # times the usual variance of the artefact

#: A regressor takes with it the brain's signal of a second or so. Its artefact's share of the run must be worth
#: that, as the crowd benchmark bears out.
_WORTH_S = 1.0
_VOLUMES_PER_COMPONENT, _MOST_COMPONENTS = 10, 12


@dataclass(frozen=True, eq=False)
class Artifact:
    """What every statistic of a run follows from. Rows are the steady volumes."""

    percent: np.ndarray  # of the signal, as a root mean square over the brain
    weights: np.ndarray  # inverse variances: 1 for a quiet volume, and 0 for one that is not fit to use
    borrowed: np.ndarray  # the share of the signal that is not the volume's own
    courses: np.ndarray  # (volumes, n): the time courses that it may follow anywhere, at their likely sizes
    components: np.ndarray  # (volumes, n): those that are worth regressing out everywhere, at unit variance
    calm_fraction: float = 0.0  # of the volumes: those that did not move, nor follow one that did

    @classmethod
    def not_judged(cls, volumes: int) -> "Artifact":
        nothing = np.zeros((volumes, 0))
        return cls(np.full(volumes, np.nan), np.ones(volumes), np.zeros(volumes), nothing, nothing)

    @property
    def unrepaired(self) -> np.ndarray:
        return self.weights == 0


def find_artifact(fitted: Fitted, corrected: Series) -> Artifact:
    first = fitted.dummy_scans
    if (count := fitted.acquisition.n_volumes - first) < _LEAST_VOLUMES:
        return Artifact.not_judged(count)
    return assess(
        Cells.of(corrected.data[..., first:], fitted.mask),
        Causes.of(fitted, corrected.usable),
        cosine_basis(fitted.acquisition, first),
        fitted.acquisition.repetition_time_s,
    )


def assess(cells: Cells, causes: Causes, drift: np.ndarray, repetition_time_s: float) -> Artifact:
    """``drift`` is (volumes, n)."""
    quiet = quiet_steps(np.diff(cells.percent, axis=0))
    if not quiet.any():  # nothing ever changes
        quiet = ~quiet
    drift = with_constant(drift)
    fit = _Fit.of(cells, causes, drift, np.ones(len(drift), bool))

    yardstick = np.r_[False, quiet]
    squares = np.square(outside_patterns(fit.rest, yardstick)).mean(axis=1) / fit.freedom
    usual = np.median(squares[yardstick])
    passing = causes.doubt * np.maximum(squares - usual, 0) + causes.borrowed * usual
    percent = np.sqrt(fit.explained_squares(usual) + passing)

    components = fit.components(cells, repetition_time_s)
    weights = volume_weights(cells, causes, quiet, drift, components, repetition_time_s)
    kept = weights > 0
    courses = _possible_courses(causes, drift, kept, fit.noise)
    if kept.sum() < _VOLUMES_PER_COMPONENT + drift.shape[1]:
        components = components[:, :0]
    elif not kept.all():
        components = _Fit.of(cells, causes, drift, kept).components(cells, repetition_time_s)
    calm_fraction = float(np.mean(causes.recent_mm <= _CALM_MM))
    return Artifact(percent, weights, causes.borrowed, courses, components, calm_fraction)


@dataclass(frozen=True, eq=False)
class _Fit:
    """The cells regressed on the causes' main time courses, beside drift."""

    courses: np.ndarray  # (volumes, n), which are orthonormal once drift is removed
    trust: np.ndarray  # (n,): the share of each one's coefficients that its usual artefact accounts for
    maps: np.ndarray  # (n, cells): the coefficients, outside the brain's own patterns
    rest: np.ndarray  # (fitted volumes, cells): the residuals
    freedom: np.ndarray  # (fitted volumes,): the share of its noise that each keeps in the residual
    noise: float  # the variance of a usual cell

    @classmethod
    def of(cls, cells: Cells, causes: Causes, drift: np.ndarray, rows: np.ndarray) -> "_Fit":
        slow = orthonormal_basis(drift[rows]).astype(np.float32)
        signals = residuals(cells.percent[rows], slow)
        noise = np.median(signals.var(axis=0)) + 1e-12
        courses, sizes = _main_courses(causes.courses, slow, rows, noise)
        basis = residuals(courses[rows], slow).astype(np.float32)
        maps = basis.T @ signals
        signals -= basis @ maps
        maps = Patterns.of(signals, per_pattern=_VOLUMES_PER_PATTERN).removed_from(maps)
        freedom = np.maximum(1 - np.square(np.hstack([slow, basis])).sum(axis=1), 0.05)
        return cls(courses, sizes**2 / (sizes**2 + noise), maps, signals, freedom, noise)

    def explained_squares(self, noise: float) -> np.ndarray:
        """(volumes,): the mean square of the fitted artefact, less what ``noise`` of that variance adds to it."""
        products = self.maps.astype(float) @ self.maps.T / self.maps.shape[1] - noise * np.eye(len(self.maps))
        variances, directions = np.linalg.eigh(products)
        return np.square(self.courses * self.trust @ directions) @ np.maximum(variances, 0)

    def components(self, cells: Cells, repetition_time_s: float) -> np.ndarray:
        """The fitted artefact's principal time courses, as far as they matter beside the parcels' own variance."""
        if not len(self.maps):
            return self.courses
        artifact = cells.in_parcels(self.maps) * np.sqrt(self.trust)[:, None]
        rest = np.square(cells.in_parcels(self.rest)).sum(axis=0) / self.freedom.mean()
        artifact /= np.sqrt((rest + 1e-30) * len(rest))
        directions, sizes, _ = np.linalg.svd(artifact, full_matrices=False)
        worthwhile = np.count_nonzero(sizes**2 > _WORTH_S / (len(self.rest) * repetition_time_s))
        room = min(int(self.freedom.sum() + len(self.maps)) // _VOLUMES_PER_COMPONENT, _MOST_COMPONENTS)
        courses = self.courses @ directions[:, : min(worthwhile, room)]
        return _signed(courses / courses.std(axis=0))


def _possible_courses(causes: Causes, drift: np.ndarray, kept: np.ndarray, noise: float) -> np.ndarray:
    """For a model that fits them only where the artefact is. A weak one fades out, as it could hardly mislead."""
    slow = orthonormal_basis(drift[kept])
    courses, sizes = _main_courses(causes.possible, slow, kept, noise)
    if not len(sizes):  # the head's main movement may still show on the brain's rim
        courses, sizes = (
            each[..., :1] for each in _main_courses(causes.possible, slow, kept, noise / _ON_THE_RIM)
        )
    return _signed(courses * sizes**2 / np.sqrt(sizes**2 + _FADES_BELOW * noise))


def _main_courses(
    causes: np.ndarray, slow: np.ndarray, rows: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The principal components (volumes, n) whose usual artefact could show in that noise, and their sizes.

    In the ``rows``, they are orthonormal beside the basis ``slow``.
    """
    centred = causes - causes.mean(axis=0)
    _, sizes, mixing = np.linalg.svd(residuals(centred[rows], slow), full_matrices=False)
    count = min(np.count_nonzero(sizes**2 > _LEAST_CAUSE * noise), len(slow) // 4)
    return centred @ (mixing[:count].T / sizes[:count]), sizes[:count]


def _signed(courses: np.ndarray) -> np.ndarray:
    """The sign of a component is arbitrary; fixing it makes tables comparable between machines."""
    return courses * np.sign((courses**3).sum(axis=0) + 1e-30)
