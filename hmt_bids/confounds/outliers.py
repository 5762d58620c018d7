"""Which runs of a study stand out for the worse."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

#: In robust standard deviations from the median (Iglewicz and Hoaglin 1993).
OUTLIER_Z = 3.5
MIN_RUNS = 4

_SD_PER_MAD = 1.4826


@dataclass(frozen=True)
class _Rule:
    words: str
    sign: int  # 1 where more is worse
    least_sd: float = 0.0  # keeps a trivial difference among very similar runs from counting
    limit: float = np.inf  # for runs with too few peers to be compared


_RULES = {
    "mean_fd_filtered_mm": _Rule("framewise displacement", 1, least_sd=0.03, limit=0.5),
    "mean_within_volume_filtered_mm": _Rule("motion within volumes", 1, least_sd=0.03, limit=0.5),
    "outlier_slice_fraction": _Rule("share of outlier slices", 1, least_sd=0.005, limit=0.1),
    "dvars_after": _Rule("DVARS", 1),
    "tsnr_after": _Rule("tSNR", -1),
}
OUTLIER_MEASURES = tuple(_RULES)


def outlying_runs(metrics: Mapping[str, np.ndarray], peers: np.ndarray) -> list[list[str]]:
    """For each run, what marks it. Runs with the same ``peers`` value are compared; NaN is unknown."""
    reasons: list[list[str]] = [[] for _ in peers]
    for name, rule in _RULES.items():
        values = metrics.get(name, np.full(len(peers), np.nan))
        scores = np.full(len(peers), np.nan)
        for group in np.unique(peers):
            members = (peers == group) & np.isfinite(values)
            if members.sum() >= MIN_RUNS:
                scores[members] = rule.sign * _robust_z(values[members], rule.least_sd)
        for run, (value, score) in enumerate(zip(values, scores, strict=True)):
            if np.isnan(score) and value > rule.limit:
                reasons[run].append(f"{rule.words} above {rule.limit:g}")
            elif score > OUTLIER_Z:
                reasons[run].append(f"unusually {'high' if rule.sign > 0 else 'low'} {rule.words}")
    return reasons


def _robust_z(values: np.ndarray, least_sd: float) -> np.ndarray:
    median = np.median(values)
    spread = max(_SD_PER_MAD * np.median(np.abs(values - median)), 0.1 * abs(median), least_sd, 1e-12)
    return (values - median) / spread
