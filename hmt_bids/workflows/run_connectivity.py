"""``--denoise`` and ``--atlas`` for one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hmt_bids.bids import nifti
from hmt_bids.bids.atlases import read_atlas
from hmt_bids.bids.derivatives.connectivity_files import NODE, PEARSON, write_matrix
from hmt_bids.bids.derivatives.dataset import read_json
from hmt_bids.bids.derivatives.grids import OutputGrid, series_spaces
from hmt_bids.bids.derivatives.names import Output, sidecar_of
from hmt_bids.bids.derivatives.run_results import RunResult
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.writers import Metadata, write_like, write_table
from hmt_bids.confounds.recommended import Regressors
from hmt_bids.confounds.table import Confounds, for_stored_volumes
from hmt_bids.connectivity.denoising import cleaned, cleaned_volumes
from hmt_bids.connectivity.regions import LEAST_COVERAGE, Regions, correlations
from hmt_bids.core.errors import MissingInputError
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Note, remark
from hmt_bids.numerics.threads import thread_count

_LEAST_DOF = 5
_NAMES_SHOWN = 5

RegionsBySpace = dict[str, list[Regions]]


@dataclass(frozen=True, eq=False)
class _Cleaning:
    regressors: Regressors
    described: Metadata


def regions_on(grids: Sequence[OutputGrid], result: RunResult) -> RegionsBySpace:
    return {
        grid.name: [
            Regions.of(read_atlas(files), Volume(grid.mask, grid.affine))
            for files in result.run.atlases
            if files.space == grid.name
        ]
        for grid in grids
    }


def write_cleaned(
    stage: Stage, result: RunResult, confounds: Confounds, regions: RegionsBySpace
) -> list[Note]:
    """Of the series that are staged, and of the regions that have watched theirs."""
    settings, notes = result.fitted.settings, []
    if not (settings.denoise or settings.atlases):
        return []
    if settings.atlases and not any(regions.values()):
        notes.append(Note("No region signals: an atlas needs the run's T1w, to get to standard space."))
    strategy, table = settings.denoise or "recommended", for_stored_volumes(confounds, result.damage.kept)
    try:
        regressors = Regressors.choose(table.columns, strategy)
    except MissingInputError as error:
        return [*notes, Note(f"Nothing was denoised. {error}")]
    if regressors.dof < _LEAST_DOF:
        return [*notes, Note(f"Nothing was denoised: only {regressors.dof} degrees of freedom would remain.")]
    described = {
        "DenoisingStrategy": strategy,
        "Confounds": list(regressors.columns),
        "CensoredVolumes": np.flatnonzero(~regressors.usable),
        "DegreesOfFreedom": regressors.dof,
    }
    cleaning = _Cleaning(regressors, described)
    for stem in result.run.stems if settings.denoise else ():
        for space in series_spaces(settings, regions):
            source, path = (
                stage.path(each, stem=stem, space=space) for each in (Output.BOLD, Output.DENOISED)
            )
            _write_denoised(source, path, cleaning)
    for space, of_atlases in regions.items():
        for each in of_atlases:
            notes += _write_regions(stage, result, space, each, cleaning, [NODE, *table.columns])
    return notes


def _write_denoised(source: Path, path: Path, cleaning: _Cleaning) -> None:
    header = nifti.read_header(source)
    description = (
        "The corrected series less its confounds. Each voxel keeps its mean, and has it in censored volumes"
    )
    write_like(
        path,
        header,
        cleaned_volumes(lambda: nifti.read_volumes(source, header), cleaning.regressors),
        {**read_json(sidecar_of(source)), "Description": description, **cleaning.described},
        thread_count(),
    )


def _write_regions(
    stage: Stage, result: RunResult, space: str, regions: Regions, cleaning: _Cleaning, taken: list[str]
) -> list[Note]:
    """A region may not have a name that is ``taken``: pybids would use its signal in place of that confound."""
    names = [f"region_{name}" if name in taken else name for name in regions.names]
    signals = cleaned(result.damage.kept.restore_by_repeating(regions.signals), cleaning.regressors)
    signals[:, ~regions.covered] = np.nan
    write_table(
        stage.path(Output.REGION_SIGNALS, space=space, atlas=regions.atlas_name),
        dict(zip(names, signals.T, strict=True)),
        {
            "Description": "Each region's denoised mean signal, which has its mean over time in censored volumes",
            **cleaning.described,
        },
    )
    write_matrix(
        stage.path(Output.RELATIONS, space=space, atlas=regions.atlas_name, stat=PEARSON),
        names,
        correlations(signals[cleaning.regressors.usable]),
        {
            "Description": "Pearson's correlation of the regions' signals, without censored volumes",
            **cleaning.described,
        },
    )
    write_table(
        stage.path(Output.COVERAGE, space=space, atlas=regions.atlas_name),
        {NODE: names, "coverage": regions.coverage, **dict(zip("xyz", regions.centres_mm.T, strict=True))},
        {
            "coverage": {
                "Description": f"The region's share in the brain mask. Under {LEAST_COVERAGE}, it is n/a"
            },
            **{axis: {"Description": "Of the region's centre", "Units": "mm"} for axis in "xyz"},
        },
    )
    lost = [name for name, covered in zip(names, regions.covered, strict=True) if not covered]
    listed = ", ".join(lost[:_NAMES_SHOWN]) + ", ..." * (len(lost) > _NAMES_SHOWN)
    text = (
        f"The run covers under half of {len(lost)} of the {len(names)} regions of {regions.atlas_name}, whose "
        f"signals are n/a: {listed}"
    )
    return [(remark if regions.covered.any() else Note)(text)] if lost else []
