"""Find a run's own breathing in its poses.

A notch filter would ring around every jerk. So the work is done on the velocity, with the moments of sudden movement
left out and bridged by the breathing on either side. What is subtracted from the poses then holds nothing of a jerk.
"""

import numpy as np
from scipy import ndimage

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.geometry import POWER_RADIUS_MM
from hmt_bids.core.motion import Breathing

_RATES_HZ = (0.14, 0.68)
#: With one pose per volume, adults' breathing stays under the Nyquist frequency up to this repetition time.
_LONGEST_STEP_S = 1.05
_SHORTEST_STEP_S, _SHORTEST_RUN_S, _SEGMENT_S = 0.1, 15.0, 32.0
_LEAST_VOLUMES = 12
_TO_MM = np.repeat([1.0, POWER_RADIUS_MM], 3)
#: A movement is sudden at this many times the run's lower quartile of speed, within these limits.
_SUDDEN, _SUDDEN_MM_S, _AROUND_SUDDEN_S = 10.0, (0.5, 3.0), 0.4
#: A peak counts at this many times the spectrum on either side, and within these sizes (root mean square).
_LEAST_PROMINENCE, _SIZES_MM = 5.0, (0.004, 0.6)
_LEAST_HALF_BAND_HZ, _EDGE_HZ = 0.09, 0.03
_BRIDGING_ITERATIONS = 10
_SMOOTHING_S = 0.12  # keeps tremor out


def find_breathing(acquisition: Acquisition, poses: np.ndarray) -> Breathing | None:
    """From the poses (n, 6) of all excitations or of all volumes. None where they are too few, or would alias."""
    by_volume = len(poses) == acquisition.n_volumes
    times = acquisition.volume_onsets_s if by_volume else acquisition.excitation_times_s
    usual_s = float(np.median(np.diff(times)))
    if usual_s > _LONGEST_STEP_S or np.ptp(times) < _SHORTEST_RUN_S or acquisition.n_volumes < _LEAST_VOLUMES:
        return None
    step_s = max(usual_s, _SHORTEST_STEP_S)
    grid = np.arange(times[0], times[-1] + step_s / 2, step_s)
    velocity, known = _quiet_velocity(times, poses * _TO_MM, grid)

    hertz, power = _spectrum(velocity * known[:, None], step_s)
    power /= max(known.mean(), 0.05)
    density = power.sum(axis=1) / (2 * np.pi * hertz) ** 2
    if (found := _peak(hertz, power, acquisition.repetition_time_s)) is None:
        return Breathing(hertz, density)
    rate_hz, band_hz = found
    breath = _band_of(velocity, known, step_s, band_hz)
    if not _SIZES_MM[0] < np.linalg.norm(breath.std(axis=0)) < _SIZES_MM[1]:
        return Breathing(hertz, density)
    breath = np.column_stack([np.interp(times, grid[1:] - step_s / 2, each) for each in breath.T]) / _TO_MM
    per_slice = (
        np.repeat(breath[:, None], acquisition.n_slices, axis=1)
        if by_volume
        else acquisition.per_slice(breath)
    )
    return Breathing(hertz, density, rate_hz, band_hz, per_slice)


