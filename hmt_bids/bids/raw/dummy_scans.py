"""Volumes at the start of a run whose magnetisation is not yet in steady state."""

import numpy as np

from hmt_bids.bids.headers import MIN_VOLUMES

VOLUMES_FOR_STEADY_STATE = 50  # few enough that scanner drift stays well under the least excess
#: Unsaturated tissue is tens of percent brighter, while a 20° turn brightens a volume by up to 3% through
#: spin history. Once the first volume has shown a transient, its tail is followed further down.
_LEAST_EXCESS_OF_FIRST, _LEAST_EXCESS_OF_TAIL = 0.05, 0.015
#: What a scanner's own dummy scans leave is fainter. Unlike motion, it brightens nearly all of the tissue.
_LEAST_FAINT_EXCESS, _LEAST_SHARE_BRIGHTER, _LEAST_STEPS = 0.02, 0.75, 5
_LEAST_PLATEAU, _LEAST_EXCESS_OF_PLATEAU = 5, 0.03
_SOON_AFTER = slice(3, 12)
_SD_PER_MAD = 1.4826


def count_dummy_scans(sample: np.ndarray, levels: np.ndarray) -> int:
    """From the ``sample_of`` a run and its ``levels_of``, without the volumes that have no signal."""
    most = min(min(len(levels), VOLUMES_FOR_STEADY_STATE) // 2, len(levels) - MIN_VOLUMES)
    if most < 1:
        return 0
    late = levels[most:VOLUMES_FOR_STEADY_STATE]
    steady = np.median(late)
    spread = _SD_PER_MAD * np.median(np.abs(late - steady))

    def stands_out(level: float, least_excess: float) -> bool:
        return bool(level - steady > max(least_excess * steady, 4 * spread))

    count = int(stands_out(levels[0], _LEAST_EXCESS_OF_FIRST) or _is_faintly_brighter(sample, levels))
    while 0 < count < most and stands_out(levels[count], _LEAST_EXCESS_OF_TAIL):
        count += 1
    if _is_plateau(levels[:count] / steady - 1):
        return count_dummy_scans(sample[:count], levels[:count])
    return count


def _is_plateau(excess: np.ndarray) -> bool:
    """A transient fades. What stays level is a stretch at another gain, and must not be dropped in silence."""
    return len(excess) >= _LEAST_PLATEAU and excess[-1] > max(
        _LEAST_EXCESS_OF_PLATEAU, 0.85 * excess[len(excess) // 2]
    )


def _is_faintly_brighter(sample: np.ndarray, levels: np.ndarray) -> bool:
    """Against the volumes soon after, so that drift does not count."""
    steady = np.median(levels[_SOON_AFTER])
    usual_step = np.median(np.abs(np.diff(levels[1:VOLUMES_FOR_STEADY_STATE])))
    if levels[0] - steady < max(_LEAST_FAINT_EXCESS * steady, _LEAST_STEPS * usual_step):
        return False
    from scipy.ndimage import uniform_filter

    later = np.median(sample[_SOON_AFTER], axis=0)
    brighter = uniform_filter(sample[0] - later, (1, 3, 3)) > 0
    return bool(brighter[later > steady / 2].mean() > _LEAST_SHARE_BRIGHTER)
