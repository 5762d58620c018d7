"""Fit the head's pose, the field, the contrast and the coil's gain together, by Gauss-Newton from coarse to fine.

At each point of the head, the reference at its displaced place times the Jacobian should equal the sum of the T1w's
classes times the gain and the dropout. The steps follow the slopes of that prediction and not of the reference: the
field could otherwise gain by shrinking the veins and nuclei that the T1w does not predict.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hmt_bids.core.geometry import matrix_from_pose, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.fieldmaps.from_t1w.head import SPACING_MM, Head
from hmt_bids.fieldmaps.from_t1w.prior import FieldPrior, gain_terms
from hmt_bids.numerics.splines import spline_at, volume_coefficients
from hmt_bids.registration.volumes import bias_field, foreground, in_view, sample, smoothed

_LEVELS = ((8.0, 4), (4.0, 3), (0.0, 4))  # smoothing (FWHM) in millimetres, and iterations
_FWHM_PER_VOXEL = 0.75
_DEPHASING_S = (
    0.03 * np.pi / np.sqrt(6)
)  # a usual echo time: the signal falls as 1 / (1 + (this × Hz per slice)²)
_GAIN_SD = 0.3
_ALIKE_MM = 7.5  # what the T1w does not predict is alike over this distance, so points count for less
_TAIL = 4.0  # degrees of freedom of the residuals' Student distribution
_DARK = 3.0  # how much sooner a dark residual is an outlier: blood, iron and air all darken
#: Each depth has its own variance, which is inflated near the surface, where the T1w cannot tell fluid from bone.
_DEPTHS_MM, _INFLATION = (0.5, 3.0, 6.0, 12.0), np.array([10, 10, 3, 1, 1])
_BRIGHTNESS = (
    0.3  # the weight of what the Jacobian and the dropout say of the field, against the shifted detail
)


@dataclass(frozen=True)
class Direction:
    """How a field moves the image."""

    axis: int
    mm_per_hz: float


@dataclass(frozen=True, eq=False)
class Estimate:
    direction: Direction | None  # None is a rigid fit
    boldref_from_t1w: np.ndarray
    weights: np.ndarray  # of the field's modes
    gains: np.ndarray
    contrast: np.ndarray  # of the classes


@dataclass(frozen=True, eq=False)
class _Terms:
    """At some of the head's points. The last three are (n, modes)."""

    rows: np.ndarray
    gain: np.ndarray
    toward: np.ndarray  # (3,), in the boldref's world
    shift_mm: np.ndarray
    stretch: np.ndarray
    dephasing: np.ndarray


