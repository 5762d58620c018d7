"""The figures that sum a run up."""

import numpy as np

from hmt_bids.confounds.quality import SignalQuality
from hmt_bids.confounds.table import Confounds

#: A volume is still disturbed where its DVARS is this many times the run's lower quartile.
DISTURBED_DVARS = 1.5


def quality_metrics(confounds: Confounds, before: SignalQuality, after: SignalQuality) -> dict[str, float]:
    """The figures of a run's quality file, over its steady volumes."""
    first = len(confounds.named("non_steady_state_outlier"))
    displacement = confounds.columns["framewise_displacement"][first + 1 :]
    within = confounds.columns["within_volume_displacement"][first:]
    outliers = sum(column[first:].sum() for column in confounds.named("motion_outlier"))
    steps = after.dvars[first + 1 :]
    return {
        "mean_fd_mm": float(displacement.mean()),
        "max_fd_mm": float(displacement.max()),
        "mean_within_volume_mm": float(within.mean()),
        "max_within_volume_mm": float(within.max()),
        "outlier_slice_fraction": float(confounds.columns["outlier_slice_fraction"][first:].mean()),
        "motion_outlier_fraction": float(outliers / len(within)),
        "disturbed_volume_fraction": float(np.mean(steps > DISTURBED_DVARS * np.quantile(steps, 0.25))),
        "tsnr_before": before.tsnr,
        "tsnr_after": after.tsnr,
        "dvars_before": before.mean_dvars,
        "dvars_after": after.mean_dvars,
    }
