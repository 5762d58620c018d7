"""All poses together, forward and backward in time.

The head's velocity is a random walk. Its innovations have the covariance ``level · shape``: the shape says in which
directions the head moves in those seconds, and the level how much at that moment.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from hmt_bids.numerics.linalg import apply_each
from hmt_bids.tracking.smoothing import banded


@dataclass(frozen=True, eq=False)
class Measurements:
    """Each excitation's log-likelihood is ``gradient·d - d·information·d / 2``, where ``d = mm_deg - at_mm_deg``."""

    times: np.ndarray  # (n,)
    at_mm_deg: np.ndarray  # (n, 6)
    gradient: np.ndarray  # (n, 6)
    information: np.ndarray  # (n, 6, 6)


@dataclass(frozen=True, eq=False)
class Prior:
    level: np.ndarray  # (n - 2,), in (mm/s)² per second
    shape: np.ndarray  # (windows, 6, 6), with a mean eigenvalue of 1
    window: np.ndarray  # (n - 2,): which shape each innovation has
    weight: np.ndarray  # (n,): what each measurement's information is multiplied by


class Posterior:
    """The Gaussian over all poses, as one banded system. ``mm_deg`` is its mean."""

    def __init__(self, measurements: Measurements, prior: Prior) -> None:
        self.measurements, self.prior = measurements, prior
        gaps = np.diff(measurements.times)
        stencil = np.column_stack([1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]])
        #: (n - 2, 3): the weights that make an innovation of three poses
        self.stencil = stencil / np.sqrt((gaps[:-1] + gaps[1:]) / 2)[:, None]
        #: (n - 2, 6, 6): the prior precision of each innovation
        self.precision = np.linalg.inv(prior.shape)[prior.window] / prior.level[:, None, None]
        # Where slices say next to nothing and the prior is stiff, rounding would leave the system singular.
        prior_precision = np.pad(
            np.einsum("naa->n", self.precision) * self.stencil[:, 1] ** 2, 1, mode="edge"
        )
        damping = (1e-6 + 1e-15 * prior_precision)[:, None, None] * np.eye(6)
        self.information = measurements.information * prior.weight[:, None, None] + damping
        self._bands = np.zeros((measurements.at_mm_deg.size + banded.BANDS, banded.BANDS))
        banded.factor(self.information, self.stencil, self.precision, self._bands)
        self._natural_mean = measurements.gradient * prior.weight[:, None] + apply_each(
            self.information, measurements.at_mm_deg
        )
        self.mm_deg = self._solve(self._natural_mean)

    def shifted(self, offset: np.ndarray) -> "Posterior":
        """With every measurement moved by ``offset``. The factorisation is kept."""
        moved, natural = copy(self), apply_each(self.information, offset)
        moved.measurements = replace(self.measurements, at_mm_deg=self.measurements.at_mm_deg + offset)
        moved._natural_mean, moved.mm_deg = self._natural_mean + natural, self.mm_deg + self._solve(natural)
        return moved

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each pose (n, 6, 6), and of each innovation (n - 2, 6, 6)."""
        poses, innovations = np.empty((len(self.mm_deg), 6, 6)), np.empty((len(self.stencil), 6, 6))
        banded.covariances(self._bands, self.stencil, poses, innovations)
        return poses, innovations

    def innovations(self) -> np.ndarray:
        before, now, after = self.stencil.T[..., None]
        return before * self.mm_deg[:-2] + now * self.mm_deg[1:-1] + after * self.mm_deg[2:]

    def residual_gradient(self) -> np.ndarray:
        """(n, 6): the gradient of each measurement's log-likelihood, at the mean."""
        return self._natural_mean - apply_each(self.information, self.mm_deg)

    def marginal_information(self, offset: np.ndarray) -> np.ndarray:
        """(n, 6): how much ``residual_gradient`` would grow if every measurement were moved by ``offset``."""
        natural = apply_each(self.information, offset)
        return natural - apply_each(self.information, self._solve(natural))

    def _solve(self, right: np.ndarray) -> np.ndarray:
        out = np.concatenate([right.ravel(), np.zeros(banded.BANDS)])
        banded.solve(self._bands, out)
        return out[: right.size].reshape(-1, 6)
