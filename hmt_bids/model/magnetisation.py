"""Longitudinal magnetisation, followed through a run's pulses along some of the boldref's lines.

This is the physics behind ``spin_history``, for the T1s of brain tissue and of CSF.
"""

from dataclasses import dataclass

import numpy as np

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.images import Series
from hmt_bids.model.maps import MARGIN
from hmt_bids.model.planes import crossings
from hmt_bids.model.slice_profile import CSF_T1_S, SliceProfile
from hmt_bids.numerics.compiled import kernel
from hmt_bids.numerics.simd import LANES, floats, load, store, total
from hmt_bids.numerics.threads import in_threads, pieces_of

#: What is known of a slice on a line: the relative change of its signal, and its shift of depth in slices.
CHANGE, SHIFT = 0, 1

_CELLS_PER_SLICE, _PULSE_CELLS, _PULSE_OFFSETS = 9, 24, 128
_WIDEST_SPACING_MM, _MOST_SLICES_BETWEEN_LINES = 14.0, 0.15
_MOST_BYTES = 130e6


@dataclass(frozen=True, eq=False)
class Pulses:
    """Where and when every slice was excited, in time order, after a lead-in that reaches the steady state."""

    depth: np.ndarray  # (volumes, slices, 3): on a line, from its (i, j, 1)
    gaps_s: np.ndarray  # (volumes, slices): since the slice before
    order: np.ndarray  # (slices,)
    apart: np.ndarray  # (volumes, slices): tilted slices cross a line so many spacings apart
    lead_in: int
    dummy_scans: int

    @classmethod
    def of(cls, series: Series, voxel_from_pixel: np.ndarray) -> "Pulses":
        """Before the run, the head is taken to have lain at its first pose."""
        acquisition, sizes = series.acquisition, voxel_sizes(series.affine)
        order, tr_s = np.concatenate(acquisition.groups), acquisition.repetition_time_s
        depth = crossings(voxel_from_pixel)[:, order, 2]
        apart = np.sqrt(1 + np.square(depth[..., :2] * sizes[2] / sizes[:2]).sum(axis=-1))
        first = depth[0, 0] + np.outer(order - order[0], [0, 0, apart[0, 0]])
        lead_in = int(np.ceil(4 * CSF_T1_S / tr_s))
        earlier = acquisition.slice_times_s[:1] - tr_s * np.arange(lead_in, 0, -1)[:, None]
        times = np.concatenate([earlier, acquisition.slice_times_s])[:, order]
        gaps = np.diff(times.ravel(), prepend=times[0, 0]).reshape(times.shape)
        depth = np.concatenate([np.repeat(first[None], lead_in, axis=0), depth], dtype=np.float32)
        apart = np.pad(apart[:, np.argsort(order)], ((lead_in, 0), (0, 0)), constant_values=apart[0, 0])
        return cls(depth, gaps, order, apart, lead_in, series.dummy_scans)

    def follow(self, profile: SliceProfile, lines: np.ndarray) -> np.ndarray:
        """(volumes, slices, lines, tissues, 2) against a still head, on lines (n, 2) of the boldref."""
        pulse, lines, (steady, decays) = _table(profile), lines.astype(np.float32), self._steady(profile)
        # Along a line a tilted slice is as much thicker as it is farther from the next, which the table leaves out.
        steady += (self._steady(profile, 1.02)[0] - steady) * ((self.apart - 1) / 0.02)[..., None, None]
        maps = np.empty((*self.depth.shape[:2], len(lines), 2, 2), np.float32)

        def fill(span: slice) -> None:
            _excite(self.depth, decays, self.order, pulse, steady, lines, span.start, span.stop, maps)

        # The kernel's rounding depends on a piece's length, so the pieces must not follow the number of threads.
        in_threads(fill, pieces_of(len(lines), 2 * (1 + len(lines) // 128)))
        maps[: self.lead_in + self.dummy_scans] = 0
        return maps[self.lead_in :]

    def crosstalk(self, profile: SliceProfile, shares: np.ndarray) -> np.ndarray:
        """(slices,): a still head's signal, against the usual slice's. Its neighbours' timing decides it."""
        signal = self._steady(profile)[0][self.lead_in, :, :, CHANGE]
        return (1 + (signal / np.median(signal, axis=0) - 1) @ shares).astype(np.float32)

    def _steady(self, profile: SliceProfile, apart: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """A still head's signal and shift (volumes, slices, tissues, 2), and the decays between slices."""
        still, shape = np.zeros_like(self.depth), self.depth.shape[:2]
        still[..., 2] = self.order * apart
        decays = np.exp(-self.gaps_s / np.array([profile.t1_s, CSF_T1_S])[:, None, None])
        neutral, out = (
            np.tile(np.array([1, 0], np.float32), (*shape, 2, 1)),
            np.empty((*shape, 1, 2, 2), np.float32),
        )
        _excite(still, decays, self.order, _table(profile), neutral, np.zeros((1, 2), np.float32), 0, 1, out)
        return out[:, :, 0] + neutral, decays

    def line_spacing(self, series: Series) -> float:
        """In voxels: close enough to resolve the bands in which a slice cuts across those before it."""
        tilt, lag = self.depth[self.lead_in :, :, :2].reshape(-1, 2), len(self.order) // 2
        slices_per_voxel = np.percentile(np.linalg.norm(tilt[lag:] - tilt[: len(tilt) - lag], axis=1), 98)
        widest = _WIDEST_SPACING_MM / voxel_sizes(series.affine)[:2].mean()
        wanted = min(_MOST_SLICES_BETWEEN_LINES / (slices_per_voxel + 1e-9), widest)
        return float(max(wanted, 1.0, np.sqrt(4 * series.data.nbytes / _MOST_BYTES)))


def _table(profile: SliceProfile) -> np.ndarray:
    """(offsets, 3, cells): the flip's sine, its cosine, and the sine times the depth."""
    offsets = np.arange(_PULSE_OFFSETS)[:, None] / _PULSE_OFFSETS
    depths = (np.arange(_PULSE_CELLS) - (_PULSE_CELLS - 2) / 2 - offsets) / _CELLS_PER_SLICE
    flips = profile.flips(depths)
    return np.stack([np.sin(flips), np.cos(flips), np.sin(flips) * depths], axis=1).astype(np.float32)


@kernel
def _excite(
    depth: np.ndarray,
    decays: np.ndarray,
    order: np.ndarray,
    pulse: np.ndarray,
    steady: np.ndarray,
    lines: np.ndarray,
    start: int,
    stop: int,
    out: np.ndarray,
) -> None:
    """Every slice's maps on some of the lines.

    A cell holds its missing magnetisation divided by ``scale``, so that shrinking ``scale`` relaxes all at once.
    """
    volumes, slices, _, tissues, _ = out.shape
    cells, one = (slices + 2 * MARGIN) * _CELLS_PER_SLICE, np.float32(1)
    for tissue in range(tissues):
        missing, scale = np.zeros((stop - start) * (cells + _PULSE_CELLS), np.float32), 1.0
        for volume in range(volumes):
            for n in range(slices):
                scale *= decays[tissue, volume, n]
                if scale < 1e-4:
                    for cell in range(len(missing)):
                        left = missing[cell] * np.float32(scale)
                        missing[cell] = left if left > np.float32(1e-9) else np.float32(0)
                    scale = 1.0
                now, inverse, k = np.float32(scale), np.float32(1 / scale), order[n]
                per_steady, usual_shift = (
                    one / steady[volume, k, tissue, CHANGE],
                    steady[volume, k, tissue, SHIFT],
                )
                a, b, c = depth[volume, n]
                for line in range(start, stop):
                    z = a * lines[line, 0] + b * lines[line, 1] + c
                    position = np.uint32(
                        min(max((z + MARGIN) * _CELLS_PER_SLICE, 0), cells) * _PULSE_OFFSETS + 0.5
                    )
                    at = (line - start) * (cells + _PULSE_CELLS) + position // _PULSE_OFFSETS
                    table = position % _PULSE_OFFSETS * 3 * _PULSE_CELLS
                    signal = moment = floats(0)
                    for cell in range(0, _PULSE_CELLS, LANES):
                        found = one - load(missing, at + cell) * now
                        signal += found * load(pulse, table + cell)
                        moment += found * load(pulse, table + 2 * _PULSE_CELLS + cell)
                        store(
                            missing,
                            at + cell,
                            (one - found * load(pulse, table + _PULSE_CELLS + cell)) * inverse,
                        )
                    out[volume, k, line, tissue, CHANGE] = total(signal) * per_steady - one
                    out[volume, k, line, tissue, SHIFT] = (
                        total(moment) / (total(signal) + np.float32(1e-6)) - usual_shift
                    )
