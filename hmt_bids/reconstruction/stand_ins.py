"""Where a slice cannot be repaired, the same slice of the volumes around it stands in, wholly or in part.

Only the residual is borrowed, so the anatomy stays that of the slice's own pose. Three rules keep real signal safe.
A slice needs a reason to be doubted: the head moved, or it is an outlier. It must stand out both in its finest
detail, which brain activity hardly has, and in coarse blocks, which is what reaches a result. And only sound slices
lend, so a stretch of bad volumes is not smoothed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.motion import SliceMotion, Status
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices, spread_out
from hmt_bids.numerics.threads import in_threads

_LAGS = np.array([-2, -1, 1, 2])  # of the volumes that may lend
_MOVED_MM = 0.5  # since the same slice of the volume before, as framewise displacement
_BLOCK_MM = 7.0
_TOLERATED_VARIANCE = 2.5  # times the usual
_USUAL_SPREAD = 2.0  # between the variances of pixels, within which none is spared
_QUIET_VOLUMES, _AT_ONCE = 12, 24


@dataclass(frozen=True, eq=False)
class StandIns:
    """A Wiener filter in time. A pixel takes ``odds / (Σ odds + spared)`` of each neighbour."""

    odds: np.ndarray  # (volumes, slices, lags)
    spared: np.ndarray  # (slices, rows, columns): above 1 where a pixel's own signal varies more than most

    @property
    def shares(self) -> np.ndarray:
        """(volumes, slices): how much of a usual pixel is replaced."""
        odds = self.odds.sum(axis=2, dtype=float)
        return odds / (odds + 1)

    def mended(
        self, residual: np.ndarray, volume: int, slices: PlacedSlices, model: SignalModel
    ) -> np.ndarray:
        odds = self.odds[volume, :, :, None, None]
        if not odds.any():
            return residual
        total = residual * self.spared
        for n in np.flatnonzero(odds.any(axis=(0, 2, 3))):
            total += odds[:, n] * model.residual(slices, volume + int(_LAGS[n]))[0]
        return total / (odds.sum(axis=1) + self.spared)


def find_stand_ins(
    slices: PlacedSlices, motion: SliceMotion, model: SignalModel, brain: np.ndarray
) -> StandIns | None:
    series, first = slices.series, slices.series.dummy_scans
    volumes = np.arange(series.acquisition.n_volumes)
    around = volumes[:, None] + _LAGS
    exists = (around >= first) & (around < len(volumes))
    around = np.clip(
        np.where(exists, around, around - 2 * _LAGS), first, len(volumes) - 1
    )  # mirrored at the ends
    doubted = _doubted(motion) & series.usable & (volumes >= first)[:, None]
    near_doubt = doubted.sum(axis=1) + doubted[around].sum(axis=(1, 2))
    quiet = spread_out(exists.all(axis=1) / (1 + near_doubt) ** 2, _QUIET_VOLUMES)
    if not (doubted.any() and len(quiet) and brain.any()):
        return None
    judged, variance = (
        np.union1d(np.flatnonzero(doubted.any(axis=1)), quiet),
        np.zeros((len(volumes), 2, doubted.shape[1])),
    )
    for some in np.array_split(judged, -(-len(judged) // _AT_ONCE)):
        variance[some] = _own_variance(slices, model, brain.T, some, around[some])
    usual = np.median(variance[quiet], axis=0)
    ratio = doubted * (variance / (np.maximum(usual, np.median(usual, axis=1, keepdims=True)) + 1e-30)).min(
        axis=1
    )
    excess = np.clip(2 * (ratio - _TOLERATED_VARIANCE), 0, np.maximum(ratio - 1, 0))

    # In units of the usual variance, a neighbour errs by its noise and by how the signal changes meanwhile.
    precision = (exists[..., None] & (series.usable & (excess == 0))[around]).swapaxes(1, 2) / (
        1 + np.abs(_LAGS)
    )
    odds = excess[..., None] * precision / (1 + precision.sum(axis=2, keepdims=True))
    return StandIns(odds.astype(np.float32), _spared(slices, model, brain.T, quiet)) if odds.any() else None


def _doubted(motion: SliceMotion) -> np.ndarray:
    """(volumes, slices). Tissue remembers a movement in the next volume too."""
    moved = motion.without_failures().slice_steps_mm() > _MOVED_MM
    return (moved | np.r_[False, moved[:-1]])[:, None] | (motion.status == Status.OUTLIER) | motion.failed


def _own_variance(
    slices: PlacedSlices, model: SignalModel, brain: np.ndarray, volumes: np.ndarray, around: np.ndarray
) -> np.ndarray:
    """(volumes, 2, slices): by which a slice differs from those before and after it alike, in detail and in blocks.

    The product of the two differences leaves out the neighbours' own errors, and any change that lasts.
    """
    size, pixels = (
        max(2, round(_BLOCK_MM / voxel_sizes(slices.series.affine)[:2].mean())),
        brain.sum(axis=(1, 2)),
    )
    # Around the brain, in whole blocks.
    down, along = (
        slice(max(side.start - 1, 0) // size * size, side.stop + size)
        for side in ndimage.find_objects(brain.any(axis=0).view(np.uint8))[0]
    )
    brain = brain[:, down, along]
    rows, columns = np.array(brain.shape[1:]) // size * size

    def parts_of(volume: int) -> list[np.ndarray]:
        image = model.residual(slices, volume, (down, along))[0] * brain
        blocks = sum(image[:, a:rows:size, b:columns:size] for a, b in np.ndindex(size, size))
        return [np.diff(np.diff(image, axis=1), axis=2), np.asarray(blocks)]

    needed = np.union1d(volumes, around).tolist()
    parts = dict(zip(needed, in_threads(parts_of, needed), strict=True))

    def own(n: int, part: int) -> np.ndarray:
        a, b, c, d = (parts[volumes[n]][part] - parts[other][part] for other in around[n])
        return np.maximum(np.einsum("kji,kji->k", b, c), np.einsum("kji,kji->k", a, d))

    sums = in_threads(lambda n: [own(n, 0), own(n, 1)], range(len(volumes)))
    return np.array(sums) / (pixels + 0.2 * pixels.max() + 1)


def _spared(slices: PlacedSlices, model: SignalModel, brain: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    def squared_step(volume: int) -> np.ndarray:
        return np.square(model.residual(slices, volume)[0] - model.residual(slices, volume - 1)[0])

    variance = ndimage.uniform_filter(sum(in_threads(squared_step, quiet.tolist())), (1, 3, 3))
    return np.maximum(variance / (_USUAL_SPREAD * np.median(variance[brain]) + 1e-30), 1).astype(np.float32)
