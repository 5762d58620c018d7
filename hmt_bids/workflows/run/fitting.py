"""The first stage: a run's fit, which is stored as soon as it is made."""

from dataclasses import asdict, replace

from hmt_bids.anatomy.subject import Anatomy
from hmt_bids.bids.derivatives.fit_file import StoredFit
from hmt_bids.bids.images import load_volume
from hmt_bids.bids.raw.fieldmap_checks import without_fieldmap
from hmt_bids.bids.raw.fieldmap_scans import load_fieldmap
from hmt_bids.bids.raw.runs import Run
from hmt_bids.bids.raw.series import load_series
from hmt_bids.core.errors import FieldmapError
from hmt_bids.core.images import Series
from hmt_bids.core.settings import METHODS_THAT_NEED_T1W, FitSettings, ResampleSettings
from hmt_bids.pipeline.fit import Fitted, fit


def fit_run(
    run: Run, settings: FitSettings, anatomy: Anatomy | None
) -> tuple[StoredFit, Series, FieldmapError | None]:
    """With the raw series of the tracked echo. A broken field map is done without, and its error comes last."""
    series, damage = load_series(run, run.echoes_by_contrast[0], settings.dummy_scans)
    fitted, broken = fit_series(run, series, ResampleSettings(**asdict(settings)), anatomy)
    if broken:
        fitted = replace(fitted, notes=(without_fieldmap(broken), *fitted.notes))
    acquisition = run.acquisition.with_slice_times_of(fitted.acquisition)
    return StoredFit(fitted, run.storage, acquisition, damage), series, broken


def fit_series(
    run: Run, series: Series, settings: ResampleSettings, anatomy: Anatomy | None
) -> tuple[Fitted, FieldmapError | None]:
    wanted = settings.method in METHODS_THAT_NEED_T1W or (run.fieldmap and not anatomy)
    t1w = load_volume(run.t1w) if run.t1w and wanted else None
    try:
        fieldmap = load_fieldmap(run.fieldmap) if run.fieldmap else None
        return fit(series, settings, fieldmap=fieldmap, anatomy=anatomy, t1w=t1w), None
    except FieldmapError as error:
        broken = FieldmapError(*error.args)  # without the traceback, whose frames hold the series
    return fit(series, settings, anatomy=anatomy, t1w=t1w), broken
