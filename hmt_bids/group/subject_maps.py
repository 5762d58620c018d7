"""The fixed effects over a subject's runs."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmt_bids import __version__
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.thresholds import corrected_thresholds
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import FIXED_EFFECTS, VERSION, anatomy_folder, stage_of_analysis
from hmt_bids.bids.derivatives.publication import Draft, publishing
from hmt_bids.bids.derivatives.records import Part, digest_of, flags
from hmt_bids.bids.derivatives.statmaps import MapWriter, Metadata
from hmt_bids.bids.derivatives.stored_contrasts import (
    StoredContrast,
    by_task_and_contrast,
    describe_pooled,
    sources_of,
    stored_contrasts,
)
from hmt_bids.bids.derivatives.units import fixed_effects_unit
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.bids.region_names import RegionNames
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.group.choice import Choice
from hmt_bids.group.likeness import unlike_maps
from hmt_bids.group.pooling import doubtful_runs, pool_runs, pooled_sessions
from hmt_bids.group.subject_matrices import draft_matrices

_LOG = logging.getLogger("hmt_bids")


def combine_runs(
    bids_dir: Path,
    output: OutputFolder,
    subject: str,
    choice: Choice,
    settings: Settings,
    digests: Digests,
    atlases: Sequence[AtlasFiles] = (),
) -> list[str]:
    """Write fixed effects in T1w and each template's space, for each contrast that several runs of one task share.

    They are written even if all but one of those runs are left out. The subject's matrices are published with them.
    Returns why any could not be written.
    """
    present = [*choice.runs, *(each.run for each in choice.left_out if not each.reason.has_lapsed)]
    stored = [item for run in present for item in stored_contrasts(run, with_t1w=True)]
    tables = flags({"min_cluster_size": settings.least_cluster_mm3})
    tables |= {f"the atlas {files.name}": files.digest(digests.of) for files in atlases}
    wanted, refusals = set(), []
    with publishing(output, fixed_effects_unit(output, subject)) as publication:
        record = publication.record()
        for name, contrast, shared in _shared(f"sub-{subject}", stored):
            if not (runs := [item for item in shared if item.run in choice.runs]):
                continue
            if difference := unlike_maps(runs, bids_dir):
                refusals.append(f"{name} has no fixed effects. {difference}")
                continue
            left_out = [str(each) for each in choice.left_out if each.run in {item.run for item in shared}]
            warnings = [*left_out, *doubtful_runs(runs)]
            doubts = {"the runs' warnings": digest_of(warnings)}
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
                _combine(draft, contrast, runs, warnings, settings, regions)
        matrices, without_matrix = draft_matrices(publication, choice.runs, bids_dir)
        wanted |= {part.key for part in matrices}
        refusals += without_matrix
        publication.publish(lambda part: None if part.key in wanted else "the runs behind them changed")
    return list(dict.fromkeys(refusals))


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
    warnings: list[str],
    settings: Settings,
    regions: RegionNames,
) -> None:
    space, finest = runs[0].space, max((item.grid for item in runs), key=lambda grid: np.prod(grid[0]))
    maps = replace(pool_runs(runs, finest), contrast=contrast)
    metadata: Metadata = {
        "Runs": [item.run.stem for item in runs],
        "Warnings": warnings,
        **describe_pooled(runs),
    }
    if sessions := pooled_sessions([item.run for item in runs]):
        metadata["PooledSessions"] = sessions
    if sessions and space == STANDARD_SPACE:  # the same in every space
        _LOG.warning(
            "%s, fixed effects of contrast %r: The sessions %s are pooled, so a change between them cancels.",
            draft.stem,
            contrast.name,
            ", ".join(sessions),
        )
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
