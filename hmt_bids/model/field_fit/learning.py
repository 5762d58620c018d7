"""From a run's residuals to its ``FieldChange``, one Gauss-Newton step at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Series
from hmt_bids.model.distortion import Distortion
from hmt_bids.model.field_change import CHANNELS, GAINS, NO_FIELD_CHANGE, SHIFTS, STATIC, FieldChange
from hmt_bids.model.field_fit import parts
from hmt_bids.model.field_fit.grid import NodeGrid
from hmt_bids.model.field_fit.likelihood import Likelihood
from hmt_bids.model.field_fit.parts import FieldGeometry, Part
from hmt_bids.model.field_fit.regression import regress
from hmt_bids.model.field_fit.solver import Solution, solve
from hmt_bids.model.maps import MARGIN
from hmt_bids.model.movement import Movement
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.model.trust import trust

_AROUND_BRAIN_MM = 6.0
#: With less movement, the effect is smaller than the activation that may follow the pose, which it would take up.
_MOVEMENT_FLOOR_MM_DEG = 0.35
#: With smaller turns, the turning axis does less than the poses' own errors, which it would absorb.
_TURN_FLOOR_DEG = 0.7
#: Of the held-out squared residual, in the volumes that are away from the usual pose. Rigid heads reach half of the
#: first. With one pose for each volume, the movement within volumes can pass for nearly as much as the second.
_GAIN_FLOOR, _GAIN_FLOOR_OF_VOLUMES = 0.0005, 0.005


@dataclass(frozen=True)
class Effort:
    pixels: float  # of the whole run
    iterations: int  # of conjugate gradients, which start from the fit before
    gain_floor: float = _GAIN_FLOOR


QUICK, THOROUGH = Effort(3.5e6, 12), Effort(12e6, 22)
OF_VOLUMES = replace(QUICK, gain_floor=_GAIN_FLOOR_OF_VOLUMES)
#: It reaches three quarters of the gain, which is enough to choose the axis, and to see that there is nothing to find.
_TRIAL = Effort(QUICK.pixels, 5)


@dataclass(frozen=True, eq=False)
class FieldFit:
    """What has been learnt so far. Poses are given as ``mm_deg`` (volumes, slices, 6)."""

    geometries: tuple[FieldGeometry, ...]  # one for each axis that may be the phase-encoding one
    near_brain: np.ndarray  # a map
    #: (k, j, i): the reference's distortion in voxels, where a field map gives it.
    static: np.ndarray | None = None
    solution: Solution | None = None

    @classmethod
    def start(cls, series: Series, brain: np.ndarray, centre: np.ndarray) -> "FieldFit":
        grid = NodeGrid.around(brain, series.affine)
        encoding = series.acquisition.phase_encoding
        padded = np.pad(brain.T, ((MARGIN, MARGIN), (0, 0), (0, 0)), mode="edge")
        reach = np.rint(_AROUND_BRAIN_MM / voxel_sizes(series.affine)[::-1]).astype(int)
        inside = grid.sample(brain) ** 4
        axes = [encoding.axis] if encoding else [1, 0]
        geometries = tuple(FieldGeometry(grid, axis, centre, inside) for axis in axes)
        return cls(geometries, ndimage.maximum_filter(padded, 2 * reach + 1))

    def with_static(self, distortion: Distortion) -> "FieldFit":
        return replace(self, static=self.geometries[0].grid.sample(distortion.shift_where_seen()))

    @property
    def gains(self) -> dict[str, float] | None:
        return self.solution.gains if self.solution else None

    def improved(
        self,
        slices: PlacedSlices,
        mm_deg: np.ndarray,
        model: SignalModel,
        voxel_weights: np.ndarray,
        effort: Effort,
    ) -> "FieldFit":
        """``model`` must hold this fit's effect. There is no solution where none is trusted."""
        steady = mm_deg[slices.series.dummy_scans :]
        movement = Movement.of(steady)
        by_size = trust(movement.size_mm_deg, _MOVEMENT_FLOOR_MM_DEG)
        if not (by_size and self.geometries[0].inside.sum() > 1):
            return replace(self, solution=None)
        pixels = effort.pixels if self.solution else _TRIAL.pixels
        if not (likelihood := self._likelihood(slices, mm_deg, model, voxel_weights, pixels)):
            return replace(self, solution=None)
        by_turns = 0.0
        if self.static is None:
            by_turns = trust(float(np.linalg.norm(steady[..., 3:].std(axis=(0, 1)))), _TURN_FLOOR_DEG)
        gain_floor = effort.gain_floor * min(1, 2 * movement.share)

        geometries, solution = self.geometries, self.solution
        if solution is None or len(geometries) > 1:
            geometries, solution = self._tried(likelihood, by_turns > 0)
        if solution.gain > 0.75 * gain_floor:
            solution = solve(
                likelihood, self._parts(geometries[0], by_turns > 0), solution, effort.iterations
            )
        if not (trusted := by_size * trust(solution.gain, gain_floor)):
            return replace(self, solution=None)
        factors = dict.fromkeys(solution.gains, trusted) | {"turning_axis": trusted * by_turns}
        return replace(self, geometries=geometries, solution=solution.scaled(factors))

    def _tried(self, likelihood: Likelihood, turns: bool) -> tuple[tuple[FieldGeometry, ...], Solution]:
        """The axes that are still possible, the likeliest first, and a quick solution for that one."""
        trials = [
            solve(likelihood, self._parts(each, turns), None, _TRIAL.iterations) for each in self.geometries
        ]
        gains = np.array([each.gain for each in trials])
        order = np.argsort(-gains)
        beaten = gains[order] < gains.max() / 2 - _GAIN_FLOOR / 2
        return tuple(self.geometries[n] for n in order[~beaten]), trials[order[0]]

    def _likelihood(
        self,
        slices: PlacedSlices,
        mm_deg: np.ndarray,
        model: SignalModel,
        voxel_weights: np.ndarray,
        pixels: float,
    ) -> Likelihood | None:
        grid = self.geometries[0].grid
        near = (voxel_weights * self.near_brain).astype(np.float32)
        regression = regress(slices, mm_deg, model, near, grid, pixels)
        if not regression.variance > 0:
            return None
        current = np.zeros((6, 4, *grid.shape), np.float32)
        if self.solution:
            current += sum(self.solution.responses.values())
        cells = model.cell_gains(slices)
        patterns = cells.patterns_at(grid.voxels) if cells else np.zeros((0, *grid.shape), np.float32)
        return Likelihood(regression, self.geometries[0], current, patterns)

    def _parts(self, geometry: FieldGeometry, turns: bool) -> dict[str, Part]:
        chosen: dict[str, Part] = {
            "shim": parts.Shim(geometry),
            "susceptibility": parts.Susceptibility(geometry),
        }
        if turns:
            chosen["turning_axis"] = parts.TurningAxis(geometry)
        if self.solution:
            chosen["dropout"] = parts.Dropout(geometry, self._shift)
        return chosen

    @cached_property
    def _shift(self) -> np.ndarray:
        """(6, k, j, i)"""
        assert self.solution
        geometry, responses = self.geometries[0], self.solution.responses
        shift = (responses["shim"] + responses["susceptibility"])[:, geometry.axis]
        found = np.tensordot(shift, geometry.inside / geometry.inside.sum(), 3)
        return (
            shift + (parts.Shim(geometry).mean_shifts(shift) - found).astype(np.float32)[:, None, None, None]
        )

    def effect(self, mm_deg: np.ndarray, weights: np.ndarray) -> FieldChange:
        """``weights`` are those of the slices in the reference."""
        if self.solution is None:
            return NO_FIELD_CHANGE
        geometry, responses = self.geometries[0], self.solution.responses
        nodes = np.zeros((CHANNELS, *geometry.grid.shape), np.float32)
        nodes[SHIFTS : SHIFTS + 6] = self._shift
        nodes[GAINS : GAINS + 6] = sum(response[:, parts.GAIN] for response in responses.values())
        if "turning_axis" in responses:
            nodes[STATIC] = parts.TurningAxis(geometry).maps(self.solution.unknowns["turning_axis"])
        elif self.static is not None:
            nodes[STATIC] = self.static
        nodes[GAINS + 3 : GAINS + 6] += parts.TurningAxis(geometry).jacobian(nodes[STATIC])
        dropout = (
            responses["dropout"][:, parts.GAIN] if "dropout" in responses else np.zeros_like(self._shift)
        )
        offsets = np.zeros((*weights.shape, 8), np.float32)
        offsets[..., :6] = mm_deg - np.average(mm_deg.reshape(-1, 6), axis=0, weights=weights.ravel())
        nodes, dropout = (np.moveaxis(each, 0, -1).copy() for each in (nodes, dropout))
        return FieldChange(nodes, geometry.grid.node_from_voxel, offsets, geometry.axis, dropout)
