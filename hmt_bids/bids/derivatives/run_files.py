"""A run's series, masks, tables and quality file, each with its sidecar."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hmt_bids import __version__
from hmt_bids.bids.derivatives import sidecars
from hmt_bids.bids.derivatives.grids import OutputGrid
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.run_results import Analysis, CorrectedRun
from hmt_bids.bids.derivatives.slice_table import write_slice_table
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_itk_transform, write_json, write_table
from hmt_bids.bids.raw.runs import Run
from hmt_bids.confounds.summary import quality_metrics
from hmt_bids.geometry import voxel_sizes


def write_series(stage: Stage, corrected: CorrectedRun, grids: list[OutputGrid]) -> None:
    """The corrected series in each space that was asked for, straight from the raw slices."""
    wanted = [grid for grid in grids if grid.name in corrected.settings.output_spaces]
    # Without anatomy, or with --motion-only, a run still gets its native series.
    for grid in wanted or grids[:1]:
        if grid.space is None:
            volumes = iter(np.moveaxis(corrected.data, 3, 0))
        else:
            volumes = corrected.correction.volumes_at(grid.space.points)
        path = stage.path(Output.BOLD, stem=corrected.run.stems[corrected.echo], space=grid.name)
        grid.save_series(path, volumes, corrected.series.acquisition, _series_sidecar(corrected, grid))


def write_tables_and_masks(stage: Stage, corrected: CorrectedRun, analysis: Analysis) -> None:
    run, matrix = corrected.run, analysis.t1w_from_boldref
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
    write_slice_table(stage.path(Output.SLICE_MOTION), corrected.motion, run, matrix, source)
    write_table(stage.path(Output.CONFOUNDS), analysis.confounds.columns, analysis.confounds.metadata)
    if matrix is not None and run.t1w and not corrected.settings.motion_only:
        sources = [*source["Sources"], sidecars.raw_uri(run, run.t1w)]
        write_itk_transform(stage.path(Output.COREGISTRATION), matrix, {"Sources": sources})
    write_json(stage.path(Output.QUALITY), _quality(corrected, analysis))


def _fieldmap_sources(run: Run) -> list[str]:
    return [sidecars.raw_uri(run, path) for path in run.fieldmap.images] if run.fieldmap else []


def _write_reference_and_mask(
    stage: Stage, corrected: CorrectedRun, grid: OutputGrid, source: dict[str, Any]
) -> None:
    common, boldref = (
        source | sidecars.spatial_reference(corrected.run, grid.name),
        corrected.correction.boldref,
    )
    grid.save(
        stage.path(Output.BRAIN_MASK, space=grid.name),
        grid.mask,
        {"Description": "The brain, as found in the reference image", "Type": "Brain", **common},
    )
    grid.save(
        stage.path(Output.RESAMPLED_BOLDREF if grid.space else Output.BOLDREF, space=grid.name),
        grid.space.resample(boldref) if grid.space else boldref.data,
        {"Description": "The image that all slices are aligned to", "SkullStripped": False, **common},
    )


def _series_sidecar(corrected: CorrectedRun, grid: OutputGrid) -> dict[str, Any]:
    run, correction, acquisition = corrected.run, corrected.correction, corrected.series.acquisition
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
        "MotionCorrectionLevel": _level(corrected),
        "DistortionCorrection": run.fieldmap and run.fieldmap.kind,
        "FieldChangeCorrected": bool(corrected.motion.field_gains),
        "SpinHistoryStrength": correction.spin_history_strength,
        "NumberOfNonSteadyStateVolumes": corrected.series.dummy_scans,
        "Warnings": corrected.warnings,
    }
    if correction.slice_time_corrected:
        sidecar["StartTime"] = round(acquisition.reference_offset_s(corrected.settings.slice_time_ref), 6)
    return sidecar


def _level(corrected: CorrectedRun) -> str:
    if corrected.motion.method == "none":
        return "none"
    return "slice" if corrected.motion.slice_level else "volume"


def _largest_distortion_mm(corrected: CorrectedRun) -> float | None:
    """Within the brain, and leaving out the last half percent of it."""
    if not (distortion := corrected.correction.distortion):
        return None
    voxel_mm = voxel_sizes(corrected.series.affine)[distortion.encoding.axis]
    return float(voxel_mm * np.percentile(np.abs(distortion.shift[corrected.mask.data]), 99.5))


def _field_change(corrected: CorrectedRun) -> dict[str, Any] | None:
    if not corrected.motion.field_gains:
        return None
    return {
        "axis": "ijk"[corrected.run.storage.axes[corrected.correction.model.field_change.axis]],
        "axis_source": "sidecar" if corrected.series.acquisition.phase_encoding else "inferred",
        "gains": corrected.motion.field_gains,
    }


def _quality(corrected: CorrectedRun, analysis: Analysis) -> dict[str, Any]:
    """The group's table copies every top-level number, text and flag."""
    motion, acquisition = corrected.motion, corrected.series.acquisition
    validation = motion.cross_validation
    return {
        "method": motion.method,
        "correction_level": _level(corrected),
        "volumes": acquisition.n_volumes,
        "dummy_scans": corrected.series.dummy_scans,
        **quality_metrics(analysis.confounds, *corrected.quality),
        "slice_level_gain": validation.gain if validation else None,
        "spin_history_strength": corrected.correction.spin_history_strength,
        "distortion_correction": corrected.run.fieldmap and corrected.run.fieldmap.kind,
        "largest_distortion_mm": _largest_distortion_mm(corrected),
        "field_change_gain": sum(motion.field_gains.values()) if motion.field_gains else None,
        "pA": None,
        "pI": None,
        **analysis.metrics,
        "evidence": validation
        and {"volume_level_misfit": validation.volume_level, "slice_level_misfit": validation.slice_level},
        "field_change": _field_change(corrected),
        "damage": asdict(corrected.damage),
        "warnings": (*corrected.warnings, *analysis.notes),
        "acquisition": {
            "source": corrected.run.bolds[corrected.echo].name,
            "shape": corrected.run.storage.stored_shape,
            "voxel_mm": voxel_sizes(corrected.run.storage.stored_affine).round(3),
            "repetition_time_s": acquisition.repetition_time_s,
            "slices": acquisition.n_slices,
            "excitations_per_volume": len(acquisition.groups),
            "fieldmap": [path.name for path in corrected.run.fieldmap.images]
            if corrected.run.fieldmap
            else None,
            "echoes": len(corrected.run.bolds),
        },
        "processing": {
            "version": __version__,
            "slice_time_corrected": corrected.correction.slice_time_corrected,
            "settings": asdict(corrected.settings),
        },
    }
