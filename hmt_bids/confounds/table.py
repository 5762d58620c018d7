"""The confounds table, under fMRIPrep's column names, with the description of each column."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hmt_bids.confounds import displacement, signals
from hmt_bids.confounds.drift import HIGH_PASS_PERIOD_S, cosine_basis
from hmt_bids.confounds.quality import SignalQuality
from hmt_bids.confounds.signals import Components, Tissues
from hmt_bids.core.geometry import POSE_NAMES, transform
from hmt_bids.core.images import Series, Volume
from hmt_bids.core.kept import KeptVolumes
from hmt_bids.core.motion import SliceMotion, Status
from hmt_bids.numerics.linalg import orthonormal_basis, with_constant

if TYPE_CHECKING:
    from hmt_bids.confounds.artifact import Artifact

#: fMRIPrep's limits for a motion outlier.
OUTLIER_FD_MM = 0.5
OUTLIER_STD_DVARS = 1.5


@dataclass(frozen=True, eq=False)
class Confounds:
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # each (volumes,); NaN is n/a
    metadata: dict[str, dict[str, Any]] = field(default_factory=dict)  # the sidecar

    def add(self, name: str, values: np.ndarray, description: str, **details: Any) -> None:
        self.columns[name] = values
        self.metadata[name] = {"Description": description, **details}

    def add_expanded(self, name: str, values: np.ndarray, description: str, **details: Any) -> None:
        change = np.diff(values, prepend=np.nan)
        self.add(name, values, description, **details)
        self.add(f"{name}_derivative1", change, f"Change of {name} since the volume before", **details)
        self.add(f"{name}_power2", values**2, f"Square of {name}")
        self.add(f"{name}_derivative1_power2", change**2, f"Square of {name}_derivative1")

    def add_spikes(self, prefix: str, flagged: np.ndarray, description: str) -> None:
        """A long run has thousands, so all are windows on one array."""
        length = len(flagged)
        pulse = (np.arange(2 * length) == length).astype(int)
        for number, volume in enumerate(np.flatnonzero(flagged)):
            self.add(f"{prefix}{number:02d}", pulse[length - volume : 2 * length - volume], description)

    def named(self, prefix: str) -> list[np.ndarray]:
        return [values for name, values in self.columns.items() if name.startswith(prefix)]


def for_stored_volumes(table: Confounds, kept: KeptVolumes) -> Confounds:
    """With rows for the volumes without signal, in which poses and signals stay as they were and all else is 0."""
    stored = Confounds(metadata=dict(table.metadata))
    for name, values in table.columns.items():
        if (
            f"{name.removesuffix('_power2').removesuffix('_filtered')}_derivative1" in table.columns
            or name in ("csf_wm", "tcompcor")
        ):
            stored.columns[name] = kept.restore_by_repeating(values)
        elif values.dtype == int and kept.mask.all():
            stored.columns[name] = values
        else:
            stored.columns[name] = kept.restore_with(np.nan_to_num(values), 0)
            if np.isnan(values[0]):
                stored.columns[name][0] = np.nan
    stored.add_spikes(
        "no_signal_outlier",
        ~kept.mask,
        "A volume without signal, or a repeated or garbled one, which the reference image replaces",
    )
    return stored


def motion_confounds(
    motion: SliceMotion, mask: Volume, dummy_scans: int, stand_ins: np.ndarray | None = None
) -> Confounds:
    """The columns that need no pass over the series."""
    table = Confounds()
    motion = motion.without_failures()
    poses = motion.poses.mean(axis=1)
    head_centre = transform(mask.affine, np.argwhere(mask.data).mean(axis=0))
    for name, values in zip(POSE_NAMES, poses.T, strict=True):
        units = "mm" if name.startswith("trans") else "rad"
        table.add_expanded(name, values, f"Mean of {name} over the volume's slices", Units=units)
    table.add(
        "framewise_displacement",
        displacement.framewise_displacement(poses),
        "Sum of absolute changes of the six parameters, with rotations as arcs at 50 mm",
        Units="mm",
    )
    table.add(
        "rmsd",
        displacement.between_volumes(motion, head_centre),
        "Root mean square movement of an 80 mm ball since the volume before",
        Units="mm",
    )
    table.add(
        "within_volume_displacement",
        displacement.within_volumes(motion, head_centre),
        "Root mean square movement of an 80 mm ball between the volume's slices and its mean pose",
        Units="mm",
    )
    table.add(
        "outlier_slice_fraction",
        (motion.status == Status.OUTLIER).mean(axis=1),
        "Share of the volume's slices that tracking flagged as outliers",
    )
    table.add(
        "failed_slice_fraction",
        motion.failed.mean(axis=1),
        "Share of the volume's slices in which tracking failed. The volume's motion is then interpolated",
    )
    table.add(
        "stand_in_fraction",
        np.zeros(len(poses)) if stand_ins is None else stand_ins,
        "Share of the volume's signal that was taken from the volumes around it, for slices with errors",
    )
    _add_filtered(table, motion.without_breathing(), head_centre)
    leading = np.arange(len(poses)) < dummy_scans
    table.add_spikes("non_steady_state_outlier", leading, "A volume before the steady state")
    return table


def add_recommended(table: Confounds, artifact: "Artifact", series: Series) -> None:
    """What is left after correction, and the columns that take it out."""

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (series.dummy_scans, 0))

    description = "The artefact that is left after correction, as a root mean square over the brain"
    table.add("residual_artifact", padded(artifact.percent), description, Units="%")
    description = (
        "The inverse of the volume's noise variance: 1 for a quiet one, and 0 for one that is left out"
    )
    table.add("volume_weight", padded(artifact.weights), description)
    for number, values in enumerate(artifact.components.T):
        table.add(f"artifact_{number:02d}", padded(values), "A main time course of the artefact that is left")
    for number, cosine in enumerate(cosine_basis(series.acquisition, series.dummy_scans).T):
        description = f"Drift with a period of {HIGH_PASS_PERIOD_S:g} s or more"
        table.add(f"cosine{number:02d}", padded(cosine), description)
    table.add_spikes(
        "unrepaired_outlier", padded(artifact.unrepaired), "A volume that is not fit to use after correction"
    )


def add_signals(
    table: Confounds,
    series: Series,
    quality: SignalQuality,
    mask: Volume,
    spin_history_load: np.ndarray,
    tissues: Tissues | None,
) -> None:
    """The other columns, for a corrected series. Without tissues, those of white matter and CSF are left out."""
    corrected, acquisition, dummy_scans = series.data, series.acquisition, series.dummy_scans
    brain = tissues.sound(mask.data > 0) if tissues else mask.data > 0
    table.add(
        "spin_history_load", spin_history_load, "Predicted spin-history change, as a share of the signal"
    )
    table.add("dvars", quality.dvars, "Root mean square change since the volume before, at a median of 1000")
    table.add("std_dvars", quality.std_dvars, "DVARS over its expected value for stationary noise")
    table.add_expanded("global_signal", signals.mean_signal(corrected, brain), "Mean signal of the brain")

    tissue_masks = _tissue_masks(tissues, brain) if tissues else {}
    for name, label in (("csf", "CSF"), ("white_matter", "WM")):
        if label in tissue_masks:
            table.add_expanded(
                name, signals.mean_signal(corrected, tissue_masks[label]), f"Mean {label} signal"
            )

    if tissue_masks:
        both = np.any(list(tissue_masks.values()), axis=0)
        table.add(
            "csf_wm", signals.mean_signal(corrected, both), "Mean signal of CSF and white matter together"
        )

    _add_compcor(table, corrected, dummy_scans, brain, tissue_masks, cosine_basis(acquisition, dummy_scans))

    moved = (table.columns["framewise_displacement"] > OUTLIER_FD_MM) | (
        quality.std_dvars > OUTLIER_STD_DVARS
    )
    if dummy_scans:
        # The step down from a bright volume says nothing against the first steady one.
        moved[: dummy_scans + 1] = False
    description = f"Framewise displacement over {OUTLIER_FD_MM} mm, or std_dvars over {OUTLIER_STD_DVARS}"
    table.add_spikes("motion_outlier", moved, description)


def _add_filtered(table: Confounds, filtered: SliceMotion, head_centre: np.ndarray) -> None:
    poses = filtered.poses.mean(axis=1)
    columns = dict(zip(POSE_NAMES, poses.T, strict=True)) | {
        "framewise_displacement": displacement.framewise_displacement(poses),
        "within_volume_displacement": displacement.within_volumes(filtered, head_centre),
    }
    for name, values in columns.items():
        description = f"{name} without breathing; the same as it where no breathing shows"
        table.add(f"{name}_filtered", values, description, Units=table.metadata[name]["Units"])


def _tissue_masks(tissues: Tissues, brain: np.ndarray) -> dict[str, np.ndarray]:
    """By fMRIPrep's names. A thin slab may hold none of a tissue."""
    probabilities = {"CSF": tissues.csf, "WM": tissues.white}
    masks = {name: signals.tissue_mask(values, tissues.gray, brain) for name, values in probabilities.items()}
    return {name: mask for name, mask in masks.items() if mask.any()}


