"""``--denoise`` and ``--atlas`` for one run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np

from hmt_bids.activation.time_courses import time_courses
from hmt_bids.bids import nifti
from hmt_bids.bids.atlases import read_atlas
from hmt_bids.bids.derivatives.anatomy_files import load_lesion
from hmt_bids.bids.derivatives.connectivity_files import NODE, PEARSON, write_matrix
from hmt_bids.bids.derivatives.dataset import CORRECTION_LINK
from hmt_bids.bids.derivatives.names import FIR, Output, sidecar_of
from hmt_bids.bids.derivatives.publication import Draft
from hmt_bids.bids.derivatives.readers import read_json
from hmt_bids.bids.derivatives.writers import write_like, write_table
from hmt_bids.bids.raw.runs import AtlasFiles
from hmt_bids.connectivity.denoising import cleaned, cleaned_volumes
from hmt_bids.connectivity.regions import LEAST_COVERAGE, Atlas, Regions, correlations
from hmt_bids.core.images import Volume
from hmt_bids.core.notes import Code, Note, remark
from hmt_bids.core.settings import Settings
from hmt_bids.numerics.threads import thread_count
from hmt_bids.registration.volumes import resampled
from hmt_bids.workflows.run.cleaning import Cleaning, cleaning_of
from hmt_bids.workflows.run.data import RunData
from hmt_bids.workflows.run.findings import Findings
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.parts import RunParts

_NAMES_SHOWN = 5


def write_cleaned(
    data: RunData, parts: RunParts, grids: Mapping[str, OutputGrid], settings: Settings
) -> None:
    cleaning = cleaning_of(data, settings)
    refusal: tuple[Note, ...] = (cleaning,) if isinstance(cleaning, Note) else ()
    run, is_named = data.result.run, bool(data.publication.output.analysis)
    for space, part in parts.denoised.items():
        draft = data.analysis_draft(part)
        draft.facts = Findings(refusal, settings.given_denoising)
        if isinstance(cleaning, Cleaning):
            for stem in dict.fromkeys([*run.stems, run.analysed_stem]):
                path = draft.path(Output.DENOISED, stem=stem, space=space)
                _write_denoised(data.series_path(space, stem), path, cleaning, is_named)
    for files in dict.fromkeys([*parts.regions, *parts.time_courses]):
        _write_atlas(data, parts, files, grids.get(files.space), cleaning, settings)


def _write_atlas(
    data: RunData,
    parts: RunParts,
    files: AtlasFiles,
    grid: OutputGrid | None,
    cleaning: Cleaning | Note,
    settings: Settings,
) -> None:
    """Those of its parts that are needed. They share the regions' means, for which the run may have to be resampled."""
    of_signals, of_courses = (
        files in some and data.analysis_draft(some[files]) for some in (parts.regions, parts.time_courses)
    )
    notes: tuple[Note, ...] = (cleaning,) if isinstance(cleaning, Note) else ()
    if grid is None:
        notes = (
            Note(
                Code.NO_REGION_SIGNALS,
                "No region signals: an atlas needs the run's T1w, to get to standard space.",
            ),
        )
    elif isinstance(cleaning, Cleaning):
        atlas = read_atlas(files)
        regions = Regions.of(atlas, _sound_brain(data, grid))
        of_kept = regions.means_of_values(data.values_on(grid, regions.voxels))
        means = data.result.damage.kept.restore_by_repeating(of_kept)
        if of_signals:
            notes = _write_regions(of_signals, data, grid.name, atlas, regions, means, cleaning)
        if of_courses:
            of_courses.facts = Findings(
                _write_time_courses(of_courses, data, grid.name, regions, means, cleaning, settings)
            )
    if of_signals:
        of_signals.facts = Findings(
            notes, settings.given_denoising, atlases=((files.name, dict(settings.atlases)[files.name]),)
        )


def _write_denoised(source: Path, path: Path, cleaning: Cleaning, in_named_analysis: bool) -> None:
    header, sidecar = nifti.read_header(source), read_json(sidecar_of(source))
    if in_named_analysis and "SpatialReference" in sidecar:
        sidecar["SpatialReference"] = sidecar["SpatialReference"].replace(
            "bids::", f"bids:{CORRECTION_LINK}:"
        )
    description = (
        "The corrected series less its confounds. Each voxel keeps its mean, and has it in censored volumes"
    )
    write_like(
        path,
        header,
        cleaned_volumes(lambda: nifti.read_volumes(source, header), cleaning.regressors),
        {**sidecar, "Description": description, **cleaning.described},
        thread_count(),
    )


