"""What is worked out from a run's series. ``--motion-only`` stops before the libraries that are slow to import."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmt_bids.bids.derivatives.names import FIGURES_FOLDER, Output
from hmt_bids.bids.derivatives.run_results import Analysis, RunResult
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_bytes
from hmt_bids.confounds.artifact import find_artifact
from hmt_bids.confounds.quality import SignalQuality, signal_quality
from hmt_bids.confounds.table import add_recommended, add_signals, motion_confounds
from hmt_bids.core.images import Series
from hmt_bids.pipeline.fit import Fitted
from hmt_bids.workflows.run_anatomy import Placement

if TYPE_CHECKING:
    from hmt_bids.workflows.run_figures import RawViews


@dataclass(frozen=True, eq=False)
class RawSummary:
    """What is needed of the raw series after the corrected one has overwritten it."""

    quality: SignalQuality
    views: "RawViews | None" = None  # for the report


def look_at_raw(fitted: Fitted, series: Series, placement: Placement) -> RawSummary:
    quality = signal_quality(series.data, fitted.mask.data, fitted.dummy_scans)
    if fitted.settings.motion_only:
        return RawSummary(quality)
    from hmt_bids.workflows.run_figures import raw_views

    return RawSummary(quality, raw_views(fitted, series, placement.tissues))


def analyse(
    stage: Stage, result: RunResult, raw: RawSummary, series: Series, placement: Placement
) -> Analysis:
    """Of the corrected series. Writes the statistical maps and the figures, and returns the rest."""
    run, fitted, mask, dummies = result.run, result.fitted, result.fitted.mask, series.dummy_scans
    quality = raw.quality, signal_quality(series.data, mask.data, dummies)
    confounds = motion_confounds(fitted.motion, mask, dummies, fitted.stand_in_fraction)
    artifact = find_artifact(fitted, series)
    add_recommended(confounds, artifact, series)
    metrics: dict[str, Any] = {"calm_fraction": artifact.calm_fraction}
    if raw.views is None:
        return Analysis(placement.grids, confounds, quality, metrics)
    from hmt_bids.activation.analysis import RunActivation, analyse_run
    from hmt_bids.workflows.run_figures import draw_figures
    from hmt_bids.workflows.statistics import write_run_statistics

    add_signals(confounds, series, quality[1], mask, fitted.spin_history_load, placement.tissues)
    activation = RunActivation()
    if run.events:
        activation = analyse_run(
            series.data, mask, series.acquisition, dummies, run.events, artifact, fitted.settings
        )
        metrics |= write_run_statistics(stage, result, placement.grids, activation)
    if raw.views.by_volume:
        _, metrics["tsnr_volume_level"], metrics["dvars_volume_level"] = raw.views.by_volume
    figures = (
        draw_figures(result, raw.views, series, quality, confounds, activation.design) | placement.figures
    )
    for name, image in figures.items():
        write_bytes(
            stage.path(Output.FIGURE, folder=Path(f"sub-{run.subject}", FIGURES_FOLDER), desc=name), image
        )
    return Analysis(
        placement.grids,
        confounds,
        quality,
        metrics | placement.metrics,
        activation.notes + placement.notes,
    )
