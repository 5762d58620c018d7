"""The figures that sum up a run's correction, and say what was really done."""

import re
from dataclasses import asdict
from typing import Any

import numpy as np

from hmt_bids import ESTIMATOR_VERSION, __version__
from hmt_bids.bids.raw.order_notes import describe_finding
from hmt_bids.confounds.quality import SignalQuality
from hmt_bids.confounds.run_quality import Evidence, Processing, Quality, Scan
from hmt_bids.confounds.summary import breathing_metrics, quality_metrics, repair_metrics
from hmt_bids.confounds.table import Confounds, for_stored_volumes
from hmt_bids.core.geometry import voxel_sizes
from hmt_bids.core.settings import Settings
from hmt_bids.workflows.run.result import RunResult

#: In a task's name, unless it is that of a forest or of an interest.
_REST = re.compile(r"(?<!fo)(?<!for)(?<!inte)rest", re.IGNORECASE)


def measure(result: RunResult, confounds: Confounds, before: SignalQuality, after: SignalQuality) -> Quality:
    run, fitted = result.run, result.fitted
    motion, acquisition, validation = fitted.motion, fitted.acquisition, fitted.motion.cross_validation
    return Quality(
        method=motion.method,
        correction_level=result.level,
        volumes=result.acquisition.n_volumes,
        dummy_scans=result.dummy_scans,
        slice_timing_source=acquisition.timing_source,
        **quality_metrics(confounds, motion, before, after),
        **breathing_metrics(confounds, motion, acquisition),
        **repair_metrics(for_stored_volumes(confounds, result.damage.kept), acquisition),
        resting_state=bool(_REST.search(run.task)),
        slice_level_gain=validation.gain if validation else None,
        evidence=Evidence(validation.volume_level, validation.slice_level) if validation else None,
        spin_history_strength=fitted.spin_history_strength,
        slice_profile=_slice_profile(result),
        stand_in_fraction=fitted.stand_in_fraction[fitted.dummy_scans :].mean(),
        distortion_correction=result.distortion_correction,
        largest_distortion_mm=_largest_distortion_mm(result),
        fieldmap_less=_fieldmap_less(result),
        field_change_gain=sum(motion.variance_explained.values()) if motion.variance_explained else None,
        field_change=_field_change(result),
        likeliest_slice_order=describe_finding(fitted.order, run.storage, run.sidecar(result.echo)),
        anatomy=run.anatomy,
        damage=result.damage.counts,
        acquisition=_scan(result),
        processing=Processing(
            __version__, ESTIMATOR_VERSION, fitted.corrects_slice_times, Settings(**asdict(fitted.settings))
        ),
    )


def _scan(result: RunResult) -> Scan:
    run, acquisition = result.run, result.fitted.acquisition
    return Scan(
        source=run.bolds[result.echo].name,
        shape=run.storage.stored_shape,
        voxel_mm=tuple(voxel_sizes(run.storage.stored_affine).round(3)),
        repetition_time_s=acquisition.repetition_time_s,
        slices=acquisition.n_slices,
        excitations_per_volume=len(acquisition.groups),
        echoes=len(run.bolds),
        fieldmap=tuple(path.name for path in result.fieldmap.images) if result.fieldmap else None,
    )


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
