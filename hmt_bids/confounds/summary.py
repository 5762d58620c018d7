"""The figures that sum a run up."""

from typing import Any

import numpy as np

from hmt_bids.confounds.displacement import largest_within_volumes
from hmt_bids.confounds.quality import SignalQuality
from hmt_bids.confounds.recommended import Regressors, recommended_names
from hmt_bids.confounds.table import Confounds
from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.motion import SliceMotion

#: A volume is still disturbed where its DVARS is this many times the run's lower quartile.
DISTURBED_DVARS = 1.5
CENSORING_MM = (0.2, 0.3, 0.5)


def quality_metrics(
    confounds: Confounds, motion: SliceMotion, before: SignalQuality, after: SignalQuality
) -> dict[str, Any]:
    """The figures of a run's quality file, over its steady volumes. What was not measured is None."""
    first = len(confounds.named("non_steady_state_outlier"))
    displacement = confounds.columns["framewise_displacement"][first + 1 :]
    within = confounds.columns["within_volume_displacement"][first:]
    within_without_breathing = confounds.columns["within_volume_displacement_filtered"][first:]
    outliers = sum(column[first:].sum() for column in confounds.named("motion_outlier"))
    without_breathing = confounds.columns["framewise_displacement_filtered"][first + 1 :]
    steps = after.dvars[first + 1 :]

    def where(measured: bool, **figures: float) -> dict[str, Any]:
        return {name: np.asarray(value).item() if measured else None for name, value in figures.items()}

    return {
        **where(
            motion.method != "none",
            mean_fd_mm=displacement.mean(),
            max_fd_mm=displacement.max(),
            mean_fd_filtered_mm=without_breathing.mean(),
            max_fd_filtered_mm=without_breathing.max(),
        ),
        **where(
            motion.slice_level,
            mean_within_volume_mm=within.mean(),
            mean_within_volume_filtered_mm=within_without_breathing.mean(),
            max_within_volume_mm=within.max(),
            max_within_volume_fd_mm=largest_within_volumes(motion.without_failures().without_breathing())[
                first:
            ].max(),
        ),
        **where(
            motion.relative_residual is not None,
            outlier_slice_fraction=confounds.columns["outlier_slice_fraction"][first:].mean(),
            failed_volumes=motion.failed_volumes.sum(),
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


def breathing_metrics(confounds: Confounds, motion: SliceMotion, acquisition: Acquisition) -> dict[str, Any]:
    """The rate, and the minutes of steady volumes that censoring by framewise displacement would leave."""
    first, breathing = len(confounds.named("non_steady_state_outlier")), motion.breathing

    def minutes(column: str) -> dict[str, float]:
        steps = np.r_[0, confounds.columns[column][first + 1 :]]
        return {
            str(mm): np.count_nonzero(steps <= mm) * acquisition.repetition_time_s / 60 for mm in CENSORING_MM
        }

    rate_hz, band_hz = (breathing.rate_hz, breathing.band_hz) if breathing else (None, None)
    remaining = {
        "filtered": minutes("framewise_displacement_filtered"),
        "unfiltered": minutes("framewise_displacement"),
    }
    return {
        "breathing_rate_per_min": rate_hz and 60 * rate_hz,
        "breathing_band_per_min": band_hz and [60 * each for each in band_hz],
        "minutes_remaining": None if motion.method == "none" else remaining,
    }


def repair_metrics(stored: Confounds, acquisition: Acquisition) -> dict[str, Any]:
    """What is fit to use after correction, from the table of all stored volumes."""
    regressors, unrepaired = Regressors.choose(stored.columns), len(stored.named("unrepaired_outlier"))
    usable, per_volume = int(regressors.usable.sum()), acquisition.repetition_time_s / 60
    return {
        "steady_minutes": (usable + unrepaired) * per_volume,
        "usable_minutes": usable * per_volume,
        "unrepaired_volumes": unrepaired,
        "unrepaired_fraction": unrepaired / (usable + unrepaired),
        "mean_residual_artifact": stored.columns["residual_artifact"][regressors.usable].mean()
        if usable
        else None,
        "recommended_confounds": recommended_names(stored.columns),
        "degrees_of_freedom": regressors.dof,
    }
