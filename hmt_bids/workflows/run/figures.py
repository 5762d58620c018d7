"""The report's figures that need a run's series, drawn while that is in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from hmt_bids.confounds.gains import partial_corrections
from hmt_bids.confounds.quality import SignalQuality, streamed_quality
from hmt_bids.confounds.signals import Tissues
from hmt_bids.confounds.table import Confounds, motion_confounds
from hmt_bids.core.images import Series
from hmt_bids.numerics.threads import together
from hmt_bids.pipeline.apply import apply_by_volume
from hmt_bids.pipeline.fit import Fitted
from hmt_bids.reconstruction.reconstructor import Reconstructor
from hmt_bids.report import motion_figure, overlays, series_figures
from hmt_bids.report.breathing_figure import draw_spectrum
from hmt_bids.report.field_figures import draw_distortion, draw_field_change
from hmt_bids.report.series_figures import CarpetRows
from hmt_bids.workflows.run.result import RunResult


@dataclass(frozen=True, eq=False)
class RawViews:
    displacements_mm: dict[str, np.ndarray]
    worst: int  # the volume that moved most
    worst_volume: np.ndarray
    rows: CarpetRows
    carpet: np.ndarray
    #: The tSNR map, tSNR and DVARS with one pose per volume. Interpolation raises tSNR by itself, so the raw series
    #: is no fair yardstick.
    by_volume: tuple[np.ndarray, float, float] | None
    tsnr_by_part: dict[str, float]  # between that and the whole correction


def raw_views(fitted: Fitted, raw: Series, tissues: Tissues | None) -> RawViews:
    mask, dummies = fitted.mask.data, fitted.dummy_scans
    columns = motion_confounds(fitted.motion, fitted.mask, dummies).columns
    displacements, by_volume, by_part = {"framewise": columns["framewise_displacement"]}, None, {}

    def quality_of(reconstructor: Reconstructor) -> tuple[np.ndarray, float, float]:
        return streamed_quality(islice(reconstructor.volumes(), dummies, None), mask)

    if fitted.motion.slice_level:
        displacements["within the volume"] = columns["within_volume_displacement"]
        by_volume = quality_of(apply_by_volume(fitted, raw))
        by_part = {name: quality_of(partly)[1] for name, partly in partial_corrections(fitted, raw)}
    worst = dummies + int(np.nanargmax(list(displacements.values())[-1][dummies:]))
    regions = {"brain": mask}
    if tissues:
        regions = {"gray matter": mask & (tissues.gray > 0.5), "the rest": mask & (tissues.gray <= 0.5)}
    rows = CarpetRows.within({name: region for name, region in regions.items() if region.any()})
    return RawViews(displacements, worst, raw.data[..., worst].copy(), rows, rows.of(raw), by_volume, by_part)


def draw_figures(
    result: RunResult,
    raw: RawViews,
    series: Series,
    quality: tuple[SignalQuality, SignalQuality],
    confounds: Confounds,
) -> dict[str, bytes]:
    fitted, kept, worst = result.fitted, result.damage.kept, raw.worst
    unrepaired = sum(confounds.named("unrepaired_outlier"), np.zeros(series.acquisition.n_volumes)) > 0
    tsnr = {"As acquired": quality[0].tsnr_map}
    if raw.by_volume:
        tsnr["One pose per volume"] = raw.by_volume[0]
    is_tracked = fitted.motion.method != "none"
    drawings: dict[str, Callable[[], bytes]] = {
        "carpet": partial(
            series_figures.draw_carpets,
            raw.rows,
            raw.carpet,
            series,
            raw.displacements_mm if is_tracked else None,
            quality,
            kept,
            confounds.columns["residual_artifact"],
            unrepaired,
        ),
        "tsnr": partial(series_figures.draw_tsnr, tsnr | {"Corrected": quality[1].tsnr_map}, fitted.mask),
    }
    if is_tracked:
        drawings["motion"] = partial(
            motion_figure.draw_motion, fitted.motion, series.acquisition, worst, kept.indices[worst]
        )
        drawings["volume"] = partial(
            series_figures.draw_volume,
            raw.worst_volume,
            series.data[..., worst],
            fitted.boldref,
            fitted.mask.data,
        )
    if not fitted.coregistration:
        drawings["mask"] = partial(overlays.draw_mask, fitted.boldref, fitted.mask)
        if fitted.distortion:
            drawings["distortion"] = partial(draw_distortion, fitted)
    if fitted.motion.breathing:
        drawings["breathing"] = partial(draw_spectrum, fitted.motion.breathing)
    if fitted.motion.variance_explained:
        drawings["fieldchange"] = partial(draw_field_change, fitted.model.field_change, fitted.mask)
    return dict(zip(drawings, together(*drawings.values()), strict=True))
