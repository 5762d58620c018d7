"""The BIDS App's fit and verdict for one run, and whose fault it is if the run is not good."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hmt_bids.activation.design import condition_volumes, frame_times
from hmt_bids.activation.events import Events
from hmt_bids.bids.headers import MIN_VOLUMES, header_repetition_time_s
from hmt_bids.bids.raw.checks import memory_needed
from hmt_bids.bids.raw.order_notes import notes_on_order
from hmt_bids.bids.raw.runs import Run
from hmt_bids.check.series import Scan
from hmt_bids.confounds.artifact import find_artifact
from hmt_bids.confounds.quality import signal_quality
from hmt_bids.confounds.run_quality import ConditionVolumes, Quality
from hmt_bids.confounds.table import OUTLIER_FD_MM, add_recommended, motion_confounds
from hmt_bids.confounds.verdict import LEAST_TSNR, SHORTEST_RUN_S, has_kept_still, judged
from hmt_bids.core.errors import BadDataError
from hmt_bids.core.notes import Code, Note
from hmt_bids.core.settings import Settings
from hmt_bids.core.words import counted
from hmt_bids.pipeline.apply import corrected_in_place
from hmt_bids.pipeline.fit import fit
from hmt_bids.workflows.run.measures import measure
from hmt_bids.workflows.run.result import RunResult

_SETTINGS = Settings(motion_only=True)
_OF_THE_SCANNER = {
    Code.NOT_FINITE: "invalid values",
    Code.INTEGER_OVERFLOW: "values that overflow",
    Code.EMPTY_VOLUMES: "volumes without signal",
    Code.EMPTY_SLICES: "slices without signal",
    Code.LEVEL_JUMPS: "jumps in brightness",
    Code.LEVEL_STEP: "a step in brightness",
    Code.REPEATED_VOLUMES: "repeated volumes",
    Code.MISPLACED_SLICES: "slices in the wrong place",
    Code.GHOST: "a strong ghost",
}


@dataclass(frozen=True)
class Answer:
    name: str
    volumes: int
    verdict: str  # a run's level, or "failed"
    #: A sentence for each cause that there is: "motion", "scanner", "too_short", "other" or "unreadable".
    causes: dict[str, str]
    minutes: float = 0.0
    usable_minutes: float = 0.0
    minutes_by_displacement: float = 0.0
    conditions: dict[str, ConditionVolumes] = field(default_factory=dict)


def answer_for(name: str, scan: Scan, events: Events | None, memory_bytes: float) -> Answer:
    shape = scan.image.header.get_data_shape()
    volumes = math.prod(shape[3:])
    seconds = volumes * scan.metadata.get("RepetitionTime", header_repetition_time_s(scan.image.header))
    if volumes < 2 * MIN_VOLUMES and seconds < SHORTEST_RUN_S:  # the first few may not be in steady state
        return Answer(name, volumes, "poor", _too_short(volumes), seconds / 60)
    if (needed := memory_needed(shape, _SETTINGS)) > memory_bytes:
        raise BadDataError(
            f"It needs {needed / 2**30:.1f} GiB of memory, and there are {memory_bytes / 2**30:.1f}."
        )

    numbers = np.arange(volumes) if scan.numbers is None else scan.numbers
    quality = _quality(name, scan, numbers, events)
    causes, verdict = _causes(quality, missing=int(numbers[-1]) + 1 - volumes), quality.verdict
    if volumes * quality.acquisition.repetition_time_s < SHORTEST_RUN_S:
        causes, verdict = _too_short(volumes) | causes, "poor"
    assert quality.minutes_remaining
    return Answer(
        name,
        volumes,
        "check" if causes and verdict == "good" else verdict,
        causes,
        quality.steady_minutes or 0.0,
        quality.usable_minutes or 0.0,
        quality.minutes_remaining["unfiltered"][str(OUTLIER_FD_MM)],
        quality.condition_volumes,
    )


def _quality(name: str, scan: Scan, numbers: np.ndarray, events: Events | None) -> Quality:
    """As ``--motion-only`` judges it, in memory."""
    image, notes = scan.image, list[Note]()
    sidecar = image.sidecar(scan.metadata, notes)
    storage, acquisition = image.layout(sidecar, _SETTINGS, notes)
    series, damage = image.series(storage, acquisition, None)
    fitted = fit(series, _SETTINGS.for_resampling)

    mask, first = fitted.mask, fitted.dummy_scans
    before = signal_quality(series.data, mask.data, first)
    series = corrected_in_place(fitted, series)
    artifact = find_artifact(fitted, series)
    confounds = motion_confounds(fitted.motion, mask, first, fitted.stand_in_fraction)
    add_recommended(confounds, artifact, series)

    # It has no task, so a short run of rest is not marked down: the total says whether there is enough.
    run = Run(
        Path(),
        (image.name,),
        (name,),
        name,
        "",
        None,
        "",
        (sidecar.fields,),
        storage,
        acquisition,
        None,
        None,
    )
    notes += [*notes_on_order(fitted.order, acquisition, storage, sidecar), *damage.notes, *fitted.notes]
    after = signal_quality(series.data, mask.data, first)
    quality = measure(RunResult(run, 0, damage, fitted, ()), confounds, before, after)
    counts = {}
    if events:
        interval_s, missing = acquisition.repetition_time_s, numbers - np.arange(len(numbers))
        times_s = frame_times(fitted.acquisition, _SETTINGS) + interval_s * missing[damage.kept.mask]
        counts = condition_volumes(events, times_s[first:], interval_s, ~artifact.unrepaired)
    return judged(
        replace(quality, calm_fraction=artifact.calm_fraction, condition_volumes=counts, notes=tuple(notes))
    )


def _causes(quality: Quality, missing: int) -> dict[str, str]:
    warnings = [note for note in quality.notes if note.severity == "warning"]
    faults = list(
        dict.fromkeys(_OF_THE_SCANNER[note.code] for note in warnings if note.code in _OF_THE_SCANNER)
    )
    if missing > 0:
        faults.append(f"no files for {counted(missing, 'volume')}")
    causes = {}
    undamaged = quality.damage | {"empty_slices": 0}
    if judged(replace(quality, notes=(), damage=undamaged)).verdict != "good":
        if not has_kept_still(quality):
            causes["motion"] = (
                f"The head moved by {quality.mean_fd_mm:.1f} mm a volume, and by up to {quality.max_fd_mm:.1f} mm."
            )
        elif quality.tsnr_after < LEAST_TSNR:
            faults.append(f"a tSNR of only {quality.tsnr_after:.0f}")
        else:
            faults.append("a signal that is disturbed while the head is still")
    if faults:
        causes["scanner"] = f"A fault of the scanner or its export: {', '.join(faults)}."
    if others := [
        re.split(r"(?<=\.) ", note.text)[0] for note in warnings if note.code not in _OF_THE_SCANNER
    ]:
        causes["other"] = " ".join(others)
    return causes


def _too_short(volumes: int) -> dict[str, str]:
    return {"too_short": f"Too short: it has only {counted(volumes, 'volume')}."}
