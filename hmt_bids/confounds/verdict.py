"""A run's quality in plain words. The limits are rules of thumb, listed in docs/outputs.md."""

from collections.abc import Sequence
from dataclasses import replace

from hmt_bids.confounds.run_quality import Level, Quality

LEVELS: dict[Level, str] = {"good": "Good", "check": "Check before use", "poor": "Poor"}

STILL_FD_MM = 0.2
HEAVY_FD_MM = 0.5
HEAVY_WITHIN_VOLUME_MM = 0.25
JERK_MM, SUDDEN_MM = 1.0, 3.0
#: Each is (check, poor): for the share of volumes that are unrepaired, and for the usable minutes of rest.
UNREPAIRED_LIMITS, REST_MINUTES = (0.2, 0.5), (4.0, 2.0)
#: A run must outlast one haemodynamic response to show anything.
SHORTEST_RUN_S = 30.0
LEAST_CALM, MOST_ARTIFACT_PERCENT = 0.1, 2.0
LEAST_TSNR_RATIO, LEAST_TSNR = 0.9, 10.0

#: A place in LEVELS, and the sentence that explains it.
Finding = tuple[int, str]
_GOOD, _CHECK = range(2)


def judged(quality: Quality) -> Quality:
    """With its verdict."""
    findings = [*_usable(quality), _motion_after_repair(quality), on_correction(quality), *faults(quality)]
    if quality.failed_volumes:
        findings.insert(0, (_CHECK, _failure(quality.failed_volumes)))
    if doubts := len(quality.doubts):
        counted = "A warning needs" if doubts == 1 else f"{doubts} warnings need"
        findings.insert(0, (_CHECK, f"{counted} your attention."))
    return with_verdict(quality, findings)


def with_verdict(quality: Quality, findings: Sequence[Finding]) -> Quality:
    """The worst finding decides."""
    level = list(LEVELS)[max(place for place, _ in findings)]
    sentences = [sentence for _, sentence in findings]
    if level == "poor":
        sentences.append("Consider leaving this run out.")
    return replace(quality, verdict=level, verdict_text=tuple(sentences))


def on_motion(quality: Quality) -> Finding:
    """As it was before correction."""
    mean, largest_between = quality.mean_fd_filtered_mm, quality.max_fd_filtered_mm
    if quality.correction_level == "none" or mean is None or largest_between is None:
        return _CHECK, "Motion was not measured."
    largest_within = quality.max_within_volume_fd_mm or 0.0
    largest = max(largest_between, largest_within)
    heavy = mean >= HEAVY_FD_MM or (quality.mean_within_volume_filtered_mm or 0.0) >= HEAVY_WITHIN_VOLUME_MM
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
    if quality.correction_level == "slice":
        sentence += f" and {largest_within:.1f} mm within one"
    if rate := quality.breathing_rate_per_min:
        sentence += f", apart from breathing at {rate:.0f} a minute"
    return _CHECK if heavy or largest >= SUDDEN_MM else _GOOD, f"{sentence}."


def has_kept_still(quality: Quality) -> bool:
    mean = max(quality.mean_fd_filtered_mm or 0.0, quality.mean_within_volume_filtered_mm or 0.0)
    largest = max(quality.max_fd_filtered_mm or 0.0, quality.max_within_volume_fd_mm or 0.0)
    return mean < STILL_FD_MM and largest < SUDDEN_MM and not quality.failed_volumes


def on_correction(quality: Quality) -> Finding:
    gain = quality.slice_level_gain
    if quality.correction_level == "none":
        return _CHECK, "The series is not corrected for it."
    if quality.correction_level == "volume":
        reason = "" if gain is None else ": correcting each slice gained nothing"
        return _GOOD, f"Each volume was corrected as a whole{reason}."
    better = (
        ""
        if gain is None
        else f", which left {percent(gain)} less residual variance than correcting whole volumes"
    )
    return _GOOD, f"Each slice was corrected{better}."


def on_rest(runs: Sequence[Quality]) -> tuple[Level, str]:
    """Children are scanned in several short runs on purpose, so those are judged together."""
    minutes = sum(quality.usable_minutes or 0.0 for quality in runs)
    counted = "The one run that counts has" if len(runs) == 1 else f"Together, {len(runs)} runs have"
    sentence = f"{counted} {minutes:.1f} usable minutes. Connectivity needs {REST_MINUTES[0]:g}."
    return list(LEVELS)[_rest_severity(minutes)], sentence


def _rest_severity(minutes: float) -> int:
    return sum(minutes < limit for limit in REST_MINUTES)


def faults(quality: Quality) -> list[Finding]:
    findings = []
    if quality.tsnr_after < LEAST_TSNR_RATIO * quality.tsnr_before:
        findings.append((_CHECK, "The signal is less stable than it was before correction."))
    if quality.tsnr_after < LEAST_TSNR:
        findings.append((_CHECK, f"The tSNR is only {quality.tsnr_after:.0f}."))
    if quality.damage["empty_slices"]:
        findings.append((_CHECK, "Part of the raw file holds no usable data."))
    if quality.coregistration_doubtful:
        findings.append((_CHECK, "The run may not line up with the anatomical image."))
    return findings


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def severity(share: float, limits: tuple[float, float]) -> int:
    return sum(share > limit for limit in limits)


def _failure(volumes: int) -> str:
    counted = "1 volume" if volumes == 1 else f"{volumes} volumes"
    return (
        f"Tracking failed in {counted}, where the slices matched the rest of the run at no pose. "
        "The head's motion there is unknown, and is not in the figures that follow."
    )


def _usable(quality: Quality) -> list[Finding]:
    usable = quality.usable_minutes or 0.0
    sentence = f"{usable:.1f} of {quality.steady_minutes:.1f} minutes are usable"
    if remaining := quality.minutes_remaining:
        sentence += f" after repair; censoring at 0.5 mm would leave {remaining['unfiltered']['0.5']:.1f}"
    findings = [(severity(quality.unrepaired_fraction or 0.0, UNREPAIRED_LIMITS), f"{sentence}.")]
    if (left := quality.mean_residual_artifact or 0.0) > MOST_ARTIFACT_PERCENT:
        findings.append((_CHECK, f"Even those hold {left:.1f}% of artefact."))
    if quality.resting_state and quality.runs_of_task == 1 and (place := _rest_severity(usable)):
        too_short = (
            f"On its own that is too little rest for connectivity, which needs {REST_MINUTES[0]:g} minutes."
        )
        findings.append((place, too_short))
    return findings


def _motion_after_repair(quality: Quality) -> Finding:
    """Where every slice was repaired and then judged, what counts is what is left."""
    place, sentence = on_motion(quality)
    if place == _GOOD or (quality.method, quality.correction_level) != ("hmt-refined", "slice"):
        return place, sentence
    if (quality.calm_fraction or 0.0) < LEAST_CALM:
        return (
            _CHECK,
            f"{sentence} The head was almost never still, so some damaged volumes may have been missed.",
        )
    return _GOOD, sentence
