"""The field from two images that are distorted in opposite directions: the one that makes them alike.

Each image is read at its displaced points and multiplied by the Jacobian. Gauss-Newton runs from coarse to fine,
with a smoothness prior and a penalty against folding, and fits the head's movement between the two images on the
way. Inside, the phase-encoding axis is the last, and the unknown is the first image's displacement in millimetres.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from hmt_bids.core.acquisition import PhaseEncoding
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import grid_points, matrix_from_pose, transform, voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.fieldmaps.fieldmap import Fieldmap, laplacian
from hmt_bids.numerics.linalg import conjugate_gradients
from hmt_bids.numerics.splines import read_displaced, spline_at, volume_coefficients
from hmt_bids.registration.masks import eroded, tissue_level
from hmt_bids.registration.volumes import coarsened, resampled, smoothed

#: The spacing and the smoothing (FWHM) of each level, in millimetres. 0 is the image's own spacing.
_LEVELS = ((8.0, 20.0), (8.0, 10.0), (5.0, 7.0), (4.0, 4.0), (0.0, 0.0))
_ITERATIONS, _CG_ITERATIONS = 5, 12
_CONVERGED = 0.02  # the share of the cost that a step must gain, for another to follow
#: The prior's weights on the displacement's gradient and on its Laplacian, against residuals of unit variance.
_GRADIENT_WEIGHT, _BENDING_WEIGHT_MM2 = 1.0, 30.0
#: What no field can explain, as a share of the tissue's level: noise, or another sequence's contrast too.
_LEAST_RESIDUAL, _LEAST_RESIDUAL_ACROSS_CONTRASTS = 0.02, 0.15
_USUAL_MM_PER_HZ = 0.1  # for which those weights hold
_SURFACE_MM, _BENDING_IN_TISSUE = 7.0, 30.0  # below this depth, the Laplacian weighs so many times more
_TAIL = 50.0  # degrees of freedom of the residuals' Student distribution
_MOST_SQUEEZE, _FOLDING_WEIGHT = 0.9, 3000.0  # a squeeze of 1 folds the image
_CONTRAST_FWHM_MM = 30.0
_LEAST_CORRELATION = 0.7


@dataclass(frozen=True, eq=False)
class Encoded:
    """An image, and how it is distorted."""

    volume: Volume
    encoding: PhaseEncoding

    @property
    def mm_per_hz(self) -> np.ndarray:
        """(3,), in the world."""
        return self.volume.affine[:3, self.encoding.axis] * self.encoding.voxels_per_hz


def from_pair(first: Encoded, second: Encoded, same_contrast: bool = True) -> Fieldmap:
    """On the first image's grid, with the head where it was then."""
    if any(np.ptp(each.volume.data) == 0 for each in (first, second)):
        raise BadDataError("one of its images is constant")
    order = [*(axis for axis in range(3) if axis != first.encoding.axis), first.encoding.axis]
    affine = first.volume.affine[:, [*order, 3]]
    fixed = Volume(
        np.ascontiguousarray(first.volume.data.transpose(order))
        / np.float32(tissue_level(first.volume.data)),
        affine,
    )
    direction = affine[:3, 2] / voxel_sizes(affine)[2]
    ratio = float(second.mm_per_hz @ direction / (first.mm_per_hz @ direction))
    moving = _Moving(second.volume, fixed)

    shift = Volume(np.zeros((2, 2, 2), np.float32), affine)
    for spacing_mm, fwhm_mm in _LEVELS:
        for _ in range(2 if spacing_mm else 1):
            pair = [smoothed(coarsened(each, spacing_mm), fwhm_mm) for each in (fixed, moving.on_fixed())]
            level = _Level(pair[0].data, pair[1].data, ratio, voxel_sizes(pair[0].affine), same_contrast)
            start = resampled(shift, pair[0].data.shape, pair[0].affine, extend=True).data
            level.match_brightness(start)
            level.expect_smoothness(start, float(first.mm_per_hz @ direction))
            shift = Volume(level.fit(np.ascontiguousarray(start)), pair[0].affine)
            if spacing_mm:
                coarse = level, shift.data  # where noise counts for little
                moving.move(level.movement(shift), _middle(shift))
    corrected = level.corrected(shift.data)
    if not np.corrcoef(corrected[0].ravel(), corrected[1].ravel())[0, 1] > _LEAST_CORRELATION:
        raise BadDataError("no field makes its two images alike")
    hz, back = shift.data / np.float32(first.mm_per_hz @ direction), np.argsort(order)
    field, magnitude = (
        Volume(each.transpose(back), first.volume.affine) for each in (hz, (corrected[0] + corrected[1]) / 2)
    )
    return Fieldmap(field, magnitude, _Level.unexplained(*coarse))


def _middle(volume: Volume) -> np.ndarray:
    return transform(volume.affine, (np.array(volume.data.shape) - 1) / 2)


