"""The record of a run's quality, and of what was really done to it. ``docs/outputs.md`` explains each field."""

from dataclasses import dataclass, field
from typing import Any, Literal

from hmt_bids.core.notes import Note
from hmt_bids.core.settings import Settings

Level = Literal["good", "check", "poor"]


@dataclass(frozen=True)
class Scan:
    source: str  # the name of the tracked echo's file
    shape: tuple[int, ...]
    voxel_mm: tuple[float, ...]
    repetition_time_s: float
    slices: int
    excitations_per_volume: int
    echoes: int
    fieldmap: tuple[str, ...] | None = None  # the names of its files


@dataclass(frozen=True)
class Processing:
    version: str
    estimator_version: str
    slice_time_corrected: bool
    settings: Settings


@dataclass(frozen=True)
class Evidence:
    """The held-out residuals."""

    volume_level_misfit: float | None
    slice_level_misfit: float | None


@dataclass(frozen=True)
class ContrastReliability:
    contrast: str
    pA: float
    pI: float
    active_share: float
    identified: bool


@dataclass(frozen=True)
class ConditionVolumes:
    """Those in which its responses are at their height."""

    volumes: int
    usable: int


@dataclass(frozen=True, kw_only=True)
class Quality:
    """None is a measure that the run does not have. The group's table copies every number, text and flag."""

    method: str
    correction_level: Literal["slice", "volume", "none"]
    volumes: int
    dummy_scans: int
    slice_timing_source: str | None = None

    # Motion
    mean_fd_mm: float | None = None
    max_fd_mm: float | None = None
    mean_fd_filtered_mm: float | None = None
    max_fd_filtered_mm: float | None = None
    mean_within_volume_mm: float | None = None
    mean_within_volume_filtered_mm: float | None = None
    max_within_volume_mm: float | None = None
    max_within_volume_fd_mm: float | None = None
    outlier_slice_fraction: float | None = None
    failed_volumes: int | None = None
    motion_outlier_fraction: float | None = None
    motion_outliers: int | None = None
    calm_fraction: float | None = None
    breathing_rate_per_min: float | None = None
    breathing_band_per_min: tuple[float, float] | None = None
    minutes_remaining: dict[str, dict[str, float]] | None = None

    # The signal, and what is fit to use
    disturbed_volume_fraction: float
    tsnr_before: float
    tsnr_after: float
    tsnr_volume_level: float | None = None
    tsnr_combined: float | None = None  # of all echoes together, while the others are of the tracked one
    tsnr_by_part: dict[str, float] = field(default_factory=dict)  # each with those before it
    dvars_before: float
    dvars_after: float
    dvars_volume_level: float | None = None
    resting_state: bool = False
    runs_of_task: int = 1  # that the subject has in the raw data
    steady_minutes: float | None = None
    usable_minutes: float | None = None
    unrepaired_volumes: int | None = None
    unrepaired_fraction: float | None = None
    mean_residual_artifact: float | None = None
    recommended_confounds: tuple[str, ...] = ()
    degrees_of_freedom: int | None = None

    # The correction
    slice_level_gain: float | None = None
    evidence: Evidence | None = None
    spin_history_strength: float = 0.0
    slice_profile: dict[str, Any] | None = None
    stand_in_fraction: float | None = None
    distortion_correction: str | None = None
    largest_distortion_mm: float | None = None
    fieldmap_less: dict[str, Any] | None = None
    field_change_gain: float | None = None
    field_change: dict[str, Any] | None = None
    likeliest_slice_order: dict[str, Any] | None = None

    # The anatomy
    anatomy: str | None = None  # its stem
    coregistration_fit: float | None = None
    coregistration_doubtful: bool | None = None
    t1w_information_before: float | None = None
    t1w_information_after: float | None = None
    suits_fieldmap_less: bool | None = None
    lesion_ml: float | None = None

    # The analysis
    pA: float | None = None
    pI: float | None = None
    reliability: dict[str, ContrastReliability] = field(default_factory=dict)  # by label
    mean_volume_weight: float | None = None
    condition_volumes: dict[str, ConditionVolumes] = field(default_factory=dict)

    damage: dict[str, int]
    acquisition: Scan
    processing: Processing
    sources: dict[str, str | None] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    verdict: Level = "good"
    verdict_text: tuple[str, ...] = ()

    @property
    def warnings(self) -> list[str]:
        return [note.text for note in self.notes]

    @property
    def doubts(self) -> list[str]:
        """The warnings that count against the run."""
        return [note.text for note in self.notes if note.severity == "warning"]
