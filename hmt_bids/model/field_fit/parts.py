"""The physical causes of a response. Each is a linear map, with its adjoint, from unknowns of unit variance.

Free local terms would be motion regression in disguise, and would remove activation that follows the motion. So
each cause has only the freedom that physics gives it, and a prior of the size that it has in a head at 3 T.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hmt_bids.core.geometry import transform, voxel_sizes
from hmt_bids.model.field_fit.grid import NodeGrid

GAIN = 3  # of a response's components, after the three of displacement
TILTS = slice(3, 5)  # the pose parameters that change the head's angle to the magnet


@dataclass(frozen=True)
class Smooth:
    """A Gaussian random field of the Matérn kind."""

    sd: float
    length_mm: float
    order: float

    def amplitudes(self, grid: NodeGrid) -> np.ndarray:
        """The standard deviation of each cosine."""
        power = (1 + self.length_mm**2 * sum(k * k for k in grid.wavenumbers)) ** -self.order
        return (self.sd * np.sqrt(power / np.mean(power))).astype(np.float32)


#: Shifts are for a usual readout, at which 10 Hz displace the image by about 1 mm.
_TILT_MM_PER_DEGREE = Smooth(sd=0.3, length_mm=30, order=3)
_SHIM_MM, _SHIM_RADIUS_MM = 10.0, 100.0  # each term's shift at that radius
_FIRST_ORDER = 3  # of the shim's terms
#: From the brain's centre: opposite the neck, where the slopes of a tilt's field lead to 0. It was fitted to twelve
#: simulated heads that rest far from their usual posture.
_CROWN_MM = np.array([0.0, 40.0, 80.0])
_STATIC_MM = Smooth(sd=1.5, length_mm=15, order=3)
_DROPOUT = Smooth(sd=0.7, length_mm=12, order=3)  # the gain, over the shift's gradient across slices
_LAPLACIAN_SD = 3e-4  # of the shift in the brain, in millimetres per degree and square millimetre


@dataclass(frozen=True, eq=False)
class FieldGeometry:
    grid: NodeGrid
    axis: int  # of phase encoding
    centre: np.ndarray  # of the poses
    inside: np.ndarray  # (k, j, i): the brain's share, without its surface

    @cached_property
    def motions(self) -> tuple[np.ndarray, np.ndarray]:
        return self.grid.motions(self.centre)

    @cached_property
    def voxel_mm(self) -> np.ndarray:
        return voxel_sizes(self.grid.affine).astype(np.float32)

    def add_shift(self, shift: np.ndarray, response: np.ndarray) -> None:
        """Signal is conserved, so a shift along the axis brings the gain of its Jacobian."""
        response[:, self.axis] += shift
        response[:, GAIN] += self.grid.derivative(shift, self.axis)

    def shift_adjoint(self, response: np.ndarray) -> np.ndarray:
        return response[:, self.axis] + self.grid.derivative(response[:, GAIN], self.axis, adjoint=True)


class Part(ABC):
    shape: tuple[int, ...]  # of its unknowns

    @abstractmethod
    def add(self, unknowns: np.ndarray, response: np.ndarray) -> None: ...

    @abstractmethod
    def adjoint(self, response: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def diagonal(self, poses: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Roughly, the information about each unknown, from that in the poses (6,) and the image's mean (4,)."""

    def prior(self, unknowns: np.ndarray) -> np.ndarray:
        """The prior's precision, times the unknowns."""
        return unknowns


class SmoothMaps(Part):
    """A part whose unknowns are the cosines of some maps."""

    def __init__(self, geometry: FieldGeometry, amplitudes: np.ndarray) -> None:
        self.geometry, self.amplitudes, self.shape = geometry, amplitudes, amplitudes.shape

    def maps(self, unknowns: np.ndarray) -> np.ndarray:
        return self.geometry.grid.from_cosines(self.amplitudes * unknowns)

    def maps_adjoint(self, maps: np.ndarray) -> np.ndarray:
        return self.amplitudes * self.geometry.grid.from_cosines(maps, adjoint=True)


