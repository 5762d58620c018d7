"""Slow drift, as a basis of cosines."""

import numpy as np

from hmt_bids.core.acquisition import Acquisition

HIGH_PASS_PERIOD_S = 128.0


def cosine_basis(acquisition: Acquisition, dummy_scans: int) -> np.ndarray:
    """Cosines (steady volumes, n) with periods down to the high-pass period, without the constant.

    For evenly spaced volumes this is the orthonormal DCT-II basis.
    """
    times = acquisition.volume_onsets_s[dummy_scans:] - acquisition.volume_onsets_s[dummy_scans]
    step = acquisition.repetition_time_s
    span = times[-1] + step
    order = min(int(2 * span / HIGH_PASS_PERIOD_S + 1e-9), len(times) - 1)
    phases = np.pi * (times + step / 2) / span
    return np.sqrt(2 / len(times)) * np.cos(np.outer(phases, np.arange(1, order + 1)))
