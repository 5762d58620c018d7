"""The figures that sum a run up."""

import numpy as np

from hmt_bids.confounds.displacement import largest_within_volumes
from hmt_bids.confounds.quality import SignalQuality
from hmt_bids.confounds.table import Confounds
from hmt_bids.motion import SliceMotion

#: A volume is still disturbed where its DVARS is this many times the run's lower quartile.
DISTURBED_DVARS = 1.5


def quality_metrics(
    confounds: Confounds, motion: SliceMotion, before: SignalQuality, after: SignalQuality
) -> dict[str, float | None]:
    """The figures of a run's quality file, over its steady volumes. What was not measured is None."""
    first = len(confounds.named("non_steady_state_outlier"))
    displacement = confounds.columns["framewise_displacement"][first + 1 :]
    within = confounds.columns["within_volume_displacement"][first:]
    outliers = sum(column[first:].sum() for column in confounds.named("motion_outlier"))
    steps = after.dvars[first + 1 :]

    def where(measured: bool, **figures: float) -> dict[str, float | None]:
        return {name: np.asarray(value).item() if measured else None for name, value in figures.items()}

    return {
        **where(motion.method != "none", mean_fd_mm=displacement.mean(), max_fd_mm=displacement.max()),
        **where(
            motion.slice_level,
            mean_within_volume_mm=within.mean(),
            max_within_volume_mm=within.max(),
            max_within_volume_fd_mm=largest_within_volumes(motion)[first:].max(),
        ),
        **where(
            motion.relative_residual is not None,
            outlier_slice_fraction=confounds.columns["outlier_slice_fraction"][first:].mean(),
        ),
        **where(
            "std_dvars" in confounds.columns,
            motion_outlier_fraction=outliers / len(within),
            motion_outliers=outliers,
        ),
        "disturbed_volume_fraction": float(np.mean(steps > DISTURBED_DVARS * np.quantile(steps, 0.25))),
        "tsnr_before": before.tsnr,
        "tsnr_after": after.tsnr,
        "dvars_before": before.mean_dvars,
        "dvars_after": after.mean_dvars,
    }
