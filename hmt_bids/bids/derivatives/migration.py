"""What earlier releases wrote, in today's form. Results pass through here as they are read; no file is changed.

No other module knows of an earlier release. ``tests/released`` has results of each.
"""

import hashlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import msgspec

from hmt_bids.bids.derivatives.names import ESTIMATOR, GROUP_FOLDER, VERSION, Output, entities_of
from hmt_bids.bids.raw.sources import ImageDigest
from hmt_bids.confounds import verdict
from hmt_bids.confounds.recommended import RECOMMENDED, ColumnNames
from hmt_bids.confounds.run_quality import Quality
from hmt_bids.core.notes import Code, Note

#: Each is (check, poor): the shares of volumes that are still disturbed, and of slices that are outliers.
_DISTURBED_LIMITS, _OUTLIER_SLICE_LIMITS = (0.10, 0.25), (0.05, 0.15)
#: Measures that 0.1.0 lacked, and what stood for each.
_NEAREST_MEASURES = {
    "mean_fd_filtered_mm": "mean_fd_mm",
    "max_fd_filtered_mm": "max_fd_mm",
    "mean_within_volume_filtered_mm": "mean_within_volume_mm",
    "max_within_volume_fd_mm": "max_within_volume_mm",
}
_USUAL_STRATEGY = ColumnNames(
    r"(trans|rot)_[xyz]|cosine\d+", r"(non_steady_state|no_signal|motion)_outlier\d+"
)
#: The warnings that decide whether a run is pooled, by words of theirs.
_CODES = {"better when mirrored": Code.MIRRORED, "matches the template poorly": Code.TEMPLATE_MISMATCH}
_ENDS_BYTES = 2**16
_FIRST_WITH_WHOLE_DIGESTS = (0, 15)


def upgraded_quality(content: dict[str, Any], subject: str) -> Quality:
    """From the content of a quality file of any release."""
    content = dict(content)
    content["processing"] = {"estimator_version": content["processing"]["version"], **content["processing"]}
    content.setdefault("notes", _uncoded_notes(content))
    content.setdefault("anatomy", f"sub-{subject}" if "coregistration_fit" in content else None)
    content.setdefault("sources", {_raw_path(content["acquisition"]["source"]): None})
    for measure, nearest in _NEAREST_MEASURES.items():
        content.setdefault(measure, content.get(nearest))
    content["reliability"] = {
        label: _identified(fit) for label, fit in content.get("reliability", {}).items()
    }
    quality = msgspec.convert(content, Quality)
    return quality if "verdict" in content else _judged_by_disturbance(quality)


def upgraded_record(content: dict[str, Any], unit: str) -> dict[str, Any]:
    """Before 0.15.0 a unit was one part, whose inputs are not known."""
    if "Files" not in content:
        return content
    files = dict(content["Files"])
    if unit == GROUP_FOLDER:  # its page was written afterwards
        files[Output.REPORT.file_name(GROUP_FOLDER)] = 0
    part = {
        "stage": "",
        "name": "results of an earlier release",
        "inputs": {VERSION: "earlier", ESTIMATOR: "earlier"},
        "files": files,
        "command": content.get("Command"),
        "interrupted": bool(files) and content["Fingerprint"] is None,
    }
    return {"parts": [part]}


def recommended_columns(table: Collection[str]) -> tuple[ColumnNames, str | None]:
    """With what to say of a table of confounds that does not tell what is left after correction."""
    if "residual_artifact" in table:
        return RECOMMENDED, None
    return _USUAL_STRATEGY, (
        "is from before hmt-bids 0.10.0, so it gets the six poses, and its motion outliers are censored. "
        "Run the participant level again for the recommended confounds."
    )


def has_whole_digests(quality: Quality) -> bool:
    """Of the images among a run's ``sources``."""
    release = tuple(int(number) for number in quality.processing.version.split(".")[:2])
    return release >= _FIRST_WITH_WHOLE_DIGESTS


def image_digest(quality: Quality, present: ImageDigest) -> ImageDigest:
    """How they were digested."""
    return present if has_whole_digests(quality) else _digest_of_ends


def atlas_of(name: str) -> str:
    """In format version 1, a file's name had it under ``seg-``."""
    entities = entities_of(name)
    return entities.get("atlas") or entities["seg"]


def _raw_path(name: str) -> str:
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    return "/".join([*folders, "func", name])


def _uncoded_notes(content: dict[str, Any]) -> list[Note]:
    doubts = content.get("doubts", [])
    notes = [
        Note(
            next((code for words, code in _CODES.items() if words in text), Code.UNCODED),
            text,
            "warning" if text in doubts else "remark",
        )
        for text in dict.fromkeys([*content.get("warnings", []), *doubts])
    ]
    if "doubts" not in content and content.get("coregistration_doubtful"):
        notes.append(Note(Code.MISREGISTERED, "Its registration to the T1w is doubtful."))
    return msgspec.to_builtins(notes)


def _identified(fit: dict[str, Any]) -> dict[str, Any]:
    if "identified" in fit:
        return fit
    from hmt_bids.activation.reliability import Reliability  # slow to import

    return fit | {"identified": Reliability(fit["pA"], fit["pI"], fit["active_share"]).identified}


def _judged_by_disturbance(quality: Quality) -> Quality:
    """0.1.0 stored no verdict, and did not measure which volumes are fit to use."""
    disturbed, outliers = quality.disturbed_volume_fraction, quality.outlier_slice_fraction or 0.0
    sentence = "No volume stands out from the rest."
    if disturbed:
        sentence = f"A jump in signal remains in {verdict.percent(disturbed)} of the volumes."
    findings = [verdict.on_motion(quality), verdict.on_correction(quality)]
    findings.append((verdict.severity(disturbed, _DISTURBED_LIMITS), sentence))
    if place := verdict.severity(outliers, _OUTLIER_SLICE_LIMITS):
        findings.append((place, f"{outliers:.0%} of the slices fit badly at any position of the head."))
    return verdict.with_verdict(quality, [*findings, *verdict.faults(quality)])


def _digest_of_ends(image: Path) -> str | None:
    with image.open("rb") as file:
        start, size = file.read(_ENDS_BYTES), file.seek(0, 2)
        file.seek(max(size - _ENDS_BYTES, 0))
        if not size or start.startswith((b"/annex/", b"version https://git-lfs")):
            return None
        return hashlib.sha256(start + file.read() + str(size).encode()).hexdigest()[:16]
