"""A band-pass filter as regressors, so that filtering, regression and censoring are one fit.

Done one after another, each would bring back some of what the others removed, and a filter would spread a
censored volume's artefact to its neighbours.
"""

from dataclasses import replace

import numpy as np

from hmt_bids.confounds.drift import HIGH_PASS_PERIOD_S
from hmt_bids.confounds.recommended import Regressors
from hmt_bids.core.acquisition import Acquisition

#: That denoising must leave.
LEAST_DOF = 5

Band = tuple[float, float]


def band_passed(regressors: Regressors, acquisition: Acquisition, band_hz: Band) -> Regressors:
    """With the cosines outside the band in place of those of drift. ``acquisition`` is of all stored volumes."""
    frequencies_hz, onsets_s = _frequencies_hz(acquisition), acquisition.volume_onsets_s
    times_s = onsets_s - onsets_s[0] + acquisition.repetition_time_s / 2
    stop_band = np.cos(2 * np.pi * np.outer(times_s, frequencies_hz[~_passes(frequencies_hz, band_hz)]))
    columns = {name: values for name, values in regressors.columns.items() if not name.startswith("cosine")}
    return replace(regressors, columns=columns, stop_band=stop_band)


def objection_to_band(acquisition: Acquisition, band_hz: Band) -> str | None:
    """What is known before any volume is censored."""
    flag, nyquist_hz = "--band-pass {:g} {:g}".format(*band_hz), 0.5 / acquisition.repetition_time_s
    if band_hz[1] > nyquist_hz * (1 + 1e-6):
        return (
            f"{flag} reaches beyond the Nyquist frequency, {nyquist_hz:.3g} Hz at a repetition time of "
            f"{acquisition.repetition_time_s:g} s. Give the band in Hz, as in 0.01 0.1."
        )
    if (dof := np.count_nonzero(_passes(_frequencies_hz(acquisition), band_hz))) < LEAST_DOF:
        return (
            f"{flag} leaves {dof} degrees of freedom in this run, and denoising needs {LEAST_DOF}. Widen the band, or "
            "leave the run out."
        )
    return None


def _frequencies_hz(acquisition: Acquisition) -> np.ndarray:
    """Of the discrete cosine transform, without the constant."""
    length_s = np.ptp(acquisition.volume_onsets_s) + acquisition.repetition_time_s
    return np.arange(1, acquisition.n_volumes) / (2 * length_s)


def _passes(frequencies_hz: np.ndarray, band_hz: Band) -> np.ndarray:
    """A band from 0 still leaves out drift."""
    low_hz, high_hz = band_hz[0] or 1 / HIGH_PASS_PERIOD_S, band_hz[1]
    return (frequencies_hz >= low_hz * (1 - 1e-9)) & (frequencies_hz <= high_hz * (1 + 1e-9))
