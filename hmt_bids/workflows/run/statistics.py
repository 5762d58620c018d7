"""The statistics of a run in each output space."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hmt_bids.activation.analysis import RunActivation, analyse_run
from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.design import (
    HAEMODYNAMIC_DELAY_S,
    Design,
    condition_volumes,
    event_peak,
    frame_times,
)
from hmt_bids.activation.events import Events
from hmt_bids.activation.maps import ContrastMaps, PermutationMaps
from hmt_bids.activation.permutation import ALPHA
from hmt_bids.activation.thresholds import corrected_thresholds
from hmt_bids.activation.trials import MOST_LOST
from hmt_bids.bids.derivatives.design_file import write_design
from hmt_bids.bids.derivatives.names import FIGURES_FOLDER, Output
from hmt_bids.bids.derivatives.publication import Draft
from hmt_bids.bids.derivatives.statmaps import MapWriter, Metadata
from hmt_bids.bids.derivatives.writers import write_bytes, write_table
from hmt_bids.bids.region_names import RegionNames
from hmt_bids.confounds.drift import HIGH_PASS_PERIOD_S
from hmt_bids.confounds.run_quality import ContrastReliability
from hmt_bids.core.settings import Settings
from hmt_bids.report.design_figure import draw_design
from hmt_bids.workflows.run.data import RunData
from hmt_bids.workflows.run.findings import Findings
from hmt_bids.workflows.run.grids import OutputGrid
from hmt_bids.workflows.run.parts import RunParts, contrasts_of

_TRIAL_COLUMNS = {
    "censored": {"Description": "1 for a trial that lost over a third of its response. Leave it out"},
    "censored_share": {
        "Description": "Of the squared response, in volumes that are censored or were not scanned"
    },
    "percent_signal_change_factor": {"Description": "From the trial's effect to the height of its response"},
}


def write_statistics(
    data: RunData, parts: RunParts, grids: Mapping[str, OutputGrid], settings: Settings
) -> None:
    """The design, and the maps of those contrasts in those spaces that are needed."""
    result, run, series = data.result, data.result.run, data.corrected()
    assert run.events
    labels = {label for label, _ in parts.maps}
    contrasts = {each.label: each for each in contrasts_of(run, settings) if each.label in labels}
    activation = analyse_run(
        series.data,
        result.fitted.mask,
        series.acquisition,
        series.dummy_scans,
        run.events,
        list(contrasts.values()),
        data.artifact,
        replace(settings, beta_series=bool(parts.trials)),
        run.is_included,
    )
    if parts.design:
        _write_design(data.analysis_draft(parts.design), data, run.events, activation, settings)

    root = data.publication.output.root
    regions = RegionNames.of(run.atlases if run.anatomy else (), root, run.anatomy, list(grids))
    model = _describe_model(activation.design, run.events, settings) if activation.design else {}
    if parts.trials:
        _write_trials(data.analysis_draft(parts.trials), run.events, activation, grids["native"], model)
    for (label, space), part in parts.maps.items():
        draft, grid = data.analysis_draft(part), grids[space]
        draft.facts = _findings(contrasts[label], activation, settings, space == "native")
        if not (maps := activation.maps.get(label)):
            continue
        writer = MapWriter(
            draft,
            run.stem,
            replace(maps, effect=grid.resample(maps.effect), variance=grid.resample(maps.variance)),
            model,
            space,
            grid.affine,
            grid.save,
            least_cluster_mm3=settings.least_cluster_mm3,
            regions=regions.of_run(space, result.fitted.t1w_from_boldref),
        )
        writer.write_estimates()
        # Other grids hold the same tests over again, so the native voxels set the threshold for all.
        writer.write_fdr_clusters(corrected_thresholds(maps.tested_z()))
        if space == "native" and label in activation.permutation:
            _write_permutation(writer, activation.permutation[label], settings.permutations)


def _write_design(
    draft: Draft, data: RunData, events: Events, activation: RunActivation, settings: Settings
) -> None:
    result, kept, acquisition = data.result, data.result.damage.kept, data.result.fitted.acquisition
    times_s = frame_times(acquisition, settings)[result.fitted.dummy_scans :]
    counts = condition_volumes(events, times_s, acquisition.repetition_time_s, ~data.artifact.unrepaired)
    draft.facts = findings = Findings(activation.notes, condition_volumes=counts)
    if not (design := activation.design):
        return
    write_design(draft.path(Output.DESIGN), design, settings.hrf, kept)
    folder = data.publication.output.prefix / f"sub-{result.run.subject}" / FIGURES_FOLDER
    figure = draw_design(design, kept.indices[result.fitted.dummy_scans :])
    write_bytes(draft.path(Output.FIGURE, folder=folder, desc="design"), figure)
    draft.facts = replace(findings, mean_volume_weight=float(design.weights[design.kept].mean()))


def _write_trials(
    draft: Draft, events: Events, activation: RunActivation, grid: OutputGrid, model: Metadata
) -> None:
    draft.facts = Findings(settings={"beta_series": True})
    if not (trials := activation.trials) or activation.trial_effects is None:
        return
    described = {
        key: model[key] for key in ("HaemodynamicResponse", "HighPassPeriod", "Confounds", "SmoothingFWHM")
    }
    described |= {
        "Description": "For each row of the table of trials, its effect for a sustained block",
        "Units": "%",
        "AutocorrelationCoefficient": trials.rho,
    }
    grid.save_stack(draft.path(Output.TRIAL_EFFECTS), activation.trial_effects, described)
    table: dict[str, Sequence[object] | np.ndarray] = {
        "onset": events.onsets_s,
        "duration": events.durations_s,
        "trial_type": events.conditions,
        "censored": trials.lost > MOST_LOST,
        "censored_share": trials.lost.clip(0).round(3),
        "percent_signal_change_factor": trials.peaks.clip(max=1),
    }
    write_table(draft.path(Output.TRIALS), table, _TRIAL_COLUMNS)


def _describe_model(design: Design, events: Events, settings: Settings) -> Metadata:
    return {
        "HaemodynamicResponse": settings.hrf,
        "HighPassPeriod": HIGH_PASS_PERIOD_S,
        "Confounds": design.confound_names,
        "Conditions": design.conditions,
        "EventPeak": {name: event_peak(events, name, settings.hrf) for name in design.conditions},
        "Modulated": events.modulation is not None,
        "Modulators": list(events.modulators),
        "NoiseModel": "AR(1), with a variance for each volume",
        "ArtifactModel": "Volumes that were not fit to use were censored, and the motion confounds were random "
        "effects whose variance followed the artefact in each voxel's neighbourhood.",
        "SmoothingFWHM": settings.smoothing_fwhm,
    }


def _write_permutation(writer: MapWriter, maps: PermutationMaps, permutations: int) -> None:
    details = {
        "Permutations": permutations,
        "HaemodynamicResponse": f"labels delayed by {HAEMODYNAMIC_DELAY_S:g} s",
    }
    writer = replace(writer, metadata=writer.metadata | details)
    writer.write("t", "permutation", maps.t, {"Description": "The two-sample t of the permutation test"})
    description = "The two-sided, uncorrected p value of the permutation test; 1 outside the brain"
    writer.write("p", "permutation", maps.p, {"Description": description, "Alpha": ALPHA})


def _survives(maps: ContrastMaps) -> bool:
    z = maps.tested_z()
    return bool(np.any(np.abs(z) >= corrected_thresholds(z).fdr))


def _findings(contrast: Contrast, activation: RunActivation, settings: Settings, is_native: bool) -> Findings:
    """The native maps speak for those in other spaces."""
    if not is_native:
        return Findings()
    label, name = contrast.label, contrast.name
    reliability = {}
    activates = _survives(activation.maps[label]) if label in activation.maps else None
    if fit := activation.reliability.get(label):
        identified = fit.identified and bool(activates)
        reliability[label] = ContrastReliability(
            name, fit.p_active, fit.p_inactive, fit.active_share, identified
        )
    is_default = name not in dict(settings.contrasts)
    return Findings(
        tuple(activation.contrast_notes.get(label, ())),
        contrasts=() if is_default else ((name, dict(settings.contrasts)[name]),),
        default_contrasts=(name,) if is_default else (),
        reliability=reliability,
        activates=activates,
    )