class Fitter:
    def __init__(self, head: Head, reference: Volume, boldref_from_t1w: np.ndarray) -> None:
        self.head, self.prior = head, FieldPrior.of(head, bore=boldref_from_t1w[2, :3])
        self._start, self._affine, self._gain_terms = boldref_from_t1w, reference.affine, gain_terms(head)
        self.in_view = in_view(reference, transform(boldref_from_t1w, head.points))
        flat = Volume(
            reference.data / bias_field(reference, foreground(reference.data), 60.0), reference.affine
        )
        own_mm = _FWHM_PER_VOXEL * np.sqrt(np.mean(voxel_sizes(reference.affine) ** 2))
        self._images = [volume_coefficients(smoothed(flat, fwhm).data) for fwhm, _ in _LEVELS]
        self._shares = [head.shares(np.hypot(fwhm, own_mm)) for fwhm, _ in _LEVELS]
        self.t1w_values = sample(smoothed(head.t1w, own_mm), head.points)

    def fit(self, used: np.ndarray, direction: Direction | None) -> Estimate:
        """To those of the head's points."""
        terms = self._terms(np.flatnonzero(used & self.in_view & self.head.sound), direction)
        weights, gains = self.prior.usual[: terms.shift_mm.shape[1]], np.zeros(terms.gain.shape[1])
        values = self._read(0, transform(self._start, self.head.points[terms.rows]))
        contrast = np.linalg.lstsq(self._shares[0][0, terms.rows], values, rcond=1e-3)[0]
        found = Estimate(direction, self._start, weights, gains, contrast)
        for level, (_, iterations) in enumerate(_LEVELS):
            for _ in range(iterations):
                found = self._step(found, terms, level)
        return found

    def corrected(self, found: Estimate, rows: np.ndarray) -> np.ndarray:
        """The reference at these of the head's points, read where the field has put them."""
        return self._read(-1, self._moved(found, self._terms(rows, found.direction)))

    def _terms(self, rows: np.ndarray, direction: Direction | None) -> _Terms:
        if direction is None:
            return _Terms(rows, self._gain_terms[rows], np.zeros(3), *np.zeros((3, len(rows), 0), np.float32))
        toward = self._affine[:3, direction.axis] / voxel_sizes(self._affine)[direction.axis]
        steps = (
            np.array([toward * direction.mm_per_hz, self._affine[:3, 2] * _DEPHASING_S]) @ self._start[:3, :3]
        )
        stretch, dephasing = np.tensordot(steps.astype(np.float32), self.prior.slopes[:, rows], 1)
        shift_mm = np.float32(direction.mm_per_hz) * self.prior.hz[rows]
        return _Terms(rows, self._gain_terms[rows], toward, shift_mm, stretch, dephasing)

    def _moved(self, found: Estimate, terms: _Terms) -> np.ndarray:
        shift_mm = terms.shift_mm @ found.weights.astype(np.float32)
        return transform(found.boldref_from_t1w, self.head.points[terms.rows]) + np.outer(
            shift_mm, terms.toward
        )

    def _read(self, level: int, points: np.ndarray) -> np.ndarray:
        return spline_at(self._images[level], transform(np.linalg.inv(self._affine), points))

    def _step(self, found: Estimate, terms: _Terms, level: int) -> Estimate:
        weights, gains, contrast = (
            each.astype(np.float32) for each in (found.weights, found.gains, found.contrast)
        )
        moved, phase = self._moved(found, terms), terms.dephasing @ weights
        shares = self._shares[level][:, terms.rows] * (np.exp(terms.gain @ gains) / (1 + phase**2))[:, None]
        predicted, slopes = shares[0] @ contrast, (shares[1:] @ contrast).T @ found.boldref_from_t1w[:3, :3].T
        residuals = self._read(level, moved) * np.maximum(1 + terms.stretch @ weights, 0.1) - predicted

        by_brightness = terms.stretch + terms.dephasing * (2 * phase / (1 + phase**2))[:, None]
        by_field = terms.shift_mm * (slopes @ terms.toward).astype(np.float32)[:, None]
        by_field += by_brightness * (_BRIGHTNESS * predicted)[:, None]
        centre = moved.mean(axis=0)
        by_pose = np.hstack([slopes, np.cross(moved - centre, slopes)])
        parts = [by_pose, by_field, -terms.gain * predicted[:, None], -shares[0]]
        root = np.sqrt(self._precisions(residuals, terms.rows, level), dtype=np.float32)
        design = np.hstack(parts, dtype=np.float32) * root[:, None]

        sizes = [part.shape[1] for part in parts]
        now, usual = np.concatenate([np.zeros(6), weights, gains, contrast]), np.zeros(sum(sizes))
        usual[6 : 6 + len(weights)] = self.prior.usual[: len(weights)]
        precision = np.repeat([1e-3, 1, _GAIN_SD**-2, 0.1], sizes)
        normal, pull = (
            design.T @ design + np.diag(precision),
            design.T @ (root * residuals) + precision * (now - usual),
        )
        pose, *rest = np.split(now - linalg.lu_solve(linalg.lu_factor(normal), pull), np.cumsum(sizes)[:-1])
        return Estimate(found.direction, matrix_from_pose(pose, centre) @ found.boldref_from_t1w, *rest)

    def _precisions(self, residuals: np.ndarray, rows: np.ndarray, level: int) -> np.ndarray:
        layers, variance = np.digitize(self.head.depth_mm[rows], _DEPTHS_MM), np.empty(len(rows))
        for layer in np.unique(layers):
            spread = 1.48 * np.median(np.abs(residuals[layers == layer]))
            variance[layers == layer] = _INFLATION[layer] * (spread**2 + 1e-6)
        worth = (SPACING_MM / np.hypot(_ALIKE_MM, _LEVELS[level][0])) ** 3
        return worth * (_TAIL + 1) / (_TAIL * variance + np.where(residuals < 0, _DARK, 1) * residuals**2)
