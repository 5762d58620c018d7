"""The audit as a table, with a row for each run."""

from collections.abc import Iterator
from typing import Any

from hmt_bids.audit.estimate import Estimate
from hmt_bids.audit.false_designs import NOMINAL_RATE
from hmt_bids.audit.planting import SIZE, WAVE_VOLUMES
from hmt_bids.audit.study import Answers
from hmt_bids.confounds.gains import PARTS, SMOOTHING_MM
from hmt_bids.confounds.table import OUTLIER_FD_MM

#: A column's name, its value and its description.
_Cell = tuple[str, Any, str]


def as_table(study: Answers) -> tuple[dict[str, list[Any]], dict[str, dict[str, str]]]:
    """The columns, and their sidecar."""
    rows = [list(_row(answers)) for answers in study.of_each_run()]
    columns = {cells[0][0]: [value for _, value, _ in cells] for cells in zip(*rows, strict=True)}
    return columns, {name: {"Description": description} for name, _, description in rows[0]}


def _row(answers: Answers) -> Iterator[_Cell]:
    (run,) = answers.runs
    gained, taken, invented, repaired = (
        run.audit.gained,
        run.audit.taken,
        run.audit.invented,
        run.audit.repaired,
    )
    smoothed = f"after {SMOOTHING_MM:g} mm of smoothing"
    yield "run", run.name, "The run's name"
    yield "participant_id", f"sub-{run.subject}", "Its subject"
    yield "answer", answers.answer, "gains, gains little, fails, or unknown where there is too little data"
    yield "faults", "; ".join(answers.faults), "Why it fails"
    yield "mean_fd_mm", gained.mean_fd_mm, "The mean framewise displacement"

    yield "tsnr", gained.corrected.tsnr, f"The brain's median tSNR {smoothed}"
    yield "tsnr_by_volume", gained.by_volume.tsnr, "The same with one pose per volume"
    yield from _with_interval("tsnr_gain", gained.ratio, "tsnr over tsnr_by_volume")
    yield "dvars", gained.corrected.dvars, f"The mean DVARS {smoothed}, in percent"
    yield "dvars_by_volume", gained.by_volume.dvars, "The same with one pose per volume"
    for name in ("acquired", "slice_poses", "effects"):
        part = gained.parts.get(name)
        yield (
            f"tsnr_{name}",
            part and part.tsnr,
            f"The tSNR at this step, if it is taken: {PARTS[name].lower()}",
        )
    yield "minutes", gained.minutes, "In steady state"
    yield "usable_minutes", gained.minutes_usable, "After repair"
    censoring = f"What censoring at {OUTLIER_FD_MM:g} mm of framewise displacement would leave"
    yield "minutes_by_displacement", gained.minutes_by_displacement, censoring

    yield (
        "trials",
        len(taken.trials),
        f"Responses of {SIZE:.0%} that were planted, and fell on usable volumes",
    )
    yield from _with_interval("median_trial_kept", taken.median, "The share of a trial that comes back")
    yield "least_trial_kept", taken.least, "That share in the worst trial"
    yield "fast_wave_kept", taken.wave, f"That share for a wave with a period of {WAVE_VOLUMES} volumes"

    of_brain = f"The share of the brain at p < {NOMINAL_RATE:g}, as a mean over false designs"
    yield from _with_interval("false_positive_rate", invented.overall, of_brain)
    yield (
        "false_positive_rate_motion",
        invented.following_motion.value,
        "Of those designs that follow the motion",
    )
    as_usual = "Of all designs, with one pose per volume and those poses as confounds"
    yield "false_positive_rate_by_volume", invented.by_volume.value, as_usual

    yield "repaired_volumes", repaired.volumes, "Usable volumes that censoring by displacement would drop"
    yield from _with_interval(
        "repaired_variance", repaired.variance, "Their variance over that of calm volumes"
    )
    yield (
        "repaired_variance_by_volume",
        repaired.variance_by_volume.value,
        "The same with one pose per volume",
    )
    yield "calm_variance_sd", repaired.floor, "The standard deviation of that ratio over calm stretches"
    yield (
        "borrowing_volumes",
        repaired.borrowing_volumes,
        "Those counted apart, since they borrow from others",
    )
    yield "borrowing_variance", repaired.borrowing_variance.value, "Their variance over that of calm volumes"


def _with_interval(name: str, estimate: Estimate, description: str) -> Iterator[_Cell]:
    yield name, estimate.value, description
    yield f"{name}_low", estimate.low, f"The lower end of the 95% interval of {name}"
    yield f"{name}_high", estimate.high, f"The upper end of the 95% interval of {name}"
