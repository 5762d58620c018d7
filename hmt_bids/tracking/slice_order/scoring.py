"""How well a list of slice times explains the slices' own poses.

Each slice is fitted alone. Its change of pose from one volume to the next is free of the reference's errors, and at the
right times those changes form one smooth curve. Two successive changes of all slices are a window, whose likelihood is
that of a Gaussian process. Each window and pose parameter has its own scale, so a jerk counts no more than a breath.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg

_MOST_VOLUMES = 240
_WITHIN_VOLUME_SD = 1.0  # mm and degrees
_SIGNAL_TO_NOISE = (0.3, 3.0, 30.0, 300.0)
_BREATH_S = 3.0  # how long breathing stays in step with itself
_TREMORS = ((0.0, 0.12), (1.1, 0.8), (2.2, 0.5))  # hertz, and seconds likewise
_LANCZOS_VOLUMES = 3
BREATHING_HZ = (0.2, 0.29, 0.4)
#: Shares of the noise that neighbouring slices have in common, and of the motion that varies across the slab.
_SHARED_NOISE, _LOCAL_MOTION = 0.3, 0.1
#: Log-likelihood ratios are compressed beyond the first. Their variance is at least the second times their size:
#: twice what it would be for an exact model.
_LARGE_VOTE, _DISPERSION = 20.0, 4.0
_BLIND = 1e4  # the relative noise of a slice that says nothing


@dataclass(frozen=True, eq=False)
class OrderScorer:
    changes: np.ndarray  # (volumes - 1, slices, 6)
    noise: np.ndarray  # (slices,) variances, 1 for a usual slice
    repetition_time_s: float

    @classmethod
    def of(
        cls, mm_deg: np.ndarray, gradient: np.ndarray, information: np.ndarray, repetition_time_s: float
    ) -> "OrderScorer":
        """From the normal equations of each steady slice (volumes, slices, ...), at the poses ``mm_deg``."""
        mm_deg, gradient, information = (each[:_MOST_VOLUMES] for each in (mm_deg, gradient, information))
        prior = np.eye(6) / _WITHIN_VOLUME_SD**2
        changes = np.diff(mm_deg + np.linalg.solve(information + prior, gradient[..., None])[..., 0], axis=0)
        changes -= np.median(changes, axis=0)
        usual = np.median(information, axis=0)
        covariance = np.linalg.inv(usual + prior)
        seen = np.einsum("kab,kba->ka", covariance, usual).clip(1e-6)
        noise = np.einsum("kab,kbc,kac->ka", covariance, usual, covariance).clip(1e-12) / seen**2
        noise = np.exp(np.log(noise / np.median(noise, axis=0)).mean(axis=1))
        noise = np.where(seen.mean(axis=1) > 0.05, noise, _BLIND)
        # The slices at the ends of the slab vary by more than their pixels' noise explains.
        sizes = np.log(changes**2 / (np.median(changes**2, axis=1, keepdims=True) + 1e-30) + 0.3).mean(axis=0)
        excess = np.exp(1.5 * (sizes - np.median(sizes, axis=0))).mean(axis=1) - 1
        return cls(changes, np.maximum(noise, 1 + 3 * excess).clip(0.2, _BLIND), repetition_time_s)

    def within_volumes(self, places: np.ndarray) -> np.ndarray:
        """A quick score for each order (orders, slices), which knows neither its direction nor any silent gap."""
        times = places / places.max(axis=1, keepdims=True)
        covariances = np.diag(self.noise) + 3 * (1 - np.abs(times[:, :, None] - times[:, None, :])) + 1e3
        scores = np.empty(len(places))
        for index, root in enumerate(np.linalg.cholesky(covariances)):
            white = linalg.solve_triangular(root, self._scatter_root, lower=True, check_finite=False)
            scores[index] = -len(root) / 2 * np.log(np.square(white).sum()) - np.log(np.diag(root)).sum()
        return scores

    def log_likelihoods(
        self, offsets_s: np.ndarray, breathing_hz: tuple[float, ...] = BREATHING_HZ, retimed: bool = False
    ) -> np.ndarray:
        """(windows,). Each pose parameter learns its own mixture of the kinds and sizes of motion.

        ``retimed`` supposes that slice-time correction was already done for these times.
        """
        shots_s, shot = np.unique(offsets_s, return_inverse=True)
        covariances = _motion_covariances(shots_s, self.repetition_time_s, breathing_hz, retimed)
        shot = np.r_[shot, shot + len(shots_s)]
        motions = covariances[:, shot][:, :, shot] * self._apart_from_time[1]
        return _mixed(
            np.concatenate([self._scores(motions, _SIGNAL_TO_NOISE), self._scores_of_activation])
        ).sum(axis=0)

    def _scores(self, covariances: np.ndarray, sizes: tuple[float, ...]) -> np.ndarray:
        """(covariances × sizes, 6, windows): log-likelihoods of the windows' directions."""
        scores = []
        for covariance, size in product(covariances, sizes):
            root = linalg.cholesky(
                self._apart_from_time[0] + size * covariance, lower=True, check_finite=False
            )
            white = linalg.lapack.dtrtri(root, lower=True)[0].astype(np.float32) @ self._windows
            squares = np.einsum("kw,kw->w", white, white) + 1e-30
            scores.append(-len(self.noise) * np.log(squares) - np.log(np.diag(root)).sum())
        return np.reshape(scores, (len(scores), 6, -1))

    @cached_property
    def _scores_of_activation(self) -> np.ndarray:
        """Slow signals leak into the poses of single slices, which must not pass for motion."""
        return self._scores(
            np.kron([[1, 0.5], [0.5, 1]], np.eye(len(self.noise)))[None], _SIGNAL_TO_NOISE[:3]
        )

    @cached_property
    def _windows(self) -> np.ndarray:
        """(2 × slices, 6 × windows)"""
        pairs = np.concatenate([self.changes[:-1], self.changes[1:]], axis=1).transpose(1, 2, 0)
        pairs = pairs.reshape(len(pairs), -1)
        return (pairs / (np.linalg.norm(pairs, axis=0) + 1e-30)).astype(np.float32)

    @cached_property
    def _scatter_root(self) -> np.ndarray:
        """(slices, slices)"""
        rows = self.changes.swapaxes(1, 2).reshape(-1, len(self.noise))
        rows = rows - np.average(rows, axis=1, weights=1 / self.noise, keepdims=True)
        rows /= np.sqrt(np.square(rows) @ (1 / self.noise) + 1e-30)[:, None]
        return np.linalg.cholesky(rows.T @ rows / len(rows) + 1e-9 * np.eye(len(self.noise)))

    @cached_property
    def _apart_from_time(self) -> tuple[np.ndarray, np.ndarray]:
        """A window's covariance from noise and from what moves whole volumes; and how alike two slices' motion is."""
        count = len(self.noise)
        apart = np.abs(np.arange(count)[:, None] - np.arange(count))
        noise = np.kron([[1, -0.5], [-0.5, 1]], np.diag(self.noise) + _SHARED_NOISE * np.exp(-apart / 2))
        locality = 1 - _LOCAL_MOTION * (1 - np.exp(-0.5 * (3 * apart / count) ** 2))
        return noise + np.kron(np.eye(2), np.ones((count, count))), np.tile(locality, (2, 2))


