"""``--seed-region`` for one run. A seed's maps are written like a contrast's, and are pooled and tested like them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.activation.regions import percent_signal, split_brain
from hmt_bids.activation.thresholds import corrected_thresholds
from hmt_bids.bids.derivatives.anatomy_files import load_lesion, load_warp
from hmt_bids.bids.derivatives.records import digest_of
from hmt_bids.bids.derivatives.statmaps import MapWriter
from hmt_bids.bids.region_names import RegionNames
from hmt_bids.connectivity.regions import LEAST_COVERAGE
from hmt_bids.connectivity.seeds import Seed, SeedCorrelator
from hmt_bids.core.geometry import transform
from hmt_bids.core.notes import Code, Note
from hmt_bids.core.settings import STANDARD_SPACE, Settings
from hmt_bids.numerics.threads import FEW_THREADS, in_threads
from hmt_bids.registration.volumes import sample
from hmt_bids.workflows.run.cleaning import Cleaning, cleaning_of
from hmt_bids.workflows.run.data import RunData
from hmt_bids.workflows.run.findings import Findings
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.parts import RunParts


def write_seed_maps(
    data: RunData, parts: RunParts, grids: Mapping[str, OutputGrid], settings: Settings
) -> None:
    run, cleaning = data.result.run, cleaning_of(data, settings)
    regions = RegionNames.of(
        run.atlases if run.anatomy else (), data.publication.output.root, run.anatomy, list(grids)
    )
    for seed in run.seeds:
        drafts = {
            space: data.analysis_draft(part)
            for (each, space), part in parts.seeds.items()
            if each == seed.name
        }
        if not drafts:
            continue
        maps = cleaning if isinstance(cleaning, Note) else _correlate(data, seed, cleaning, settings)
        definition = seed.name, dict(settings.seeds)[seed.name]
        for draft in drafts.values():
            notes = (maps,) if isinstance(maps, Note) else ()
            draft.facts = Findings(notes, settings.given_denoising, seeds=(definition,))
        if isinstance(maps, Note) or isinstance(cleaning, Note):
            continue

        metadata = {key: value for key, value in cleaning.described.items() if key != "CensoredVolumes"}
        metadata |= {"Seed": _describe(seed), "SmoothingFWHM": settings.smoothing_fwhm}
        for space, draft in drafts.items():
            grid = grids[space]
            writer = MapWriter(
                draft,
                run.stem,
                replace(maps, effect=grid.resample(maps.effect), variance=grid.resample(maps.variance)),
                metadata,
                space,
                grid.affine,
                grid.save,
                least_cluster_mm3=settings.least_cluster_mm3,
                regions=regions.of_run(space, data.result.fitted.t1w_from_boldref),
            )
            writer.write_estimates()
            writer.write_fdr_clusters(corrected_thresholds(maps.tested_z()))


def _describe(seed: Seed) -> dict[str, object]:
    return {
        "Centre": seed.points_mm.mean(axis=0).round(1) + 0.0,
        "Digest": digest_of(seed.points_mm.round(2)),
    }


def _correlate(data: RunData, seed: Seed, cleaning: Cleaning, settings: Settings) -> ContrastMaps | Note:
    """On the native grid, or else why there is no map."""
    if not data.result.run.anatomy:
        return Note(Code.NO_SEED_MAP, "No seed maps: a seed needs the run's T1w, to get from standard space.")
    voxels = _voxels_of(data, seed)
    if (share := len(voxels) / len(seed.points_mm)) < LEAST_COVERAGE:
        return Note(
            Code.NO_SEED_MAP,
            f"No map of the seed {seed.name}: the run's brain covers only {share:.0%} of it.",
        )

    series, mask, regressors = data.corrected().data, data.result.fitted.mask, cleaning.regressors
    rows = regressors.usable[data.result.damage.kept.mask]
    distinct, counts = np.unique(voxels, axis=0, return_counts=True)
    signal = np.average(series[*distinct.T], 0, counts)[rows].astype(float)
    correlator = SeedCorrelator.of(
        signal, regressors.basis, np.flatnonzero(regressors.usable), regressors.dof
    )

    regions = split_brain(mask, series.shape[3])
    found = in_threads(
        lambda some: correlator(percent_signal(series, mask, some, settings.smoothing_fwhm)[rows]),
        regions,
        FEW_THREADS,
    )
    effect, variance = np.zeros((2, *mask.data.shape), np.float32)
    effect[*np.concatenate(regions).T], variance[*np.concatenate(regions).T] = np.hstack(found)
    return ContrastMaps(Contrast(seed.name, seed.name, {seed.name: 1.0}), effect, variance, regressors.dof)


def _voxels_of(data: RunData, seed: Seed) -> np.ndarray:
    """(n, 3): the voxel of each of its points that is in the brain and in no lesion. So a voxel counts by its share."""
    root, anatomy, fitted = data.publication.output.root, data.result.run.anatomy, data.result.fitted
    assert anatomy and fitted.t1w_from_boldref is not None
    points = load_warp(root, anatomy, STANDARD_SPACE).t1w_points(seed.points_mm)
    if lesion := load_lesion(root, anatomy):
        points = points[sample(lesion, points) < 0.5]
    voxels = np.rint(transform(np.linalg.inv(fitted.t1w_from_boldref @ fitted.mask.affine), points)).astype(
        int
    )
    voxels = voxels[((voxels >= 0) & (voxels < fitted.mask.data.shape)).all(axis=1)]
    return voxels[fitted.mask.data[*voxels.T]]