def _quiet_velocity(times: np.ndarray, mm: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Between the grid's times (n - 1, 6), and where it is known: neither in a gap nor near a sudden movement."""
    step_s, gaps_s = grid[1] - grid[0], np.diff(times)
    mm = ndimage.gaussian_filter1d(mm, _SMOOTHING_S / np.median(gaps_s), axis=0, mode="nearest")
    velocity = np.diff([np.interp(grid, times, each) for each in mm.T]).T / step_s
    interval = np.searchsorted(times, grid[1:] - step_s / 2).clip(1, len(gaps_s)) - 1
    sampled = gaps_s[interval] < max(1.5 * np.median(gaps_s), 0.8)
    velocity -= np.median(velocity, axis=0)
    speed = np.linalg.norm(velocity, axis=1)
    sudden = speed > np.clip(_SUDDEN * np.percentile(speed[sampled], 25), *_SUDDEN_MM_S)
    return velocity, sampled & ~ndimage.maximum_filter1d(sudden, 2 * round(_AROUND_SUDDEN_S / step_s) + 1)


def _spectrum(values: np.ndarray, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Welch's: the frequencies above 0, and the density (frequencies, 6)."""
    length = min(len(values), round(_SEGMENT_S / step_s))
    starts = np.linspace(0, len(values) - length, 1 + int(np.ceil(3 * (len(values) / length - 1)))).astype(
        int
    )
    taper, padded = np.hanning(length + 2)[1:-1, None], round(4 * _SEGMENT_S / step_s)
    power = np.mean(
        [np.abs(np.fft.rfft(values[at : at + length] * taper, padded, axis=0)) ** 2 for at in starts], axis=0
    )
    return np.fft.rfftfreq(padded, step_s)[1:], power[1:] * 2 * step_s / np.square(taper).sum()


def _peak(
    hertz: np.ndarray, power: np.ndarray, repetition_time_s: float
) -> tuple[float, tuple[float, float]] | None:
    """The rate and the band of the highest peak in the velocity's spectrum that stands out from both its sides."""
    total = ndimage.gaussian_filter1d(power.sum(axis=1), 0.012 / hertz[0])
    is_top = np.r_[False, (total[1:-1] > total[:-2]) & (total[1:-1] >= total[2:]), False]
    tops = np.flatnonzero(is_top & (hertz > _RATES_HZ[0]) & (hertz < _RATES_HZ[1]))
    if not len(tops):
        return None
    top = tops[np.argmax(total[tops])]
    ratio = hertz / hertz[top]
    sides = [total[(ratio > low) & (ratio < high)] for low, high in ((0.3, 0.65), (1.35, 1.7))]
    ground = max(np.median(side) for side in sides if len(side))
    # What the model misses in a slice comes back with every volume.
    from_harmonic_hz = abs((hertz[top] * repetition_time_s + 0.5) % 1 - 0.5) / repetition_time_s
    if total[top] < _LEAST_PROMINENCE * ground * (4 if from_harmonic_hz < _EDGE_HZ else 1):
        return None
    stretches = ndimage.label((total > max(2 * ground, total[top] / 30)) & (ratio > 0.55) & (ratio < 1.5))[0]
    inside = stretches == stretches[top]
    rate_hz = float(np.average(hertz[inside], weights=total[inside] ** 2))
    low, high = hertz[inside][[0, -1]]
    return rate_hz, (min(low, rate_hz - _LEAST_HALF_BAND_HZ), max(high, rate_hz + _LEAST_HALF_BAND_HZ))


def _band_of(
    velocity: np.ndarray, known: np.ndarray, step_s: float, band_hz: tuple[float, float]
) -> np.ndarray:
    """The displacement within the band, of a velocity whose unknown parts are filled from that band in turn."""
    count = len(velocity)
    padded = 1 << int(np.ceil(np.log2(count + 1 / _EDGE_HZ / step_s)))
    hertz = np.fft.rfftfreq(padded, step_s)
    inside = np.clip(np.minimum(hertz - band_hz[0], band_hz[1] - hertz) / _EDGE_HZ + 1, 0, 1)
    response, filled = np.sin(np.pi / 2 * inside)[:, None] ** 2, np.zeros((padded, 6))
    for _ in range(_BRIDGING_ITERATIONS):
        filled[:count][known] = velocity[known]
        spectrum = np.fft.rfft(filled, axis=0) * response
        filled = np.fft.irfft(spectrum, padded, axis=0)
    per_difference = step_s / (2j * np.sin(np.pi * step_s * np.maximum(hertz, 1e-6)))
    return np.fft.irfft(spectrum * per_difference[:, None], padded, axis=0)[:count]
