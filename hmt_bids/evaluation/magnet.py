"""The main field in a simulated head at 3 T: the head's own, which turns with it, and the scanner's shim.

The field of a susceptibility map is a quadratic form in the magnet's direction, so six maps give it exactly at
any pose.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft, ndimage

from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.evaluation.head import Head, values_at

_TISSUE_AGAINST_AIR_HZ = -9.4 * 3 * 42.577  # 9.4 ppm
_PAIRS = tuple(combinations_with_replacement(range(3), 2))
_SCALP_MM, _NECK_LENGTH_MM, _PADDING_MM = 14.0, 110.0, 70.0
_BONE_MM = 5.0  # at least, between air and the brain

#: Air, as centres in fractions of the brain's box and radii in millimetres.
_CAVITIES = (
    ((0.5, 0.66, 0.22), (12, 13, 9)),  # sphenoid sinus
    ((0.5, 0.81, 0.23), (10, 19, 11)),  # ethmoid cells and nose
    ((0.5, 1.01, 0.42), (16, 5, 10)),  # frontal sinus
    ((0.1, 0.45, 0.19), (11, 10, 8)),  # mastoids and ear canals
    ((0.9, 0.45, 0.19), (11, 10, 8)),
)
_MOUTH, _MOUTH_RADIUS_MM = (0.5, 0.85, -0.05), 15.0


@dataclass(frozen=True, eq=False)
class Magnet:
    tensor_hz: np.ndarray  # (i, j, k, 6), in the head's world
    affine: np.ndarray
    centre: np.ndarray  # of the shim, in the scanner
    shim_hz: np.ndarray  # of each of ``_shim_terms``
    mouth: np.ndarray  # (3,) in the head's world

    def weights(self, head_from_scanner: np.ndarray) -> np.ndarray:
        """(6,): what the tensor's maps are multiplied by at a pose."""
        bore = head_from_scanner[:3, 2]
        return np.array([bore[a] * bore[b] * (1 + (a != b)) for a, b in _PAIRS], np.float32)

    def shim_at(self, points: np.ndarray) -> np.ndarray:
        return _shim_terms(points - self.centre) @ self.shim_hz

    def mouth_hz_per_ml(self, points: np.ndarray, head_from_scanner: np.ndarray) -> np.ndarray:
        """What air in place of tissue adds at scanner points (..., 3): a dipole along the bore."""
        offsets = points - transform(np.linalg.inv(head_from_scanner), self.mouth)
        squared_mm = np.maximum(np.square(offsets).sum(axis=-1), _MOUTH_RADIUS_MM**2)
        per_mm3 = (3 * offsets[..., 2] ** 2 / squared_mm - 1) / (4 * np.pi * squared_mm**1.5)
        return -_TISSUE_AGAINST_AIR_HZ * 1000 * per_mm3

    def field_at(self, points: np.ndarray, head_from_scanner: np.ndarray) -> np.ndarray:
        """In Hz, at scanner points (..., 3)."""
        own = Volume(self.tensor_hz @ self.weights(head_from_scanner), self.affine)
        return values_at(own, transform(head_from_scanner, points)) + self.shim_at(points)


def shimmed_magnet(head: Head, head_from_scanner: np.ndarray, brain: np.ndarray, spacing_mm: float) -> Magnet:
    """With a second-order shim that is fitted to the scanner points ``brain`` (n, 3), at this pose."""
    tissue = _tissue(head, spacing_mm)
    centre = brain.mean(axis=0)
    low, high = head.brain_box
    mouth = low + _MOUTH * (high - low)
    unshimmed = Magnet(dipole_tensor(tissue.data, spacing_mm), tissue.affine, centre, np.zeros(9), mouth)
    shim = np.linalg.lstsq(_shim_terms(brain - centre), -unshimmed.field_at(brain, head_from_scanner))[0]
    return replace(unshimmed, shim_hz=shim)


def _shim_terms(offsets_mm: np.ndarray) -> np.ndarray:
    x, y, z = np.moveaxis(offsets_mm / 100, -1, 0)
    terms = [np.ones_like(x), x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y]
    return np.stack(terms, axis=-1)


def _tissue(head: Head, spacing_mm: float) -> Volume:
    """The share of tissue: the brain in its scalp, a face and a neck, less the cavities."""
    low, high = head.brain_box
    affine = np.diag([spacing_mm] * 3 + [1.0])
    affine[:3, 3] = low - [30, 30, _NECK_LENGTH_MM]
    points = grid_points(tuple(np.ceil((high + 30 - affine[:3, 3]) / spacing_mm).astype(int)), affine)
    from_brain_mm = spacing_mm * ndimage.distance_transform_edt(values_at(head.brain, points) < 0.5)

    def ellipsoid(place: tuple[float, ...], radii_mm: tuple[float, ...]) -> np.ndarray:
        return np.linalg.norm((points - (low + place * (high - low))) / radii_mm, axis=-1) < 1

    neck = ellipsoid((0.5, 0.42, 0.0), (58, 62, 1e4)) & (points[..., 2] < low[2] + 50)
    tissue = (from_brain_mm < _SCALP_MM) | neck | ellipsoid((0.5, 0.72, 0.1), (64, 62, 75))
    for cavity in _CAVITIES:
        tissue &= ~(ellipsoid(*cavity) & (from_brain_mm > _BONE_MM))
    return Volume(ndimage.gaussian_filter(tissue.astype(np.float32), 0.8), affine)


def dipole_tensor(tissue: np.ndarray, spacing_mm: float) -> np.ndarray:
    """The dipole kernel ``1/3 - (k·b)²/k²``, applied by FFT to each product of the direction ``b``."""
    shape = [fft.next_fast_len(int(n + _PADDING_MM / spacing_mm), real=True) for n in tissue.shape]
    k = np.meshgrid(
        fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]), indexing="ij", sparse=True
    )
    spectrum = fft.rfftn(tissue * np.float32(_TISSUE_AGAINST_AIR_HZ), shape)
    squared = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    spectrum[0, 0, 0], squared[0, 0, 0] = 0, 1
    inside = tuple(slice(n) for n in tissue.shape)
    kernels = (((a == b) / 3 - k[a] * k[b] / squared).astype(np.float32) for a, b in _PAIRS)
    return np.stack([fft.irfftn(spectrum * kernel, shape)[inside] for kernel in kernels], axis=-1)
