"""The statistics of a run in each output space."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hmt_bids.activation.analysis import RunActivation
from hmt_bids.activation.design import HAEMODYNAMIC_DELAY_S
from hmt_bids.activation.maps import ContrastMaps, PermutationMaps
from hmt_bids.activation.permutation import ALPHA
from hmt_bids.activation.thresholds import corrected_thresholds
from hmt_bids.bids.derivatives.design_file import write_design
from hmt_bids.bids.derivatives.grids import OutputGrid
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.run_results import RunResult
from hmt_bids.bids.derivatives.staging import Stage
from hmt_bids.bids.derivatives.statmaps import MapWriter, Metadata
from hmt_bids.confounds.drift import HIGH_PASS_PERIOD_S
from hmt_bids.workflows.region_names import RegionNames


def write_run_statistics(
    stage: Stage, result: RunResult, grids: Sequence[OutputGrid], activation: RunActivation
) -> Metadata:
    """Write a run's maps on every grid. Returns the entries for its quality file."""
    if activation.design is None:
        return _quality_entries(activation)
    write_design(stage.path(Output.DESIGN), activation, result.damage.kept)
    run, t1w_from_boldref = result.run, result.fitted.t1w_from_boldref
    regions = RegionNames.of(
        run.atlases if len(grids) > 1 else (), stage.output_dir, run.anatomy, [grid.name for grid in grids]
    )
    own = {"native": np.eye(4) if t1w_from_boldref is None else t1w_from_boldref, "T1w": np.eye(4)}
    model = {
        "HaemodynamicResponse": activation.settings.hrf,
        "HighPassPeriod": HIGH_PASS_PERIOD_S,
        "Confounds": activation.design.confound_names,
        "Conditions": activation.design.conditions,
        "EventPeak": activation.event_peaks,
        "Modulated": activation.modulated,
        "NoiseModel": "AR(1), with a variance for each volume",
        "ArtifactModel": "Volumes that were not fit to use were censored, and the motion confounds were random "
        "effects whose variance followed the artefact in each voxel's neighbourhood.",
        "SmoothingFWHM": activation.settings.smoothing_fwhm,
    }
    for label, maps in activation.maps.items():
        # Other grids hold the same tests over again, so the native voxels set the threshold for all.
        thresholds = corrected_thresholds(maps.tested_z())
        for grid in grids:
            moved = replace(maps, effect=grid.resample(maps.effect), variance=grid.resample(maps.variance))
            writer = MapWriter(
                stage,
                stage.stem,
                moved,
                model,
                grid.name,
                grid.affine,
                grid.save,
                least_cluster_mm3=activation.settings.least_cluster_mm3,
                regions=regions.in_t1w(own[grid.name])
                if grid.name in own
                else regions.in_template(grid.name),
            )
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


def _survives(maps: ContrastMaps) -> bool:
    z = maps.tested_z()
    return bool(np.any(np.abs(z) >= corrected_thresholds(z).fdr))


def _quality_entries(activation: RunActivation) -> Metadata:
    """``pA`` and ``pI`` are those of the identified contrast that the splits detect most often."""
    identified = {
        label: fit
        for label, fit in activation.reliability.items()
        if fit.identified and _survives(activation.maps[label])
    }
    by_label = {
        label: {
            "contrast": activation.maps[label].contrast.name,
            "pA": fit.p_active,
            "pI": fit.p_inactive,
            "active_share": fit.active_share,
            "identified": label in identified,
        }
        for label, fit in activation.reliability.items()
    }
    best = max(identified.values(), key=lambda fit: fit.detection_rate, default=None)
    weights = activation.volume_weights
    return {
        "pA": best and best.p_active,
        "pI": best and best.p_inactive,
        "reliability": by_label,
        "mean_volume_weight": None if weights is None else float(np.mean(weights[weights > 0])),
    }
