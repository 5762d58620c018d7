"""All poses together, forward and backward in time. It knows nothing of images.

The head's velocity is a random walk. Its steps, the *kicks*, have the covariance ``level · shape``: the shape says
in which directions the head moves in those seconds, and the level how much at that moment. Poses are in
millimetres and degrees.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from hmt_bids.tracking import banded


@dataclass(frozen=True, eq=False)
class Measurements:
    """Each excitation's log-likelihood is ``slope·d - d·curvature·d / 2``, where ``d = pose - at``."""

    times: np.ndarray  # (n,)
    at: np.ndarray  # (n, 6)
    slope: np.ndarray  # (n, 6)
    curvature: np.ndarray  # (n, 6, 6)


@dataclass(frozen=True, eq=False)
class Smoothness:
    level: np.ndarray  # (n - 2,), in (mm/s)² per second
    shape: np.ndarray  # (stretches, 6, 6), with a mean eigenvalue of 1
    stretch: np.ndarray  # (n - 2,): which shape each kick has
    credit: np.ndarray  # (n,): what each measurement's information is multiplied by


def apply_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nab,nb->na", matrices, vectors)


class Posterior:
    """The Gaussian over all poses, as one banded system. ``poses`` is its mean."""

    def __init__(self, measurements: Measurements, smoothness: Smoothness) -> None:
        self.measurements, self.smoothness = measurements, smoothness
        gaps = np.diff(measurements.times)
        stencil = np.column_stack([1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]])
        #: (n - 2, 3): the weights that make a kick of three poses
        self.stencil = stencil / np.sqrt((gaps[:-1] + gaps[1:]) / 2)[:, None]
        #: (n - 2, 6, 6): the prior precision of each kick
        self.stiffness = np.linalg.inv(smoothness.shape)[smoothness.stretch] / smoothness.level[:, None, None]
        # Where slices say next to nothing and the prior is stiff, rounding would leave the system singular.
        firmness = np.pad(np.einsum("naa->n", self.stiffness) * self.stencil[:, 1] ** 2, 1, mode="edge")
        damping = (1e-6 + 1e-15 * firmness)[:, None, None] * np.eye(6)
        self.information = measurements.curvature * smoothness.credit[:, None, None] + damping
        self._bands = np.zeros((measurements.at.size + banded.BANDS, banded.BANDS))
        banded.factor(self.information, self.stencil, self.stiffness, self._bands)
        self._pull = measurements.slope * smoothness.credit[:, None] + apply_each(
            self.information, measurements.at
        )
        self.poses = self._solve(self._pull)

    def shifted(self, offset: np.ndarray) -> "Posterior":
        """With every measurement moved by ``offset``. The factorisation is kept."""
        moved, pull = copy(self), apply_each(self.information, offset)
        moved.measurements = replace(self.measurements, at=self.measurements.at + offset)
        moved._pull, moved.poses = self._pull + pull, self.poses + self._solve(pull)
        return moved

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each pose (n, 6, 6), and of each kick (n - 2, 6, 6)."""
        poses, kicks = np.empty((len(self.poses), 6, 6)), np.empty((len(self.stencil), 6, 6))
        banded.covariances(self._bands, self.stencil, poses, kicks)
        return poses, kicks

    def kicks(self) -> np.ndarray:
        before, now, after = self.stencil.T[..., None]
        return before * self.poses[:-2] + now * self.poses[1:-1] + after * self.poses[2:]

    def unexplained(self) -> np.ndarray:
        """(n, 6): how hard each measurement still pulls at the solution."""
        return self._pull - apply_each(self.information, self.poses)

    def resistance(self, offset: np.ndarray) -> np.ndarray:
        """(n, 6): how much ``unexplained`` would grow if every measurement were moved by ``offset``."""
        pull = apply_each(self.information, offset)
        return pull - apply_each(self.information, self._solve(pull))

    def _solve(self, right: np.ndarray) -> np.ndarray:
        out = np.concatenate([right.ravel(), np.zeros(banded.BANDS)])
        banded.solve(self._bands, out)
        return out[: right.size].reshape(-1, 6)