class _Moving:
    """The second image, and where its head lies."""

    def __init__(self, volume: Volume, fixed: Volume) -> None:
        self._fixed, self._voxel_from_fixed = fixed, np.linalg.inv(volume.affine)
        self._shape = volume.data.shape
        self._coefficients = volume_coefficients(volume.data / tissue_level(volume.data))

    def on_fixed(self) -> Volume:
        """Where it does not reach, it is the fixed image, and so asks for no displacement."""
        fixed, matrix = self._fixed, self._voxel_from_fixed @ self._fixed.affine
        voxels = grid_points(fixed.data.shape, matrix)
        reached = ((voxels > -1) & (voxels < self._shape)).all(axis=-1)
        return Volume(np.where(reached, spline_at(self._coefficients, voxels), fixed.data), fixed.affine)

    def move(self, pose: np.ndarray, centre: np.ndarray) -> None:
        self._voxel_from_fixed = self._voxel_from_fixed @ matrix_from_pose(pose, centre)


class _Level:
    def __init__(
        self, first: np.ndarray, second: np.ndarray, ratio: float, sizes_mm: np.ndarray, same_contrast: bool
    ) -> None:
        """``ratio`` is the second image's displacement over the first one's."""
        self._images, self._scales = [np.ascontiguousarray(first), np.ascontiguousarray(second)], (1.0, ratio)
        self._sizes, self._step = sizes_mm, float(sizes_mm[2])
        self._same_contrast = same_contrast
        self._gain: np.ndarray | float = 1.0
        self._head = ndimage.maximum_filter(first + second > 0.6, 3)

    def corrected(self, shift: np.ndarray) -> list[np.ndarray]:
        return [values * jacobian for values, _, jacobian in self._read(shift)]

    def unexplained(self, shift: np.ndarray) -> float:
        """The images' mismatch with this displacement, over that with its constant part alone."""
        before, after = (
            1 - np.corrcoef([image[self._head] for image in self.corrected(each)])[0, 1]
            for each in (np.full_like(shift, np.median(shift[self._head])), shift)
        )
        return float(after / max(before, 1e-9))

    def _read(self, shift: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each image's values, their derivative per millimetre, and the Jacobian."""
        stretch, read = self._derivative(shift), []
        for image, scale, gain in zip(self._images, self._scales, (1.0, self._gain), strict=True):
            values, derivative = read_displaced(image, shift * np.float32(scale / self._step))
            read.append((gain * values, gain * derivative / self._step, 1 + scale * stretch))
        return read

    def _derivative(self, values: np.ndarray) -> np.ndarray:
        """Central, and 0 at the ends, where its adjoint's argument must be too."""
        result = np.zeros_like(values)
        result[..., 1:-1] = (values[..., 2:] - values[..., :-2]) / (2 * self._step)
        return result

    def _derivative_adjoint(self, values: np.ndarray) -> np.ndarray:
        result, inner = np.zeros_like(values), values[..., 1:-1] / (2 * self._step)
        result[..., 2:] += inner
        result[..., :-2] -= inner
        return result

    def match_brightness(self, shift: np.ndarray) -> None:
        """Distortion conserves signal, so what differs in sum is gain."""
        first, second = self.corrected(shift)
        if not self._same_contrast:
            sigma = _CONTRAST_FWHM_MM / 2.355 / self._sizes
            first, second = (
                ndimage.gaussian_filter(each, sigma) + np.float32(0.02) for each in (first, second)
            )
            self._gain = first / second
        else:
            self._gain = float(self._images[0].sum() / self._images[1].sum())

    def expect_smoothness(self, shift: np.ndarray, mm_per_hz: float) -> None:
        """A short readout displaces less, so its prior is tighter. Within tissue a field obeys Laplace's equation."""
        tissue = eroded(np.add(*self.corrected(shift)) > 0.6, np.diag(self._sizes), _SURFACE_MM)
        tighter = max(_USUAL_MM_PER_HZ / abs(mm_per_hz), 1.0) ** 2
        self._tension = _GRADIENT_WEIGHT * tighter
        self._bending = (tighter * _BENDING_WEIGHT_MM2 * np.where(tissue, _BENDING_IN_TISSUE, 1)).astype(
            np.float32
        )

    def _prior(self, shift: np.ndarray) -> np.ndarray:
        once = laplacian(shift, self._sizes)
        return self._tension * once + laplacian(self._bending * once, self._sizes)

    def _folding(self, shift: np.ndarray) -> np.ndarray:
        """How far each step along the axis is beyond what leaves both images unfolded."""
        steps = np.diff(shift) / self._step
        return steps - np.clip(steps, -_MOST_SQUEEZE, _MOST_SQUEEZE / -self._scales[1])

    def _cost(self, shift: np.ndarray, precision: np.ndarray) -> float:
        first, second = self.corrected(shift)
        terms = (
            precision * (first - second) ** 2,
            shift * self._prior(shift),
            _FOLDING_WEIGHT * self._folding(shift) ** 2,
        )
        return float(sum(term.sum(dtype=float) for term in terms))

    def fit(self, shift: np.ndarray) -> np.ndarray:
        for _ in range(_ITERATIONS):
            step, precision = self._gauss_newton(shift)
            cost = self._cost(shift, precision)
            for size in (1.0, 0.4, 0.1):
                if (gained := cost - self._cost(shift + size * step, precision)) > 0:
                    shift = shift + size * step
                    break
            if gained < _CONVERGED * cost:
                break
        return self._unfolded(shift)

    def _gauss_newton(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (a, da, ja), (b, db, jb) = self._read(shift)
        residual, ratio = a * ja - b * jb, self._scales[1]
        least = _LEAST_RESIDUAL if self._same_contrast else _LEAST_RESIDUAL_ACROSS_CONTRASTS
        variance = float(np.mean(residual[self._head] ** 2)) + least**2
        precision = 1 / (variance + residual**2 / _TAIL)  # Student's, for vessels, fat and dropout
        by_shift, by_stretch = da * ja - ratio * db * jb, a - ratio * b
        by_stretch[..., [0, -1]] = 0
        folding = self._folding(shift)
        resisted = np.pad(
            (folding != 0) * np.float32(_FOLDING_WEIGHT / self._step**2), ((0, 0), (0, 0), (1, 1))
        )

        def adjoint(values: np.ndarray) -> np.ndarray:
            return by_shift * values + self._derivative_adjoint(by_stretch * values)

        def normal(step: np.ndarray) -> np.ndarray:
            change = by_shift * step + by_stretch * self._derivative(step)
            against = np.diff(resisted * np.diff(step, prepend=step[..., :1], append=step[..., -1:]))
            return adjoint(precision * change) + self._prior(step) - against

        gradient = adjoint(precision * residual) + self._prior(shift)
        gradient -= np.diff(np.pad(folding, ((0, 0), (0, 0), (1, 1)))) * np.float32(
            _FOLDING_WEIGHT / self._step
        )
        factor = self._line_factor(by_shift * np.sqrt(precision), by_stretch * np.sqrt(precision), resisted)

        def precondition(values: np.ndarray) -> np.ndarray:
            solved = linalg.cho_solve_banded((factor, True), values.ravel(), check_finite=False)
            return solved.astype(np.float32).reshape(values.shape)

        # Coarse levels are cheap, and set the large scales.
        iterations = _CG_ITERATIONS * (3 if self._step > 4.5 else 1)
        return conjugate_gradients(normal, -gradient, precondition, iterations), precision

    def _line_factor(self, by_shift: np.ndarray, by_stretch: np.ndarray, resisted: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the normal matrix within lines along the axis, where the data couple voxels."""
        a, c, bands = by_shift, by_stretch / (2 * self._step), np.zeros((3, *by_shift.shape))
        along, middle, weight = self._step**-2, 2 * (self._sizes**-2).sum(), self._bending
        around = sum(
            ndimage.correlate1d(weight, [size**-4, 0, size**-4], axis, mode="nearest")
            for axis, size in enumerate(self._sizes)
        )
        bands[0] = (
            a * a
            + resisted[..., 1:]
            + resisted[..., :-1]
            + self._tension * middle
            + weight * middle**2
            + around
        )
        bands[0, ..., 1:] += c[..., :-1] ** 2
        bands[0, ..., :-1] += c[..., 1:] ** 2
        bands[1, ..., :-1] = (a * c)[..., :-1] - (a * c)[..., 1:] - resisted[..., 1:-1]
        bands[1, ..., :-1] -= along * (self._tension + middle * (weight[..., 1:] + weight[..., :-1]))
        bands[2, ..., :-2] = (weight * along**2 - c * c)[..., 1:-1]
        return linalg.cholesky_banded(bands.reshape(3, -1), lower=True, check_finite=False)

    def _unfolded(self, shift: np.ndarray) -> np.ndarray:
        """The penalty leaves a few steps too steep. Each hands its excess to its two ends."""
        for _ in range(200):
            excess = self._folding(shift)
            if np.abs(excess).max() < (1 - _MOST_SQUEEZE) / 2 * min(1.0, 1 / -self._scales[1]):
                break
            shift = shift + np.diff(np.pad(excess, ((0, 0), (0, 0), (1, 1)))) * np.float32(self._step / 2)
        return shift

    def movement(self, shift: Volume) -> np.ndarray:
        """One Gauss-Newton step of the second head's pose.

        Only movement across the axis is evidence, since the field has absorbed what there is along it.
        """
        first, second = self.corrected(shift.data)
        gradients = np.stack(np.gradient((first + second) / 2, axis=(0, 1)), axis=-1)[self._head]
        gradients = gradients @ np.linalg.inv(shift.affine)[:2, :3]
        offsets = grid_points(first.shape, shift.affine)[self._head] - _middle(shift)
        design = np.hstack([gradients, np.cross(offsets, gradients) / 50.0])
        return np.linalg.lstsq(design, (first - second)[self._head], rcond=1e-3)[0] / [1, 1, 1, 50, 50, 50]
