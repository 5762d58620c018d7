"""A run's quality in plain words. The limits are rules of thumb, listed in docs/outputs.md."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hmt_bids.confounds.summary import filtered

LEVELS = {"good": "Good", "check": "Check before use", "poor": "Poor"}

STILL_FD_MM = 0.2
HEAVY_FD_MM = 0.5
HEAVY_WITHIN_VOLUME_MM = 0.25
JERK_MM, SUDDEN_MM = 1.0, 3.0
#: Each is (check, poor): for the share of volumes that are unrepaired, and for the usable minutes of rest.
UNREPAIRED_LIMITS, REST_MINUTES = (0.2, 0.5), (4.0, 2.0)
#: For results from before 0.10.0: the shares of volumes that are still disturbed, and of slices that are outliers.
DISTURBED_LIMITS, OUTLIER_SLICE_LIMITS = (0.10, 0.25), (0.05, 0.15)
LEAST_CALM, MOST_ARTIFACT_PERCENT = 0.1, 2.0
LEAST_TSNR_RATIO, LEAST_TSNR = 0.9, 10.0

Quality = Mapping[str, Any]
_GOOD, _CHECK = range(2)  # places in LEVELS


@dataclass(frozen=True)
class Verdict:
    level: str  # a key of LEVELS
    sentences: tuple[str, ...]
    doubts: tuple[str, ...]  # the warnings that count against the run

    @property
    def headline(self) -> str:
        return LEVELS[self.level]


def judge(quality: Quality) -> Verdict:
    if "usable_minutes" in quality:
        findings = [*_usable(quality), _motion(quality), _correction(quality), *_faults(quality)]
    else:
        findings = [_motion(quality), _correction(quality), *_disturbed(quality), *_faults(quality)]
    if failed := quality.get("failed_volumes"):
        findings.insert(0, (_CHECK, _failure(failed)))
    if doubts := tuple(quality.get("doubts", ())):
        counted = "A warning needs" if len(doubts) == 1 else f"{len(doubts)} warnings need"
        findings.insert(0, (_CHECK, f"{counted} your attention."))
    level = list(LEVELS)[max(severity for severity, _ in findings)]
    advice = ("Consider leaving this run out.",) if level == "poor" else ()
    return Verdict(level, (*(sentence for _, sentence in findings), *advice), doubts)


def _failure(volumes: int) -> str:
    counted = "1 volume" if volumes == 1 else f"{volumes} volumes"
    return (
        f"Tracking failed in {counted}, where the slices matched the rest of the run at no pose. "
        "The head's motion there is unknown, and is not in the figures that follow."
    )


def _usable(quality: Quality) -> list[tuple[int, str]]:
    usable, share = quality["usable_minutes"], quality["unrepaired_fraction"]
    sentence = f"{usable:.1f} of {quality['steady_minutes']:.1f} minutes are usable"
    if remaining := quality["minutes_remaining"]:
        sentence += f" after repair; censoring at 0.5 mm would leave {remaining['unfiltered']['0.5']:.1f}"
    findings = [(_severity(share, UNREPAIRED_LIMITS), f"{sentence}.")]
    if (left := quality["mean_residual_artifact"] or 0.0) > MOST_ARTIFACT_PERCENT:
        findings.append((_CHECK, f"Even those hold {left:.1f}% of artefact."))
    if quality["resting_state"] and (severity := sum(usable < limit for limit in REST_MINUTES)):
        findings.append(
            (
                severity,
                f"On its own that is too little rest for connectivity, which needs {REST_MINUTES[0]:g} minutes.",
            )
        )
    return findings


def _motion(quality: Quality) -> tuple[int, str]:
    if quality["correction_level"] == "none":
        return _CHECK, "Motion was not measured."
    mean, within = filtered(quality, "mean_fd_mm"), filtered(quality, "mean_within_volume_mm") or 0.0
    largest_within = quality.get("max_within_volume_fd_mm", quality["max_within_volume_mm"]) or 0.0
    largest_between = filtered(quality, "max_fd_mm")
    largest = max(largest_between, largest_within)
    heavy = mean >= HEAVY_FD_MM or within >= HEAVY_WITHIN_VOLUME_MM
    if heavy:
        words = "moved a lot"
    elif largest >= SUDDEN_MM:
        words = "made at least one large, sudden movement"
    elif largest >= JERK_MM:
        words = "made at least one sudden movement"
    else:
        words = "kept still" if mean < STILL_FD_MM else "moved a little"
    sentence = f"The head {words}: {mean:.2f} mm of framewise displacement"
    sentence += f" on average, and at most {largest_between:.1f} mm between volumes"
    if quality["correction_level"] == "slice":
        sentence += f" and {largest_within:.1f} mm within one"
    if rate := quality.get("breathing_rate_per_min"):
        sentence += f", apart from breathing at {rate:.0f} a minute"
    if not (heavy or largest >= SUDDEN_MM):
        return _GOOD, f"{sentence}."
    if "calm_fraction" not in quality or (quality["method"], quality["correction_level"]) != (
        "hmt-refined",
        "slice",
    ):
        return _CHECK, f"{sentence}."
    if quality["calm_fraction"] < LEAST_CALM:
        return _CHECK, f"{sentence}. It was too rarely at rest for all unrepaired volumes to stand out."
    return _GOOD, f"{sentence}."  # every slice was repaired and then judged, so what counts is what is left


def _correction(quality: Quality) -> tuple[int, str]:
    gain = quality["slice_level_gain"]
    if quality["correction_level"] == "none":
        return _CHECK, "The series is not corrected for it."
    if quality["correction_level"] == "volume":
        reason = "" if gain is None else ": correcting each slice gained nothing"
        return _GOOD, f"Each volume was corrected as a whole{reason}."
    better = (
        ""
        if gain is None
        else f", which left {_percent(gain)} less residual variance than correcting whole volumes"
    )
    return _GOOD, f"Each slice was corrected{better}."


def _disturbed(quality: Quality) -> list[tuple[int, str]]:
    disturbed, outliers = quality["disturbed_volume_fraction"], quality["outlier_slice_fraction"] or 0.0
    if disturbed:
        sentence = f"A jump in signal remains in {_percent(disturbed)} of the volumes."
    else:
        sentence = "No volume stands out from the rest."
    findings = [(_severity(disturbed, DISTURBED_LIMITS), sentence)]
    if severity := _severity(outliers, OUTLIER_SLICE_LIMITS):
        findings.append((severity, f"{outliers:.0%} of the slices fit badly at any position of the head."))
    return findings


def _faults(quality: Quality) -> list[tuple[int, str]]:
    findings = []
    if quality["tsnr_after"] < LEAST_TSNR_RATIO * quality["tsnr_before"]:
        findings.append((_CHECK, "The signal is less stable than it was before correction."))
    if quality["tsnr_after"] < LEAST_TSNR:
        findings.append((_CHECK, f"The tSNR is only {quality['tsnr_after']:.0f}."))
    if quality["damage"]["empty_slices"]:
        findings.append((_CHECK, "Part of the raw file holds no data."))
    if quality.get("coregistration_doubtful"):
        findings.append((_CHECK, "The run may not line up with the anatomical image."))
    return findings


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def _severity(share: float, limits: tuple[float, float]) -> int:
    return sum(share > limit for limit in limits)
