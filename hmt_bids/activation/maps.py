"""Statistical maps. Voxels that were not tested have no effect, no variance and a p value of 1."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hmt_bids.activation.contrasts import Contrast


@dataclass(frozen=True, eq=False)
class ContrastMaps:
    contrast: Contrast
    effect: np.ndarray  # percent of the voxel's mean signal
    variance: np.ndarray  # of the effect
    dof: int
    voxel_dof: np.ndarray | None = (
        None  # where it differs between voxels, and ``dof`` is the most that it can be
    )

    @property
    def tested(self) -> np.ndarray:
        return self.variance > 0

    @cached_property
    def t(self) -> np.ndarray:
        return np.divide(
            self.effect, np.sqrt(self.variance), out=np.zeros_like(self.effect), where=self.tested
        )

    @cached_property
    def z(self) -> np.ndarray:
        z = np.zeros_like(self.t)
        z[self.tested] = self.tested_z()
        return z

    def tested_z(self) -> np.ndarray:
        tested = self.tested
        dof = self.dof if self.voxel_dof is None else self.voxel_dof[tested]
        return z_from_t(self.effect[tested] / np.sqrt(self.variance[tested]), dof)


@dataclass(frozen=True, eq=False)
class FMaps:
    """Of several terms together, which have no one effect."""

    contrast: Contrast
    f: np.ndarray
    dof: tuple[int, int]

    @property
    def tested(self) -> np.ndarray:
        return self.f > 0

    @cached_property
    def z(self) -> np.ndarray:
        """Positive, and as large as that of a t with the same two-sided p value."""
        return -special.ndtri(np.maximum(special.fdtrc(*self.dof, self.f) / 2, 1e-300)) + 0.0


@dataclass(frozen=True, eq=False)
class PermutationMaps:
    t: np.ndarray
    p: np.ndarray  # two-sided, uncorrected


def z_from_t(t: np.ndarray, dof: int | np.ndarray) -> np.ndarray:
    """The normal deviate with the same tail area. It stops at 37, where the area leaves double precision."""
    tail = special.stdtr(dof, -np.abs(t, dtype=np.float64))
    return np.sign(t) * -special.ndtri(np.maximum(tail, 1e-300))
