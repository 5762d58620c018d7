"""A run's quality file: its figures, what was really done to it, and the verdict."""

from dataclasses import asdict
from typing import Any

import numpy as np

from hmt_bids import __version__
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.run_results import Analysis, CorrectedRun
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import write_json
from hmt_bids.bids.raw.order_notes import describe_finding
from hmt_bids.confounds.summary import breathing_metrics, quality_metrics
from hmt_bids.confounds.verdict import judge
from hmt_bids.errors import Remark
from hmt_bids.geometry import voxel_sizes


def describe_run(corrected: CorrectedRun, analysis: Analysis) -> dict[str, Any]:
    """The group's table copies every top-level number, text and flag."""
    motion, acquisition = corrected.motion, corrected.series.acquisition
    validation, warnings = motion.cross_validation, (*corrected.warnings, *analysis.notes)
    return {
        "method": motion.method,
        "correction_level": corrected.level,
        "volumes": corrected.run.acquisition.n_volumes,
        "dummy_scans": corrected.dummy_scans,
        "slice_timing_source": acquisition.timing_source,
        **quality_metrics(analysis.confounds, motion, *corrected.quality),
        **breathing_metrics(analysis.confounds, motion, acquisition),
        "tsnr_volume_level": None,
        "dvars_volume_level": None,
        "slice_level_gain": validation.gain if validation else None,
        "spin_history_strength": corrected.correction.spin_history_strength,
        "distortion_correction": corrected.run.fieldmap and corrected.run.fieldmap.kind,
        "largest_distortion_mm": _largest_distortion_mm(corrected),
        "field_change_gain": sum(motion.field_gains.values()) if motion.field_gains else None,
        "anatomy": corrected.run.anatomy,
        "pA": None,
        "pI": None,
        **analysis.metrics,
        "evidence": validation
        and {"volume_level_misfit": validation.volume_level, "slice_level_misfit": validation.slice_level},
        "field_change": _field_change(corrected),
        "likeliest_slice_order": describe_finding(
            motion.order, corrected.run.storage, corrected.run.sidecar(corrected.echo)
        ),
        "damage": corrected.damage.counts,
        "warnings": warnings,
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


def write_quality(stage: Stage, quality: dict[str, Any]) -> None:
    quality = quality | {"doubts": [each for each in quality["warnings"] if not isinstance(each, Remark)]}
    verdict = judge(quality)
    write_json(
        stage.path(Output.QUALITY), quality | {"verdict": verdict.level, "verdict_text": verdict.sentences}
    )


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
