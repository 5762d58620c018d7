"""Measures of a run's quality: tSNR and DVARS."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hmt_bids.numerics.voxels import map_voxels, unmask

#: DVARS is given for a series scaled to this median, as in fMRIPrep, so 10 units are 1%.
DVARS_MEDIAN = 1000.0

#: The interquartile range of a standard normal distribution.
NORMAL_IQR = 1.349


@dataclass(frozen=True, eq=False)
class SignalQuality:
    tsnr: float  # the brain's median of mean over standard deviation
    mean_dvars: float  # percent of the median signal, between steady volumes
    dvars: np.ndarray  # (volumes,) the first is NaN
    std_dvars: np.ndarray  # (volumes,) about 1 where the noise is stationary
    tsnr_map: np.ndarray  # (i, j, k)


def signal_quality(series: np.ndarray, mask: np.ndarray, dummy_scans: int) -> SignalQuality:
    """tSNR and DVARS of a series (i, j, k, volume). Dummy scans get a DVARS, and enter nothing else."""
    chunks = list(map_voxels(lambda chunk: _voxel_measures(chunk, dummy_scans), series, mask))
    squared_steps = np.sum([steps for steps, _ in chunks], axis=0)
    mean, spread, expected_step = np.concatenate([measures for _, measures in chunks], axis=1)
    varies = spread > 0
    if not varies.any():
        flat = np.concatenate([[np.nan], np.zeros(len(squared_steps))])
        return SignalQuality(0.0, 0.0, flat, flat, np.zeros(mask.shape))
    steps = np.concatenate([[np.nan], np.sqrt(squared_steps / varies.sum())])
    dvars = steps * DVARS_MEDIAN / (abs(np.median(mean[varies])) or 1.0)
    return SignalQuality(
        tsnr=float(np.median(mean[varies] / spread[varies])),
        mean_dvars=float(dvars[dummy_scans + 1 :].mean() * 100 / DVARS_MEDIAN),
        dvars=dvars,
        std_dvars=steps / (expected_step[varies].mean() or np.nan),
        tsnr_map=unmask(np.divide(mean, spread, out=np.zeros_like(mean), where=varies), mask),
    )


def streamed_quality(steady: Iterable[np.ndarray], mask: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The tSNR map, and ``tsnr`` and ``mean_dvars`` as above, of volumes that are never in memory together."""
    voxels = np.flatnonzero(mask.T)
    rows = (volume.T.ravel()[voxels].astype(np.float64) for volume in steady)
    first = previous = next(rows)
    sums, squares, squared_steps = np.zeros_like(first), np.zeros_like(first), []
    for values in rows:
        sums += values - first
        squares += np.square(values - first)
        squared_steps.append(np.square(values - previous).sum())
        previous = values
    count = len(squared_steps) + 1
    mean, spread = first + sums / count, np.sqrt(np.maximum(squares / count - (sums / count) ** 2, 0))
    varies = spread > 0
    tsnr = np.divide(mean, spread, out=np.zeros_like(mean), where=varies)
    if not varies.any():
        return unmask(tsnr, mask), 0.0, 0.0
    dvars = (
        100 * np.sqrt(np.divide(squared_steps, varies.sum())).mean() / (abs(np.median(mean[varies])) or 1.0)
    )
    return unmask(tsnr, mask), float(np.median(tsnr[varies])), float(dvars)


def _voxel_measures(chunk: np.ndarray, dummy_scans: int) -> tuple[np.ndarray, np.ndarray]:
    """Summed squared steps (volumes - 1,), and each voxel's mean, spread and expected step (3, voxels)."""
    squared_steps = np.square(np.diff(chunk, axis=0)).sum(axis=1, dtype=np.float64)
    steady = np.ascontiguousarray(chunk[dummy_scans:].T)
    mean = steady.mean(axis=1, dtype=np.float64)
    centred = steady - mean[:, None].astype(np.float32)
    power = np.einsum("vt,vt->v", centred, centred)
    lag_one = np.einsum("vt,vt->v", centred[:, 1:], centred[:, :-1]) / np.where(power > 0, power, 1)
    # Nichols (2013): the step that a stationary AR(1) series with this robust spread would take.
    last = steady.shape[1] - 1
    steady.sort(axis=1)
    robust_spread = (steady[:, 3 * last // 4] - steady[:, last // 4]) / NORMAL_IQR
    expected_step = np.sqrt(2 * np.maximum(1 - lag_one, 0)) * robust_spread
    return squared_steps, np.stack([mean, np.sqrt(power / steady.shape[1]), expected_step])