class Shim(Part):
    """The head's field up to second order, which the shim cancels only while the head is at rest.

    That field is ``∂ψ/∂z`` for a harmonic ``ψ``, and turning the magnet's direction by ``db`` adds ``2 db·∇ψ``. So
    what pitch and roll do also tells how strong the shim is, and hence what a translation through it does. A shift
    of the whole image could not otherwise be told from motion.
    """

    def __init__(self, geometry: FieldGeometry) -> None:
        grid = geometry.grid.skeleton
        offsets = (transform(grid.affine, grid.voxels.T) - geometry.centre).T / _SHIM_RADIUS_MM
        steps = 1e-2 * np.eye(3)[..., None, None, None]

        def gradient(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray = offsets) -> np.ndarray:
            return np.array([function(at + step) - function(at - step) for step in steps]) / 2e-2

        def of_tilts(at: np.ndarray) -> np.ndarray:
            along_x, along_y, _ = gradient(_potentials, at)
            return np.radians(2.0) * np.stack([-along_y, along_x], axis=1)

        of_field = gradient(lambda at: (_potentials(at + steps[2]) - _potentials(at - steps[2])) / 2e-2)
        moves = (
            np.einsum("wv,av...->aw...", grid.affine[:3, :3], grid.motions(geometry.centre)[0])
            / _SHIM_RADIUS_MM
        )
        shifts = np.einsum("aw...,wn...->na...", moves, of_field)
        shifts[:, TILTS] += of_tilts(offsets)
        in_voxels = _SHIM_MM / geometry.voxel_mm[geometry.axis]
        self._on_skeleton = (shifts * in_voxels).astype(np.float32)
        crown = _CROWN_MM.reshape(3, 1, 1, 1) / _SHIM_RADIUS_MM
        self._at_crown = in_voxels * of_tilts(crown)[:_FIRST_ORDER, :, 0, 0, 0]
        self._shifts = geometry.grid.from_skeleton(self._on_skeleton)
        self._geometry, self.shape = geometry, shifts.shape[:1]

    def add(self, unknowns: np.ndarray, response: np.ndarray) -> None:
        self._geometry.add_shift(
            self._geometry.grid.from_skeleton(np.tensordot(unknowns, self._on_skeleton, 1)), response
        )

    def adjoint(self, response: np.ndarray) -> np.ndarray:
        shift = self._geometry.shift_adjoint(response)
        return np.tensordot(self._on_skeleton, self._geometry.grid.from_skeleton(shift, adjoint=True), 4)

    def diagonal(self, poses: np.ndarray, image: np.ndarray) -> np.ndarray:
        variation = self._shifts.var(axis=(2, 3, 4)) * self._shifts[0, 0].size
        return variation @ poses * image[self._geometry.axis]

    def mean_shifts(self, shift: np.ndarray) -> np.ndarray:
        """(6,): the brain's mean of a shift (6, k, j, i), which the run cannot show since it looks like motion.

        The tilts' pattern implies a shim, and from that follows what a translation through it does. A tilt changes
        the field of the neck and the body, which fades toward the crown, so its slopes tell its level.
        """
        weights = self._geometry.inside / (self._geometry.inside.sum() + 1e-30)
        means = np.tensordot(self._shifts, weights, 3)
        design = ((self._shifts - means[..., None, None, None]) * np.sqrt(weights))[:, TILTS].reshape(
            len(means), -1
        )
        shim = np.linalg.lstsq(design.T, (shift * np.sqrt(weights))[TILTS].ravel(), rcond=1e-2)[0]
        return np.r_[shim @ means[:, :3], -shim[:_FIRST_ORDER] @ self._at_crown, 0]


def _potentials(offsets: np.ndarray) -> np.ndarray:
    """The harmonic polynomials whose derivatives along the bore are the eight terms of a second-order shim."""
    x, y, z = offsets
    r2 = x * x + y * y
    first = [x * z, y * z, z * z / 2 - r2 / 4]
    second = [
        x * y * z,
        z * (x * x - y * y) / 2,
        *((z * z / 2 - r2 / 8) * w for w in (x, y)),
        z * (z * z / 3 - r2 / 2),
    ]
    return np.array(first + second)