def _sound_brain(data: RunData, grid: OutputGrid) -> Volume:
    """A lesion holds fluid, whose pulse would connect all regions that reach into it."""
    run = data.result.run
    assert run.anatomy
    if not (lesion := load_lesion(data.publication.output.root, run.anatomy, grid.name)):
        return Volume(grid.mask, grid.affine)
    return Volume(grid.mask & (resampled(lesion, grid.mask.shape, grid.affine).data < 0.5), grid.affine)


def _write_regions(
    draft: Draft,
    data: RunData,
    space: str,
    atlas: Atlas,
    regions: Regions,
    means: np.ndarray,
    cleaning: Cleaning,
) -> tuple[Note, ...]:
    # pybids would use a region's signal in place of the confound that has its name.
    names = [f"region_{name}" if name in (NODE, *cleaning.columns) else name for name in regions.names]
    signals = cleaned(means, cleaning.regressors)
    signals[:, ~regions.covered] = np.nan
    write_table(
        draft.path(Output.REGION_SIGNALS, space=space, atlas=regions.atlas_name),
        dict(zip(names, signals.T, strict=True)),
        {
            "Description": "Each region's denoised mean signal, which has its mean over time in censored volumes",
            **cleaning.described,
        },
    )
    write_matrix(
        draft.path(Output.RELATIONS, space=space, atlas=regions.atlas_name, stat=PEARSON),
        names,
        correlations(signals[cleaning.regressors.usable]),
        {
            "Description": "Pearson's correlation of the regions' signals, without censored volumes",
            "AtlasDigest": atlas.digest,
            **cleaning.described,
        },
    )
    write_table(
        draft.path(Output.COVERAGE, space=space, atlas=regions.atlas_name),
        {NODE: names, "coverage": regions.coverage, **dict(zip("xyz", regions.centres_mm.T, strict=True))},
        {
            "coverage": {
                "Description": f"Its share in the brain mask, less any lesion. Under {LEAST_COVERAGE}, it is n/a"
            },
            **{axis: {"Description": "Of the region's centre", "Units": "mm"} for axis in "xyz"},
        },
    )
    lost = [name for name, covered in zip(names, regions.covered, strict=True) if not covered]
    listed = ", ".join(lost[:_NAMES_SHOWN]) + ", ..." * (len(lost) > _NAMES_SHOWN)
    lesion = " outside the lesion" if data.result.run.masks.lesion else ""
    text = (
        f"The run covers under half of {len(lost)} of the {len(names)} regions of {regions.atlas_name}{lesion}, "
        f"whose signals are n/a: {listed}"
    )
    severity: Literal["warning", "remark"] = "remark" if regions.covered.any() else "warning"
    return (Note(Code.REGIONS_UNCOVERED, text, severity),) if lost else ()


def _write_time_courses(
    draft: Draft,
    data: RunData,
    space: str,
    regions: Regions,
    means: np.ndarray,
    cleaning: Cleaning,
    settings: Settings,
) -> tuple[Note, ...]:
    """Without any band-pass filter, which would change the response's shape."""
    from hmt_bids.activation.design import frame_times  # which brings nilearn, and --motion-only does without

    acquisition, events, regressors = data.result.acquisition, data.result.run.events, cleaning.unfiltered
    assert events
    signals = means[regressors.usable][:, regions.covered]
    times_s = frame_times(acquisition, settings)[regressors.usable]
    percent = 100 * signals / signals.mean(axis=0)
    if not (found := time_courses(percent, times_s, acquisition.repetition_time_s, regressors.basis, events)):
        return (
            remark(
                Code.NO_TIME_COURSES, "No time courses of regions: the run cannot tell their responses apart."
            ),
        )
    names = np.array(regions.names)[regions.covered]
    table = {
        "region": np.repeat(names, len(found.times_s)),
        "trial_type": np.tile(found.conditions, len(names)),
        "time": np.tile(found.times_s.round(4), len(names)),
        "percent_signal_change": found.effects.T.ravel(),
    }
    sidecar = {
        "Description": "Each region's response around a condition's events, by a finite impulse response",
        "Confounds": list(regressors.columns),
        "time": {"Description": "From the events' onsets to the middle of the step", "Units": "s"},
    }
    write_table(draft.path(Output.REGIONS, space=space, atlas=regions.atlas_name, stat=FIR), table, sidecar)
    return ()
