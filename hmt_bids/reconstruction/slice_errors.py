"""The record of what is wrong with each slice once the signal model has done all it can.

A slice's error is what sets it apart from the same slice before and after it alike. That leaves out the neighbours'
own errors and any change that lasts. It is measured in blocks, at the scale that reaches a result, and outside the
patterns of the brain's own signal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.model.patterns import deviation_of, outside_patterns
from hmt_bids.model.signal import SignalModel
from hmt_bids.model.slices import PlacedSlices
from hmt_bids.numerics.threads import in_threads

#: Times the usual. Beyond twice the others' variance, a value adds more error to their mean than it takes away.
TOLERATED_VARIANCE = 2.0
LAGS = np.array([-2, -1, 1, 2])  # of the volumes that a volume is compared with

_BLOCK_MM = 10.0
_LEAST_VOLUMES = 6
#: Most of a run may be spoilt, so the usual volumes are those whose step is near that of its quietest fifth.
_QUIET_SHARE, _NEAR_QUIET = 0.2, 1.5
_FROZEN = 0.01  # of the median squared step: copies of one volume, which are no yardstick
_PRIOR_BLOCKS = 0.3  # of the fullest slice's, so that a slice with little brain does not stand out by chance
_WITHOUT_DATA = 1e6


@dataclass(frozen=True, eq=False)
class SliceErrors:
    #: (volumes, slices): of the artefact, in units of the usual noise. 0 for a sound slice.
    variance: np.ndarray
    noise: float  # the usual deviation of a block, as a share of the signal

    @property
    def without_data(self) -> np.ndarray:
        return self.variance == _WITHOUT_DATA

    def of_empty_slices(self) -> "SliceErrors":
        return replace(self, variance=self.variance * self.without_data)


def measure_errors(slices: PlacedSlices, model: SignalModel, brain: np.ndarray) -> SliceErrors:
    series = slices.series
    first = series.dummy_scans
    variance = np.zeros(series.usable.shape)
    noise = 1.0
    blocks, slice_of_block = _blocks(slices, model, brain.T)
    if len(blocks) >= _LEAST_VOLUMES and blocks.any():
        blocks *= series.usable[first:, slice_of_block]
        ratio, noise = _variance_over_usual(blocks, slice_of_block, series.acquisition.n_slices)
        variance[first:] = excess(ratio, TOLERATED_VARIANCE)
    variance[~series.usable] = _WITHOUT_DATA
    return SliceErrors(variance, noise)


def excess(ratio: np.ndarray, tolerated: float) -> np.ndarray:
    """What a variance has beyond the usual one of 1. From nothing at the tolerated ratio, it soon counts in full."""
    return np.clip(2 * (ratio - tolerated), 0, np.maximum(ratio - 1, 0))


def quiet_steps(steps: np.ndarray) -> np.ndarray:
    """Which of the steps (n, cells) between volumes are the yardstick. None are in a run that never changes."""
    squares = np.square(steps).mean(axis=1)
    changes = squares > _FROZEN * np.median(squares)
    if not changes.any():
        return changes
    return changes & (squares <= _NEAR_QUIET * np.quantile(squares[changes], _QUIET_SHARE))


def _own_squares(values: np.ndarray) -> np.ndarray:
    """(volumes,): the sum of squares that each row shares with neither the row before nor the one after it.

    It is the product of the two differences. An error that lasts for two volumes shows in those two away.
    """
    rows = np.arange(len(values))[:, None]
    others = rows + LAGS
    # Beyond an end, a farther row on the other side serves.
    others = np.where((others < 0) | (others >= len(values)), rows - LAGS - np.sign(LAGS), others)
    earlier, before, after, later = (values - values[each] for each in others.T)
    return np.maximum((before * after).sum(axis=1), (earlier * later).sum(axis=1))


def _blocks(slices: PlacedSlices, model: SignalModel, brain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean residuals (steady volumes, blocks) as shares of the signal, and each block's slice."""
    series = slices.series
    if not brain.any():
        return np.zeros((0, 0)), np.zeros(0, int)
    size = max(2, round(_BLOCK_MM / voxel_sizes(series.affine)[:2].mean()))
    level = np.abs(np.median(model.on_grid().T[brain])) + 1e-30
    box = ndimage.find_objects(brain.any(axis=0).view(np.uint8))[0]
    brain = brain[:, *box]
    row_starts, column_starts = (np.arange(0, side, size) for side in brain.shape[1:])

    def sums(image: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.add.reduceat(image, row_starts, axis=1), column_starts, axis=2)

    pixels = sums(brain.astype(np.float32))
    filled = pixels >= pixels.max() / 2

    def means_in(volume: int) -> np.ndarray:
        return sums(model.residual(slices, volume, box)[0] * brain)[filled] / (pixels[filled] * level)

    means = in_threads(means_in, range(series.dummy_scans, series.acquisition.n_volumes))
    return np.array(means, np.float32), np.nonzero(filled)[0]


def _variance_over_usual(
    blocks: np.ndarray, slice_of_block: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """(volumes, slices), and the usual deviation of a block."""
    steps = np.diff(blocks, axis=0)
    quiet = quiet_steps(steps)
    if not quiet.any():
        return np.ones((len(blocks), count)), 1.0
    deviation = deviation_of(steps[quiet]) / np.float32(np.sqrt(2))
    usual = np.r_[False, quiet]
    values = outside_patterns(blocks - blocks[usual].mean(axis=0), usual) / deviation

    sizes = np.bincount(slice_of_block, minlength=count)
    own = np.column_stack([_own_squares(each) for each in np.split(values, np.cumsum(sizes)[:-1], axis=1)])
    of_slices = np.median(own[usual], axis=0)
    of_block = max(of_slices.sum() / sizes.sum(), 1e-6)
    prior = _PRIOR_BLOCKS * sizes.max() * of_block
    return (own + prior) / (np.maximum(of_slices, sizes * of_block) + prior), float(np.median(deviation))
