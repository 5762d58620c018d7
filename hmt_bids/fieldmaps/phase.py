"""The field from the phase of two echoes, or from a map that the scanner has already made of it."""

import numpy as np
from scipy import fft, ndimage

from hmt_bids.core.errors import BadDataError
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Volume
from hmt_bids.fieldmaps.fieldmap import Fieldmap, laplacian
from hmt_bids.numerics.linalg import conjugate_gradients
from hmt_bids.registration.masks import dilated, epi_brain_mask, eroded, tissue_level

#: A turn in scanners' units: degrees, Philips' milliradians, and the ranges of integers.
_TURNS = np.array([360.0, 2000 * np.pi, *(2.0 ** np.arange(8, 17))])
#: The Jacobian would turn a map's noise into speckle. Below the surface a field obeys Laplace's equation, so it can
#: be smoothed much more there without being flattened.
_SMOOTHING_MM, _DEEP_SMOOTHING_MM, _SURFACE_MM = 1.0, 4.0, 7.0
_EXTRAPOLATION_MM = 8.0
_LEAST_BRAIN_VOXELS, _RIM_MM, _LEAST_SIGNAL = 200, 5.0, 0.25
_LEAST_COHERENCE = 0.5  # of neighbouring voxels' phase: 1 in a perfect map, and 0 in noise
_WIDEST_HZ = 3000.0
_LEAST_WRAPS = 3


def in_radians(phase: np.ndarray) -> np.ndarray:
    """From radians or scanner units, up to a half turn where the values are unsigned.

    The units follow from the range, since the noise around the head takes every phase.
    """
    low, high = float(phase.min()), float(phase.max())
    if high == low:
        raise BadDataError("its phase is constant")
    span = high if low >= 0 else 2 * max(-low, high)
    # Integers of a scanner are never this small, so these are radians, perhaps already unwrapped.
    if span < 100:
        return phase
    return phase * np.float32(2 * np.pi / min(_TURNS[span <= 1.01 * _TURNS], default=span))


def from_phase_difference(
    radians: np.ndarray, magnitude: Volume, hz_per_radian: float, unsigned: bool = False
) -> Fieldmap:
    """``radians`` is the later echo's phase less the earlier one's. If it was ``unsigned``, 0 may lie half-way up."""
    brain, turned = _brain(magnitude), np.exp(1j * radians)
    beside = brain[1:] & brain[:-1]
    if abs((turned[1:] * turned[:-1].conj())[beside].mean()) < _LEAST_COHERENCE:
        raise BadDataError("its phase is noise within the head")
    unwrapped = _unwrapped(turned, brain, np.pi if unsigned else 2 * np.pi)
    return _extended(unwrapped * hz_per_radian, magnitude, brain)


def from_hertz(hz: np.ndarray, magnitude: Volume) -> Fieldmap:
    brain = _brain(magnitude)
    # A map that was masked already holds zeros, which are no measurements.
    brain &= ndimage.binary_closing(np.pad(hz != 0, 1, mode="edge"))[1:-1, 1:-1, 1:-1] if hz.any() else False
    if not brain.any():
        raise BadDataError("it is 0 throughout the head")
    if (width := np.ptp(np.percentile(hz[brain], [5, 95]))) > _WIDEST_HZ:
        raise BadDataError(f"it spans {width:.0f} Hz within the head, so its Units cannot be right")
    # GE's map wraps at ±1 / (2 × the echo-time difference), where neighbours then differ by its whole range.
    turn_hz, beside = 2 * float(np.abs(hz).max()), brain[1:] & brain[:-1]
    if np.count_nonzero(np.abs(np.diff(hz, axis=0))[beside] > 0.8 * turn_hz) > _LEAST_WRAPS:
        hz = _unwrapped(np.exp(2j * np.pi * hz / turn_hz), brain, 2 * np.pi) * turn_hz / (2 * np.pi)
    return _extended(hz, magnitude, brain)


def _unwrapped(turned: np.ndarray, brain: np.ndarray, step: float) -> np.ndarray:
    """The scanner tunes its frequency to the head, so whole steps are taken off until the median is near 0."""
    from skimage.restoration import unwrap_phase

    unwrapped = unwrap_phase(np.ma.array(np.angle(turned), mask=~brain), rng=0).filled(0.0)
    return unwrapped - step * np.rint(np.median(unwrapped[brain]) / step)


def _brain(magnitude: Volume) -> np.ndarray:
    brain = epi_brain_mask(magnitude)
    if np.ptp(magnitude.data) == 0 or brain.sum() < _LEAST_BRAIN_VOXELS:
        raise BadDataError("its magnitude image shows no head")
    # The brain is darkest where the field is strongest, and that is where it is needed most.
    rim = dilated(brain, magnitude.affine, _RIM_MM) & (
        magnitude.data > _LEAST_SIGNAL * tissue_level(magnitude.data)
    )
    return ndimage.binary_propagation(brain, mask=brain | rim)


def _extended(hz: np.ndarray, magnitude: Volume, brain: np.ndarray) -> Fieldmap:
    """A thin-plate spline through the brain's values, which keeps its gradient for a while beyond, then levels off."""
    sizes, hz = voxel_sizes(magnitude.affine), hz.astype(np.float32)
    weights = (brain * np.clip(magnitude.data / tissue_level(magnitude.data), 0, 1) ** 2).astype(np.float32)
    nearest = ndimage.distance_transform_edt(~brain, sizes, return_distances=False, return_indices=True)
    field = np.where(brain, hz, ndimage.gaussian_filter(hz[tuple(nearest)], _EXTRAPOLATION_MM / sizes))

    deep = eroded(brain, magnitude.affine, _SURFACE_MM)
    bending = np.where(deep, _DEEP_SMOOTHING_MM**4, _SMOOTHING_MM**4).astype(np.float32)

    def penalty(values: np.ndarray) -> np.ndarray:
        once = laplacian(values, sizes)
        return laplacian(bending * once, sizes) + np.float32(_SMOOTHING_MM**4 / _EXTRAPOLATION_MM**2) * once

    squares = [
        (2 * np.sin(np.pi * np.arange(n) / n / 2) / size) ** 2
        for n, size in zip(hz.shape, sizes, strict=True)
    ]
    k2 = squares[0][:, None, None] + squares[1][:, None] + squares[2]
    spectrum = (0.3 + (_SMOOTHING_MM * _DEEP_SMOOTHING_MM * k2) ** 2).astype(np.float32)
    # A voxel that is a turn off, or lies in a vessel, differs from its neighbours' median by far more than is usual.
    spikes = np.abs(field - ndimage.median_filter(field, 3))
    weights /= 1 + (spikes / (10 * np.percentile(spikes[brain], 90) + 1)) ** 4
    field, weights, bending = map(
        np.ascontiguousarray, (field, weights, bending)
    )  # as the Laplacian reads them
    field = field + conjugate_gradients(
        lambda values: weights * values + penalty(values),
        -penalty(field),
        lambda residual: fft.idctn(fft.dctn(residual) / spectrum),
        iterations=60,
    )
    return Fieldmap(Volume(field, magnitude.affine), magnitude)
