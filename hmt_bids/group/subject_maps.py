"""The fixed effects over a subject's runs."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids import __version__
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.thresholds import corrected_thresholds
from hmt_bids.bids.derivatives.finished import finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import FIXED_EFFECTS, VERSION, anatomy_folder, stage_of_analysis
from hmt_bids.bids.derivatives.publication import Draft, publishing
from hmt_bids.bids.derivatives.records import Part, digest_of, flags
from hmt_bids.bids.derivatives.statmaps import MapWriter, Metadata
from hmt_bids.bids.derivatives.stored_contrasts import (
    StoredContrast,
    by_task_and_contrast,
    conflict,
    sources_of,
    stored_contrasts,
)
from hmt_bids.bids.derivatives.units import fixed_effects_unit
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.bids.region_names import RegionNames
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.group.currency import current_runs
from hmt_bids.group.pooling import doubtful_runs, pool_runs, pooled_sessions

_LOG = logging.getLogger("hmt_bids")


def combine_runs(
    bids_dir: Path,
    output: OutputFolder,
    subject: str,
    settings: Settings,
    digests: Digests,
    atlases: Sequence[AtlasFiles] = (),
) -> None:
    """Write fixed effects in T1w and each template's space, for each contrast that several runs of one task share."""
    current, stale = current_runs(finished_runs(output, [subject]), bids_dir, digests)
    stored = [item for run in current for item in stored_contrasts(run, with_t1w=True)]
    tables = flags({"min_cluster_size": settings.least_cluster_mm3})
    tables |= {f"the atlas {files.name}": files.digest(digests.of) for files in atlases}
    wanted = set()
    with publishing(output, fixed_effects_unit(output, subject)) as publication:
        record = publication.record()
        for name, contrast, runs in _shared(f"sub-{subject}", stored):
            if reason := conflict(runs):
                _LOG.warning("%s has no fixed effects. %s", name, reason)
                continue
            doubts = {"the runs' warnings": digest_of(doubtful_runs(runs))}
            described = f"fixed effects of {contrast.label} for {name} in {runs[0].space}"
            part = Part(
                stage_of_analysis(output.analysis),
                described,
                {VERSION: __version__},
                tables | doubts,
                sources_of(runs),
            )
            wanted.add(part.key)
            if record.why(part):
                draft = publication.draft(part, output.prefix / anatomy_folder(name).with_name("func"), name)
                regions = RegionNames.of(atlases, output.root, runs[0].run.quality.anatomy, [runs[0].space])
                _combine(draft, contrast, runs, settings, regions)
        for note in stale:
            _LOG.warning("sub-%s, fixed effects: %s", subject, note)
        publication.publish(lambda part: None if part.key in wanted else "the runs behind them changed")


def _shared(stem: str, stored: list[StoredContrast]) -> list[tuple[str, Contrast, list[StoredContrast]]]:
    """The stem of each map of fixed effects, its contrast and its runs."""
    return [
        (f"{own}_task-{task}", contrast, some)
        for task, contrast, runs in by_task_and_contrast(stored)
        for own, some in _by_head(stem, runs).items()
        if len(some) > 1
    ]


def _by_head(stem: str, runs: list[StoredContrast]) -> dict[str, list[StoredContrast]]:
    """T1w space is that of one image. Where sessions have their own, each gets its own fixed effects there."""
    heads: dict[str, list[StoredContrast]] = {}
    for item in runs:
        heads.setdefault(item.run.quality.anatomy or stem, []).append(item)
    return heads if runs[0].space == "T1w" and len(heads) > 1 else {stem: runs}


def _combine(
    draft: Draft,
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
        _LOG.warning("%s, fixed effects of contrast %r: %s", draft.stem, contrast.name, note)
    if peaks := pooled.runs[0].model.get("EventPeak"):
        metadata["EventPeak"] = peaks
    if space == "T1w":
        metadata["Anatomy"] = runs[0].run.quality.anatomy
    writer = MapWriter(
        draft,
        draft.stem,
        maps,
        metadata,
        space,
        finest[1],
        least_cluster_mm3=settings.least_cluster_mm3,
        regions=regions.of_run(space),
    )
    writer.write_estimates(FIXED_EFFECTS)
    writer.write_fdr_clusters(corrected_thresholds(maps.tested_z()), FIXED_EFFECTS)
