"""A run's series, masks and tables, each with its sidecar."""

from typing import Any

import numpy as np

from hmt_bids.bids.derivatives import sidecars
from hmt_bids.bids.derivatives.grids import OutputGrid
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.run_results import Analysis, CorrectedRun
from hmt_bids.bids.derivatives.slice_table import write_slice_table
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_itk_transform, write_table
from hmt_bids.bids.raw.runs import Run
from hmt_bids.confounds.table import for_stored_volumes
from hmt_bids.geometry import POSE_NAMES


def write_series(stage: Stage, corrected: CorrectedRun, grids: list[OutputGrid]) -> None:
    """The corrected series in each space that was asked for, straight from the raw slices."""
    wanted = [grid for grid in grids if grid.name in corrected.settings.output_spaces]
    # Without anatomy, or with --motion-only, a run still gets its native series. That one overwrites the raw slices.
    for grid in sorted(wanted or grids[:1], key=lambda grid: grid.space is None):
        if grid.space is None:
            volumes = iter(np.moveaxis(corrected.series.data, 3, 0))
        else:
            volumes = corrected.correction.volumes_at(grid.space.points)
        if not corrected.damage.kept.mask.all():
            volumes = corrected.damage.kept.interleaved(volumes, _boldref_on(grid, corrected))
        path = stage.path(Output.BOLD, stem=corrected.run.stems[corrected.echo], space=grid.name)
        grid.save_series(path, volumes, corrected.run.acquisition, _series_sidecar(corrected, grid))


def write_tables_and_masks(stage: Stage, corrected: CorrectedRun, analysis: Analysis) -> None:
    run, matrix, kept = corrected.run, analysis.t1w_from_boldref, corrected.damage.kept
    source = {"Sources": [sidecars.raw_uri(run, run.bolds[corrected.echo])]}
    for grid in analysis.grids:
        _write_reference_and_mask(stage, corrected, grid, source)
    if distortion := corrected.correction.distortion:
        described = {
            "Description": "The static field, in the undistorted frame of the reference image",
            "Units": "Hz",
            "Sources": _fieldmap_sources(run),
            **sidecars.spatial_reference(run, "native"),
        }
        analysis.grids[0].save(stage.path(Output.FIELDMAP), distortion.field_hz.data, described)
    write_slice_table(
        stage.path(Output.SLICE_MOTION), kept.stored_motion(corrected.motion), run, matrix, source
    )
    confounds = for_stored_volumes(analysis.confounds, kept)
    write_table(stage.path(Output.CONFOUNDS), confounds.columns, confounds.metadata)
    # pybids takes every table of a run for confounds, and the last by name wins. It must not be the slice table.
    write_table(
        stage.path(Output.VOLUME_MOTION),
        {name: confounds.columns[name] for name in POSE_NAMES},
        {name: confounds.metadata[name] for name in POSE_NAMES},
    )
    if matrix is not None and run.t1w and not corrected.settings.motion_only:
        target = sidecars.spatial_reference(run, "T1w") if run.anatomy else {}
        sources = [*source["Sources"], sidecars.raw_uri(run, run.t1w)]
        write_itk_transform(stage.path(Output.COREGISTRATION), matrix, {"Sources": sources, **target})


def _boldref_on(grid: OutputGrid, corrected: CorrectedRun) -> np.ndarray:
    boldref = corrected.correction.boldref
    return grid.space.resample(boldref) if grid.space else boldref.data


def _fieldmap_sources(run: Run) -> list[str]:
    return [sidecars.raw_uri(run, path) for path in run.fieldmap.images] if run.fieldmap else []


def _write_reference_and_mask(
    stage: Stage, corrected: CorrectedRun, grid: OutputGrid, source: dict[str, Any]
) -> None:
    common = source | sidecars.spatial_reference(corrected.run, grid.name)
    grid.save(
        stage.path(Output.BRAIN_MASK, space=grid.name),
        grid.mask,
        {"Description": "The brain, as found in the reference image", "Type": "Brain", **common},
    )
    grid.save(
        stage.path(Output.RESAMPLED_BOLDREF if grid.space else Output.BOLDREF, space=grid.name),
        _boldref_on(grid, corrected),
        {"Description": "The image that all slices are aligned to", "SkullStripped": False, **common},
    )


def _series_sidecar(corrected: CorrectedRun, grid: OutputGrid) -> dict[str, Any]:
    run, correction, acquisition = corrected.run, corrected.correction, corrected.run.acquisition
    sidecar = {
        "Description": "Reconstructed from the raw slices at their estimated poses, without smoothing",
        **sidecars.carried_over(
            run, corrected.echo, native=grid.space is None, retimed=correction.slice_time_corrected
        ),
        **sidecars.spatial_reference(run, grid.name),
        "Sources": [sidecars.raw_uri(run, run.bolds[corrected.echo]), *_fieldmap_sources(run)],
        "SkullStripped": False,
        "SliceTimingCorrected": correction.slice_time_corrected,
        "MotionCorrectionMethod": corrected.motion.method,
        "MotionCorrectionLevel": corrected.level,
        "DistortionCorrection": run.fieldmap and run.fieldmap.kind,
        "FieldChangeCorrected": bool(corrected.motion.field_gains),
        "SpinHistoryStrength": correction.spin_history_strength,
        "NumberOfNonSteadyStateVolumes": corrected.dummy_scans,
        "VolumesWithoutSignal": np.flatnonzero(~corrected.damage.kept.mask),
        "Warnings": corrected.warnings,
    }
    if correction.slice_time_corrected:
        sidecar["StartTime"] = round(acquisition.reference_offset_s(corrected.settings.slice_time_ref), 6)
    return sidecar
