"""A run's quality file: its figures, what was really done to it, and the verdict."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hmt_bids import __version__
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.run_results import Analysis, RunResult
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_json
from hmt_bids.bids.raw.order_notes import describe_finding
from hmt_bids.confounds.summary import breathing_metrics, quality_metrics, repair_metrics
from hmt_bids.confounds.table import for_stored_volumes
from hmt_bids.confounds.verdict import judge
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.notes import Note


def write_quality(
    stage: Stage,
    result: RunResult,
    analysis: Analysis,
    later_notes: list[Note],
    sources: dict[str, str | None],
) -> None:
    quality = _describe(result, analysis, (*result.warnings, *analysis.notes, *later_notes))
    verdict = judge(quality)
    write_json(
        stage.path(Output.QUALITY),
        quality | {"verdict": verdict.level, "verdict_text": verdict.sentences, "sources": sources},
    )


def _describe(result: RunResult, analysis: Analysis, notes: tuple[Note, ...]) -> dict[str, Any]:
    """The group's table copies every top-level number, text and flag."""
    motion, acquisition = result.fitted.motion, result.fitted.acquisition
    validation = motion.cross_validation
    return {
        "method": motion.method,
        "correction_level": result.level,
        "volumes": result.acquisition.n_volumes,
        "dummy_scans": result.dummy_scans,
        "slice_timing_source": acquisition.timing_source,
        **quality_metrics(analysis.confounds, motion, *analysis.quality),
        **breathing_metrics(analysis.confounds, motion, acquisition),
        "resting_state": "rest" in result.run.task.lower(),
        **repair_metrics(for_stored_volumes(analysis.confounds, result.damage.kept), acquisition),
        "tsnr_volume_level": None,
        "dvars_volume_level": None,
        "slice_level_gain": validation.gain if validation else None,
        "spin_history_strength": result.fitted.spin_history_strength,
        "stand_in_fraction": result.fitted.stand_in_fraction[result.fitted.dummy_scans :].mean(),
        "distortion_correction": result.distortion_correction,
        "largest_distortion_mm": _largest_distortion_mm(result),
        "field_change_gain": sum(motion.variance_explained.values()) if motion.variance_explained else None,
        "anatomy": result.run.anatomy,
        "pA": None,
        "pI": None,
        **analysis.metrics,
        "evidence": validation
        and {"volume_level_misfit": validation.volume_level, "slice_level_misfit": validation.slice_level},
        "slice_profile": _slice_profile(result),
        "fieldmap_less": _fieldmap_less(result),
        "field_change": _field_change(result),
        "likeliest_slice_order": describe_finding(
            result.fitted.order, result.run.storage, result.run.sidecar(result.echo)
        ),
        "damage": result.damage.counts,
        "warnings": [note.text for note in notes],
        "doubts": [note.text for note in notes if note.severity == "warning"],
        "acquisition": {
            "source": result.run.bolds[result.echo].name,
            "shape": result.run.storage.stored_shape,
            "voxel_mm": voxel_sizes(result.run.storage.stored_affine).round(3),
            "repetition_time_s": acquisition.repetition_time_s,
            "slices": acquisition.n_slices,
            "excitations_per_volume": len(acquisition.groups),
            "fieldmap": [path.name for path in result.fieldmap.images] if result.fieldmap else None,
            "echoes": len(result.run.bolds),
        },
        "processing": {
            "version": __version__,
            "slice_time_corrected": result.fitted.corrects_slice_times,
            "settings": asdict(result.fitted.settings),
        },
    }


def _largest_distortion_mm(result: RunResult) -> float | None:
    """Within the brain, and leaving out the last half percent of it."""
    if not (distortion := result.fitted.distortion):
        return None
    voxel_mm = voxel_sizes(result.fitted.boldref.affine)[distortion.encoding.axis]
    return float(voxel_mm * np.percentile(np.abs(distortion.shift[result.fitted.mask.data]), 99.5))


def _slice_profile(result: RunResult) -> dict[str, Any] | None:
    if not (found := result.fitted.model.profile_fit):
        return None
    return {
        "source": "learnt" if found.learnt else "stated",
        "width_spacings": round(found.profile.width, 3),
        "width_mm": round(found.profile.width * voxel_sizes(result.fitted.boldref.affine)[2], 2),
        "steepness": round(found.profile.steepness, 1),
        "flip_angle_deg": round(np.degrees(found.profile.flip_rad), 1),
        "tissue_t1_s": round(found.profile.t1_s, 2),
        "csf_share": round(max(found.shares[1] / found.shares.sum(), 0), 2),
        "variance_explained": round(found.explained, 3),
    }


def _fieldmap_less(result: RunResult) -> dict[str, Any] | None:
    if not (found := result.fitted.from_t1w):
        return None
    return {
        "axis": "ijk"[result.run.storage.axes[found.distortion.encoding.axis]],
        "axis_source": "sidecar" if result.fitted.acquisition.phase_encoding else "inferred",
        "held_out_correlation_before": round(found.correlations[0], 4),
        "held_out_correlation_after": round(found.correlations[1], 4),
    }


def _field_change(result: RunResult) -> dict[str, Any] | None:
    if not result.fitted.motion.variance_explained:
        return None
    return {
        "axis": "ijk"[result.run.storage.axes[result.fitted.model.field_change.axis]],
        "axis_source": "sidecar" if result.fitted.acquisition.phase_encoding else "inferred",
        "gains": result.fitted.motion.variance_explained,
    }
