"""A run's series, masks and tables, each with its sidecar."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hmt_bids.bids.derivatives import sidecars
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.publication import Draft
from hmt_bids.bids.derivatives.slice_table import write_slice_table
from hmt_bids.bids.derivatives.writers import write_itk_transform, write_table
from hmt_bids.confounds.table import Confounds, for_stored_volumes
from hmt_bids.core.geometry import POSE_NAMES
from hmt_bids.core.images import Volume
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.result import RunResult


def write_series(
    draft: Draft, result: RunResult, grid: OutputGrid, volumes: Iterator[np.ndarray], boldref: Volume
) -> None:
    """The kept volumes on one grid, with ``boldref`` in place of the others."""
    if not result.damage.kept.mask.all():
        volumes = result.damage.kept.restore_in_stream(volumes, grid.whole(boldref))
    path = draft.path(Output.BOLD, stem=result.run.stems[result.echo], space=grid.name)
    grid.save_series(path, volumes, result.acquisition, _series_sidecar(result, grid))


def write_combined_series(
    draft: Draft, result: RunResult, grid: OutputGrid, volumes: Iterator[np.ndarray], boldref: np.ndarray
) -> None:
    """The same for all echoes together. ``boldref`` is on that grid."""
    sidecar = _series_sidecar(result, grid) | {
        "Description": "The corrected echoes' mean, with weights of TE exp(-TE / T2*)",
        "Sources": [*_echo_sources(result), *_fieldmap_sources(result)],
    }
    del sidecar["EchoTime"]
    volumes = result.damage.kept.restore_in_stream(volumes, boldref)
    grid.save_series(draft.path(Output.BOLD, space=grid.name), volumes, result.acquisition, sidecar)


def write_t2star(draft: Draft, result: RunResult, native: OutputGrid, t2star_s: Volume) -> None:
    sidecar = {
        "Description": "T2* in the brain, from the decay of the echoes' reference images",
        "Units": "s",
        "Sources": _echo_sources(result),
        **sidecars.spatial_reference(result.run, "native"),
    }
    native.save(draft.path(Output.T2STAR), t2star_s.data * native.mask, sidecar)


def write_correction(draft: Draft, result: RunResult, native: OutputGrid, table: Confounds) -> None:
    """All in native space but the series."""
    run, matrix, kept = result.run, result.fitted.t1w_from_boldref, result.damage.kept
    source = _source(result)
    write_reference_and_mask(draft, result, native)
    from_t1w = result.fitted.from_t1w
    if (distortion := result.fitted.distortion) and (not from_t1w or from_t1w.in_hertz):
        described = {
            "Description": "The static field, in the undistorted frame of the reference image",
            "Units": "Hz",
            "Sources": _fieldmap_sources(result),
            **sidecars.spatial_reference(run, "native"),
        }
        native.save(draft.path(Output.FIELDMAP), distortion.field_hz.data, described)
    motion = kept.restore_motion(result.fitted.motion)
    write_slice_table(
        draft.path(Output.SLICE_MOTION), motion, result.acquisition, run.storage, matrix, source
    )
    confounds = for_stored_volumes(table, kept)
    write_table(draft.path(Output.CONFOUNDS), confounds.columns, confounds.metadata)
    # pybids takes every table of a run for confounds, and the last by name wins. It must not be the slice table.
    write_table(
        draft.path(Output.VOLUME_MOTION),
        {name: confounds.columns[name] for name in POSE_NAMES},
        {name: confounds.metadata[name] for name in POSE_NAMES},
    )
    if matrix is not None and run.t1w and not result.fitted.settings.motion_only:
        target = sidecars.spatial_reference(run, "T1w") if run.anatomy else {}
        sources = [*source["Sources"], sidecars.raw_uri(run, run.t1w)]
        write_itk_transform(draft.path(Output.COREGISTRATION), matrix, {"Sources": sources, **target})


def _fieldmap_sources(result: RunResult) -> list[str]:
    paths = result.fieldmap.images if result.fieldmap else [result.run.t1w] if result.fitted.from_t1w else []
    return [sidecars.raw_uri(result.run, path) for path in paths if path]


def _echo_sources(result: RunResult) -> list[str]:
    return [sidecars.raw_uri(result.run, path) for path in result.run.bolds]


def _source(result: RunResult) -> dict[str, list[str]]:
    return {"Sources": [sidecars.raw_uri(result.run, result.run.bolds[result.echo])]}


def write_reference_and_mask(draft: Draft, result: RunResult, grid: OutputGrid) -> None:
    common = _source(result) | sidecars.spatial_reference(result.run, grid.name)
    grid.save(
        draft.path(Output.BRAIN_MASK, space=grid.name),
        grid.mask,
        {"Description": "The brain, as found in the reference image", "Type": "Brain", **common},
    )
    grid.save(
        draft.path(Output.RESAMPLED_BOLDREF if grid.space else Output.BOLDREF, space=grid.name),
        grid.whole(result.fitted.boldref),
        {"Description": "The image that all slices are aligned to", "SkullStripped": False, **common},
    )


def _series_sidecar(result: RunResult, grid: OutputGrid) -> dict[str, Any]:
    run, fitted, acquisition = result.run, result.fitted, result.acquisition
    sidecar = {
        "Description": "Reconstructed from the raw slices at their estimated poses, without smoothing",
        **sidecars.carried_over(
            run, acquisition, result.echo, native=grid.space is None, retimed=fitted.corrects_slice_times
        ),
        **sidecars.spatial_reference(run, grid.name),
        "Sources": [sidecars.raw_uri(run, run.bolds[result.echo]), *_fieldmap_sources(result)],
        "SkullStripped": False,
        "SliceTimingCorrected": fitted.corrects_slice_times,
        "MotionCorrectionMethod": result.fitted.motion.method,
        "MotionCorrectionLevel": result.level,
        "DistortionCorrection": result.distortion_correction,
        "FieldChangeCorrected": bool(result.fitted.motion.variance_explained),
        "SpinHistoryStrength": fitted.spin_history_strength,
        "NumberOfNonSteadyStateVolumes": result.dummy_scans,
        "VolumesWithoutSignal": np.flatnonzero(~result.damage.kept.mask),
        "Warnings": [note.text for note in result.warnings],
    }
    if fitted.corrects_slice_times:
        sidecar["StartTime"] = round(acquisition.reference_offset_s(result.fitted.settings.slice_time_ref), 6)
    return sidecar
