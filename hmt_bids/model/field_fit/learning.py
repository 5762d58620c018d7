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
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices

_AROUND_BRAIN_MM = 6.0
#: Movements below which nothing is learnt, and below which the turning axis is not: its effect
#: would be smaller than the poses' own errors, which it would then absorb.
_LEAST_MM_DEG, _LEAST_TURN_DEG = 0.45, 1.0
_LEAST_GAIN = 0.0005  # of the held-out squared residual, in the volumes that are away from the usual pose
#: Of conjugate gradients. A trial reaches three quarters of the gain or more, which is enough to choose the axis and
#: to give up where there is nothing to find. Each later fit starts from the last.
_TRIAL_ITERATIONS, _ITERATIONS = 5, 22
_TRIAL_PIXELS, _PIXELS = 3.5e6, 12e6  # of the whole run, in the first fit and in later ones


@dataclass(frozen=True, eq=False)
class FieldFit:
    """What has been learnt so far. Poses are given as ``mm_deg`` (volumes, slices, 6)."""

    geometries: tuple[FieldGeometry, ...]  # one for each axis that may be the phase-encoding one
    near_brain: np.ndarray  # a map
    static: np.ndarray | None = (
        None  # (k, j, i): the reference's distortion in voxels, where a field map gives it
    )
    solution: Solution | None = None

    @classmethod
    def start(cls, series: Series, brain: np.ndarray, centre: np.ndarray) -> "FieldFit":
        grid, encoding = NodeGrid.around(brain, series.affine), series.acquisition.phase_encoding
        padded = np.pad(brain.T, ((MARGIN, MARGIN), (0, 0), (0, 0)), mode="edge")
        reach = np.rint(_AROUND_BRAIN_MM / voxel_sizes(series.affine)[::-1]).astype(int)
        inside = grid.sample(brain) ** 4
        geometries = tuple(
            FieldGeometry(grid, axis, centre, inside) for axis in ([encoding.axis] if encoding else [1, 0])
        )
        return cls(geometries, ndimage.maximum_filter(padded, 2 * reach + 1))

    def with_static(self, distortion: Distortion) -> "FieldFit":
        return replace(self, static=self.geometries[0].grid.sample(distortion.shift_where_seen()))

    @property
    def gains(self) -> dict[str, float] | None:
        return self.solution.gains if self.solution else None

    def improved(
        self, slices: PlacedSlices, mm_deg: np.ndarray, model: SignalModel, voxel_weights: np.ndarray
    ) -> "FieldFit":
        """``model`` must hold this fit's effect. There is no solution where held-out volumes do not bear one out."""
        steady = mm_deg[slices.series.dummy_scans :]
        spread, (size, share) = steady.std(axis=(0, 1)), _where_it_moves(steady)
        least_gain = _LEAST_GAIN * min(1, 2 * share)
        if size < _LEAST_MM_DEG or not self.geometries[0].inside.sum() > 1:
            return replace(self, solution=None)
        if not (likelihood := self._likelihood(slices, mm_deg, model, voxel_weights)):
            return replace(self, solution=None)
        turns = self.static is None and bool(np.linalg.norm(spread[3:]) > _LEAST_TURN_DEG)
        geometry, solution = self.geometries[0], self.solution
        if solution is None:
            geometry, solution = max(
                (
                    (each, solve(likelihood, self._parts(each, turns), None, _TRIAL_ITERATIONS))
                    for each in self.geometries
                ),
                key=lambda trial: trial[1].gain,
            )
        if solution.gain > 0.75 * least_gain:
            solution = solve(likelihood, self._parts(geometry, turns), solution, _ITERATIONS)
        if not solution.gain > least_gain:
            return replace(self, solution=None)
        return replace(self, geometries=(geometry,), solution=solution)

    def _likelihood(
        self, slices: PlacedSlices, mm_deg: np.ndarray, model: SignalModel, voxel_weights: np.ndarray
    ) -> Likelihood | None:
        grid = self.geometries[0].grid
        near = (voxel_weights * self.near_brain).astype(np.float32)
        regression = regress(slices, mm_deg, model, near, grid, _PIXELS if self.solution else _TRIAL_PIXELS)
        if not regression.variance > 0:
            return None
        current = np.zeros((6, 4, *grid.shape), np.float32)
        if self.solution:
            current += sum(self.solution.responses.values())
        cells = model.cell_gains(slices)
        patterns = (
            cells.patterns_at(grid.voxels) if cells.can_teach else np.zeros((0, *grid.shape), np.float32)
        )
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
        return chosen | {"receive_field": parts.ReceiveDetail(geometry)}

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


def _where_it_moves(mm_deg: np.ndarray) -> tuple[float, float]:
    """How far the volumes that are away from the mean pose lie from it, and their share of the run."""
    squares = np.square(mm_deg - mm_deg.mean(axis=(0, 1))).sum(axis=2).mean(axis=1) + 1e-12
    typical = squares @ squares / squares.sum()
    return float(np.sqrt(typical)), float(squares.mean() / typical)