def margin(first: np.ndarray, second: np.ndarray) -> float:
    """By how many standard errors the windows favour the first of two ``log_likelihoods``.

    The windows that vote against the sum add to its error, so that it holds where the Gaussian process does not.
    """
    votes = _LARGE_VOTE * np.arcsinh((first - second) / _LARGE_VOTE)
    contrary = np.convolve(np.minimum(votes * np.sign(votes.sum()), 0), np.ones(2))
    return float(votes.sum() / np.sqrt(contrary @ contrary + _DISPERSION * np.abs(votes).sum() + 1e-6))


def _motion_covariances(
    shots_s: np.ndarray, repetition_time_s: float, breathing_hz: tuple[float, ...], retimed: bool
) -> np.ndarray:
    """(kinds, 2 × shots, 2 × shots): of a window's changes, for jerks, for tremor and for each rate of breathing."""
    reach = _LANCZOS_VOLUMES * retimed
    volumes = np.arange(-reach, reach + 3)
    times = (repetition_time_s * volumes[:, None] + shots_s).ravel()
    lags, index = np.unique(np.abs(times[:, None] - times).round(9), return_inverse=True)
    waves = [*((hertz, _BREATH_S) for hertz in breathing_hz), *_TREMORS]
    shapes = [
        np.exp(-0.5 * (lags / seconds) ** 2) * np.cos(2 * np.pi * hertz * lags) for hertz, seconds in waves
    ]
    kernels = np.array([-lags / repetition_time_s, *shapes])[:, index.reshape(len(times), -1)]
    # The weights that make the three volumes of a window out of those that were acquired.
    away = (volumes - np.arange(3)[:, None])[..., None] + retimed * (
        shots_s - shots_s.mean()
    ) / repetition_time_s
    weights = np.sinc(away) * np.sinc(away / _LANCZOS_VOLUMES) * (np.abs(away) < _LANCZOS_VOLUMES)
    steps = np.diff(weights / weights.sum(axis=1, keepdims=True), axis=0)
    changes = np.einsum("wvs,st->wsvt", steps, np.eye(len(shots_s))).reshape(2 * len(shots_s), -1)
    return changes @ kernels @ changes.T / 2


def _mixed(scores: np.ndarray) -> np.ndarray:
    """Log-likelihoods (6, windows) of the best mixture of (kinds, 6, windows), by a few steps of EM."""
    best = scores.max(axis=0)
    likelihoods, shares = np.exp(scores - best), np.full((*scores.shape[:2], 1), 1 / len(scores))
    for _ in range(4):
        joint = likelihoods * shares
        shares = (joint / joint.sum(axis=0)).mean(axis=2, keepdims=True) + 1e-3
        shares /= shares.sum(axis=0)
    return best + np.log((likelihoods * shares).sum(axis=0))
