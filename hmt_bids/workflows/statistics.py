"""The statistics of a run in each output space, and the fixed effects over a subject's runs."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids import __version__
from hmt_bids.activation.analysis import RunActivation
from hmt_bids.activation.design import HAEMODYNAMIC_DELAY_S, HRF_MODEL
from hmt_bids.activation.maps import PermutationMaps
from hmt_bids.activation.permutation import ALPHA
from hmt_bids.activation.thresholds import corrected_thresholds
from hmt_bids.bids.derivatives.dataset import finished_runs
from hmt_bids.bids.derivatives.grids import OutputGrid
from hmt_bids.bids.derivatives.names import FIXED_EFFECTS
from hmt_bids.bids.derivatives.staging import Stage, is_current, staging
from hmt_bids.bids.derivatives.statmaps import (
    MapWriter,
    Metadata,
    StoredContrast,
    by_task_and_contrast,
    conflict,
    stored_contrasts,
)
from hmt_bids.bids.text import read_bytes
from hmt_bids.confounds.drift import HIGH_PASS_PERIOD_S
from hmt_bids.core.settings import STANDARD_SPACE
from hmt_bids.workflows.pooling import doubtful_runs, pool_runs

_LOG = logging.getLogger("hmt_bids")


def write_run_statistics(stage: Stage, grids: Sequence[OutputGrid], activation: RunActivation) -> Metadata:
    """Write a run's maps on every grid. Returns the entries for its quality file."""
    if activation.design is None:
        return _quality_entries(activation)
    model = {
        "HaemodynamicResponse": HRF_MODEL,
        "HighPassPeriod": HIGH_PASS_PERIOD_S,
        "Confounds": activation.design.confound_names,
        "Conditions": activation.design.conditions,
        "EventPeak": activation.event_peaks,
        "Modulated": activation.modulated,
        "NoiseModel": "AR(1), with a variance for each volume",
        "SmoothingFWHM": activation.settings.smoothing_fwhm,
    }
    for label, maps in activation.maps.items():
        # Other grids hold the same tests over again, so the native voxels set the threshold for all.
        thresholds = corrected_thresholds(maps.tested_z())
        for grid in grids:
            moved = replace(maps, effect=grid.resample(maps.effect), variance=grid.resample(maps.variance))
            writer = MapWriter(stage, stage.stem, moved, model, grid.name, grid.affine, grid.save)
            writer.write_estimates()
            writer.write_fdr_clusters(thresholds)
            if grid.name == "native" and label in activation.permutation:
                _write_permutation(writer, activation.permutation[label], activation.settings.permutations)
    return _quality_entries(activation)


def _write_permutation(writer: MapWriter, maps: PermutationMaps, permutations: int) -> None:
    details = {
        "Permutations": permutations,
        "HaemodynamicResponse": f"labels delayed by {HAEMODYNAMIC_DELAY_S:g} s",
    }
    writer = replace(writer, metadata=writer.metadata | details)
    writer.write("t", "permutation", maps.t, {"Description": "The two-sample t of the permutation test"})
    description = "The two-sided, uncorrected p value of the permutation test; 1 outside the brain"
    writer.write("p", "permutation", maps.p, {"Description": description, "Alpha": ALPHA})


def _quality_entries(activation: RunActivation) -> Metadata:
    """``pA`` and ``pI`` are those of the contrast that the splits detect most often."""
    by_label = {
        label: {
            "contrast": activation.maps[label].contrast.name,
            "pA": fit.p_active,
            "pI": fit.p_inactive,
            "active_share": fit.active_share,
        }
        for label, fit in activation.reliability.items()
    }
    best = max(activation.reliability.values(), key=lambda fit: fit.detection_rate, default=None)
    weights = activation.volume_weights
    return {
        "pA": best and best.p_active,
        "pI": best and best.p_inactive,
        "reliability": by_label,
        "mean_volume_weight": None if weights is None else float(np.mean(weights[weights > 0])),
    }


def combine_runs(output_dir: Path, subject: str) -> list[Path]:
    """Write fixed effects in each template's space for each contrast that several runs of one task share."""
    stored = [item for run in finished_runs(output_dir, [subject]) for item in stored_contrasts(run)]
    shared = [group for group in by_task_and_contrast(stored) if len(group[2]) > 1]
    stem = f"sub-{subject}"
    key, fingerprint = f"{stem}_{FIXED_EFFECTS}", _fingerprint([item for *_, runs in shared for item in runs])
    with staging(output_dir, Path(stem, "func"), stem, key) as stage:
        if is_current(output_dir, key, fingerprint):
            return []
        for task, contrast, runs in shared:
            if reason := conflict(runs):
                _LOG.warning("%s has no fixed effects for task %s. %s", stem, task, reason)
                continue
            pooled = pool_runs(runs)
            maps = replace(pooled.maps, contrast=contrast)
            warnings = pooled.notes + doubtful_runs(pooled.runs)
            for note in pooled.notes if runs[0].space == STANDARD_SPACE else ():  # the same in every space
                _LOG.warning("%s, fixed effects of task %s, contrast %r: %s", stem, task, contrast.name, note)
            metadata = {"Runs": [item.run.stem for item in pooled.runs], "Warnings": warnings}
            if peaks := pooled.runs[0].model.get("EventPeak"):
                metadata["EventPeak"] = peaks
            writer = MapWriter(stage, f"{stem}_task-{task}", maps, metadata, runs[0].space, runs[0].grid[1])
            writer.write_estimates(FIXED_EFFECTS)
            writer.write_fdr_clusters(corrected_thresholds(maps.tested_z()), FIXED_EFFECTS)
        return stage.publish(fingerprint)


def _fingerprint(stored: Sequence[StoredContrast]) -> str:
    digest = hashlib.sha256(__version__.encode())
    for item in stored:
        digest.update(repr((item.run.stem, item.contrast, item.dof, item.run.quality.get("doubts"))).encode())
        digest.update(read_bytes(item.path("effect")) + read_bytes(item.path("variance")))
    return digest.hexdigest()