class Susceptibility(SmoothMaps):
    """The rest of the head's own field changes with pitch and roll, most near the sinuses and ears.

    Its sources lie outside the brain, so within it there is no peak, and the Laplacian is small.
    """

    def __init__(self, geometry: FieldGeometry) -> None:
        grid = geometry.grid
        voxel_mm = geometry.voxel_mm[geometry.axis]
        super().__init__(geometry, np.array([_TILT_MM_PER_DEGREE.amplitudes(grid) / voxel_mm] * 2))
        self._laplacian = sum(k * k for k in grid.wavenumbers) / np.float32(_LAPLACIAN_SD / voxel_mm)
        self._stiffness = self._laplacian**2 * geometry.inside.mean()

    def prior(self, unknowns: np.ndarray) -> np.ndarray:
        within = self.geometry.inside * self.maps(self._laplacian * unknowns)
        return unknowns + self._laplacian * self.maps_adjoint(within)

    def add(self, unknowns: np.ndarray, response: np.ndarray) -> None:
        self.geometry.add_shift(self.maps(unknowns), response[TILTS])

    def adjoint(self, response: np.ndarray) -> np.ndarray:
        return self.maps_adjoint(self.geometry.shift_adjoint(response[TILTS]))

    def diagonal(self, poses: np.ndarray, image: np.ndarray) -> np.ndarray:
        geometry, axis = self.geometry, self.geometry.axis
        of_shift = (
            image[axis] + image[GAIN] * (geometry.grid.wavenumbers[axis] * geometry.voxel_mm[axis]) ** 2
        )
        return self.amplitudes**2 * (np.multiply.outer(poses[TILTS], of_shift) + self._stiffness)


class TurningAxis(SmoothMaps):
    """The static distortion, which shows without a field map because its axis turns within the head."""

    def __init__(self, geometry: FieldGeometry) -> None:
        super().__init__(geometry, _STATIC_MM.amplitudes(geometry.grid) / geometry.voxel_mm[geometry.axis])
        self._turns = -geometry.motions[1][3:, :, geometry.axis]  # (angle, 3)

    def jacobian(self, static: np.ndarray) -> np.ndarray:
        """(angle, k, j, i): the gain, since the field's slope along the turned axis is another.

        It follows from the map, and is no part of the response: activation could otherwise pass for it.
        """
        return np.tensordot(
            self._turns, [self.geometry.grid.derivative(static, axis) for axis in range(3)], 1
        )

    def add(self, unknowns: np.ndarray, response: np.ndarray) -> None:
        response[3:, :GAIN] += np.multiply.outer(self._turns, self.maps(unknowns))

    def adjoint(self, response: np.ndarray) -> np.ndarray:
        return self.maps_adjoint(np.einsum("ax,ax...->...", self._turns, response[3:, :GAIN]))

    def diagonal(self, poses: np.ndarray, image: np.ndarray) -> np.ndarray:
        return self.amplitudes**2 * (poses[3:] @ self._turns**2 @ image[:GAIN])


class Dropout(SmoothMaps):
    """The field's gradient across a slice drains signal.

    So the gain follows the change of that gradient, by a factor that depends on the gradient at rest and is learnt.
    """

    def __init__(self, geometry: FieldGeometry, shift: np.ndarray) -> None:
        """``shift`` (6, k, j, i) is the main field's, as found so far."""
        super().__init__(geometry, _DROPOUT.amplitudes(geometry.grid))
        self._across = geometry.grid.derivative(shift, 2) * (
            geometry.voxel_mm[geometry.axis] / geometry.voxel_mm[2]
        )

    def add(self, unknowns: np.ndarray, response: np.ndarray) -> None:
        response[:, GAIN] += self._across * self.maps(unknowns)

    def adjoint(self, response: np.ndarray) -> np.ndarray:
        return self.maps_adjoint(np.einsum("a...,a...->...", self._across, response[:, GAIN]))

    def diagonal(self, poses: np.ndarray, image: np.ndarray) -> np.ndarray:
        return self.amplitudes**2 * (image[GAIN] * poses @ np.square(self._across).mean(axis=(1, 2, 3)))
