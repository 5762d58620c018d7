"""The fixed effects over a subject's runs."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids import __version__
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.thresholds import corrected_thresholds
from hmt_bids.bids.derivatives.dataset import finished_runs
from hmt_bids.bids.derivatives.names import FIXED_EFFECTS, anatomy_folder
from hmt_bids.bids.derivatives.staging import Stage, is_current, staging
from hmt_bids.bids.derivatives.statmaps import MapWriter, Metadata
from hmt_bids.bids.derivatives.stored_contrasts import (
    StoredContrast,
    by_task_and_contrast,
    conflict,
    stored_contrasts,
)
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.bids.text import read_bytes
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.workflows.currency import current_runs
from hmt_bids.workflows.pooling import doubtful_runs, pool_runs, pooled_sessions
from hmt_bids.workflows.region_names import RegionNames

_LOG = logging.getLogger("hmt_bids")


def combine_runs(
    bids_dir: Path, output_dir: Path, subject: str, settings: Settings, atlases: Sequence[AtlasFiles] = ()
) -> list[Path]:
    """Write fixed effects in T1w and each template's space, for each contrast that several runs of one task share."""
    current, stale = current_runs(finished_runs(output_dir, [subject]), bids_dir, output_dir)
    stored = [item for run in current for item in stored_contrasts(run, with_t1w=True)]
    stem, key = f"sub-{subject}", f"sub-{subject}_{FIXED_EFFECTS}"
    shared = [
        (f"{own}_task-{task}", contrast, some)
        for task, contrast, runs in by_task_and_contrast(stored)
        for own, some in _by_head(stem, runs).items()
        if len(some) > 1
    ]
    tables = settings.least_cluster_mm3, atlases
    fingerprint = _fingerprint([item for *_, runs in shared for item in runs], tables)
    with staging(output_dir, Path(stem, "func"), stem, key) as stage:
        if is_current(output_dir, key, fingerprint):
            return []
        for note in stale:
            _LOG.warning("%s, fixed effects: %s", stem, note)
        for name, contrast, runs in shared:
            if reason := conflict(runs):
                _LOG.warning("%s has no fixed effects. %s", name, reason)
            else:
                regions = RegionNames.of(atlases, output_dir, runs[0].run.anatomy, [runs[0].space])
                _combine(stage, name, contrast, runs, settings, regions)
        return stage.publish(fingerprint)


def _by_head(stem: str, runs: list[StoredContrast]) -> dict[str, list[StoredContrast]]:
    """T1w space is that of one image. Where sessions have their own, each gets its own fixed effects there."""
    heads: dict[str, list[StoredContrast]] = {}
    for item in runs:
        heads.setdefault(item.run.anatomy or stem, []).append(item)
    return heads if runs[0].space == "T1w" and len(heads) > 1 else {stem: runs}


def _combine(
    stage: Stage,
    stem: str,
    contrast: Contrast,
    runs: list[StoredContrast],
    settings: Settings,
    regions: RegionNames,
) -> None:
    space, finest = runs[0].space, max((item.grid for item in runs), key=lambda grid: np.prod(grid[0]))
    pooled = pool_runs(runs, finest)
    maps, notes = replace(pooled.maps, contrast=contrast), list(pooled.notes)
    metadata: Metadata = {
        "Runs": [item.run.stem for item in pooled.runs],
        "Warnings": notes + doubtful_runs(pooled.runs),
    }
    if sessions := pooled_sessions([item.run for item in pooled.runs]):
        metadata["PooledSessions"] = sessions
        notes.append(f"The sessions {', '.join(sessions)} are pooled, so a change between them cancels.")
    for note in notes if space == STANDARD_SPACE else ():  # the same in every space
        _LOG.warning("%s, fixed effects of contrast %r: %s", stem, contrast.name, note)
    if peaks := pooled.runs[0].model.get("EventPeak"):
        metadata["EventPeak"] = peaks
    if space == "T1w":
        metadata["Anatomy"] = runs[0].run.anatomy
    writer = MapWriter(
        replace(stage, folder=anatomy_folder(stem).with_name("func")),
        stem,
        maps,
        metadata,
        space,
        finest[1],
        least_cluster_mm3=settings.least_cluster_mm3,
        regions=regions.in_t1w(np.eye(4)) if space == "T1w" else regions.in_template(space),
    )
    writer.write_estimates(FIXED_EFFECTS)
    writer.write_fdr_clusters(corrected_thresholds(maps.tested_z()), FIXED_EFFECTS)


def _fingerprint(stored: Sequence[StoredContrast], tables: object) -> str:
    digest = hashlib.sha256(repr((__version__, tables)).encode())
    for item in stored:
        digest.update(repr((item.run.stem, item.contrast, item.dof, item.run.quality.get("doubts"))).encode())
        digest.update(read_bytes(item.path("effect")) + read_bytes(item.path("variance")))
    return digest.hexdigest()