def _add_compcor(
    table: Confounds,
    corrected: np.ndarray,
    dummy_scans: int,
    brain: np.ndarray,
    tissue_masks: dict[str, np.ndarray],
    cosines: np.ndarray,
) -> None:
    steady, drift = corrected[..., dummy_scans:], orthonormal_basis(with_constant(cosines))
    variable = signals.most_variable(steady, brain, drift)
    table.add(
        "tcompcor", signals.mean_signal(corrected, variable), "Mean signal of the voxels that vary most"
    )
    masks = dict(tissue_masks)
    if masks:
        masks["combined"] = np.any(list(tissue_masks.values()), axis=0)
    for name, mask in (masks | {"temporal": variable}).items():
        _add_components(table, signals.compcor(steady, mask, drift), name)


def _add_components(table: Confounds, components: Components, mask_name: str) -> None:
    prefix = {"combined": "a", "CSF": "c", "WM": "w", "temporal": "t"}[mask_name]
    origin = {"Method": "tCompCor"} if mask_name == "temporal" else {"Method": "aCompCor", "Mask": mask_name}
    dummy_scans = len(table.columns["trans_x"]) - len(components.time_courses)
    cumulative = np.cumsum(components.variance_explained)
    for number, values in enumerate(components.time_courses.T):
        table.add(
            f"{prefix}_comp_cor_{number:02d}",
            np.pad(values, (dummy_scans, 0)),
            "Principal component of the noise, after the cosines are removed",
            **origin,
            Retained=True,
            SingularValue=float(components.singular_values[number]),
            VarianceExplained=float(components.variance_explained[number]),
            CumulativeVarianceExplained=float(cumulative[number]),
        )
