"""The audit's page. It holds no image of a head, no path and no date, so that it can be shared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hmt_bids.audit import planting, study
from hmt_bids.audit.estimate import LEAST_SUBJECTS, Estimate
from hmt_bids.audit.false_designs import NOMINAL_RATE
from hmt_bids.audit.run import RunAudit
from hmt_bids.audit.study import Answers
from hmt_bids.confounds.gains import PARTS, SMOOTHING_MM, Stability
from hmt_bids.confounds.table import OUTLIER_FD_MM
from hmt_bids.core.settings import Settings
from hmt_bids.report.audit_figure import Panel, draw_runs
from hmt_bids.report.page import render

_LOOKS = {"gains": "good", "gains little": "check", "unknown": "check", "fails": "poor"}


@dataclass(frozen=True)
class _Step:
    """A part of the correction, as a mean over the runs of its ratio to one pose per volume."""

    name: str
    tsnr: float
    dvars: float


def audit_page(answers: Answers, failed: Sequence[str], settings: Settings) -> str:
    return render(
        "audit.html",
        study=answers,
        sentences=sentences(answers),
        too_little=_too_little(answers),
        failed=failed,
        steps=_steps([run.audit for run in answers.runs]),
        figures=_figures(answers),
        interval=_interval,
        looks=_LOOKS,
        settings=settings,
        limits=study,
        planting=planting,
        smoothing_mm=SMOOTHING_MM,
        censoring_mm=OUTLIER_FD_MM,
        nominal_rate=NOMINAL_RATE,
    )


def sentences(answers: Answers) -> list[str]:
    """What is gained, what is taken and what is invented."""
    return [_on_gain(answers), _on_taken(answers), _on_invented(answers)]


def _on_gain(answers: Answers) -> str:
    opening = {
        "fails": f"The correction fails this audit, since it {' and '.join(answers.faults)}",
        "unknown": "There is too little data to judge the correction",
        "gains little": "These scans gain little from the correction",
        "gains": "These scans gain from the correction",
    }[answers.answer]
    tsnr = (
        f"tSNR is {_interval(answers.gain, '.2f', '95% interval ')} times that of one pose per volume, and "
    )
    minutes = (
        f"{answers.minutes_usable:.1f} of {answers.minutes:.1f} minutes are usable, where censoring at "
        f"{OUTLIER_FD_MM:g} mm leaves {answers.minutes_by_displacement:.1f}"
    )
    return f"{opening}: {tsnr if answers.gain.is_known else ''}{minutes}."


def _on_taken(answers: Answers) -> str:
    if not answers.median_trial.is_known:
        return "Too few planted responses fit into the usable volumes to tell what is taken."
    return (
        f"Of responses planted in the raw slices, {_interval(answers.median_trial, '.1%')} comes back in the median "
        f"trial, and {min(answers.trials):.0%} in the worst of {len(answers.trials)}."
    )


def _on_invented(answers: Answers) -> str:
    if not answers.rate.is_known:
        return "The runs have too few usable volumes to tell what is invented."
    return (
        f"Tasks that were never given activate {_interval(answers.rate, '.2%')} of the brain, where chance gives "
        f"{NOMINAL_RATE:.1%} and one pose per volume {_interval(answers.rate_by_volume, '.2%')}."
    )


def _interval(estimate: Estimate, form: str, label: str = "") -> str:
    if not estimate.is_known:
        return "too little data"
    return f"{estimate.value:{form}} ({label}{estimate.low:{form}} to {estimate.high:{form}})"


def _too_little(answers: Answers) -> list[str]:
    notes = []
    if answers.subjects < LEAST_SUBJECTS:
        notes.append(
            f"With fewer than {LEAST_SUBJECTS} subjects, the intervals hold for these runs, and not for other people."
        )
    questions: dict[str, Callable[[Answers], Estimate]] = {
        "too few volumes to measure the gain": lambda run: run.gain,
        "too few usable volumes for planted responses": lambda run: run.median_trial,
        "too few usable volumes for false designs": lambda run: run.rate,
        "too few moving volumes, or too few calm ones, to judge the repaired volumes": lambda run: (
            run.variance
        ),
    }
    for lack, estimate_of in questions.items():
        if count := sum(not estimate_of(run).is_known for run in answers.of_each_run()):
            subject = "The run has" if len(answers.runs) == 1 else f"Of {len(answers.runs)} runs, {count} had"
            notes.append(f"{subject} {lack}.")
    return notes


def _steps(audits: Sequence[RunAudit]) -> list[_Step]:
    """A run that had no use for a part counts there with the step before."""

    def ratios(audit: RunAudit, name: str) -> tuple[float, float]:
        reached = list(PARTS)[: list(PARTS).index(name) + 1]
        own: Stability = [part for key, part in audit.gained.parts.items() if key in reached][-1]
        base = audit.gained.by_volume
        return own.tsnr / (base.tsnr or np.nan), own.dvars / (base.dvars or np.nan)

    return [
        _Step(words, *np.mean([ratios(audit, name) for audit in audits], axis=0))
        for name, words in PARTS.items()
        if any(name in audit.gained.parts for audit in audits)
    ]


def _figures(answers: Answers) -> dict[str, bytes]:
    audits = [run.audit for run in answers.runs]
    gained, invented = [each.gained for each in audits], [each.invented for each in audits]

    def plain(values: Sequence[float]) -> list[Estimate]:
        return [Estimate(value, 0.0) for value in values]

    panels = {
        "gained": [
            Panel(
                "tSNR over that of one pose per volume", {"Corrected": [each.ratio for each in gained]}, 1.0
            ),
            Panel(
                "Usable volumes (%)",
                {
                    "Corrected": plain([100 * each.minutes_usable / each.minutes for each in gained]),
                    "Censored by displacement": plain(
                        [100 * each.minutes_by_displacement / each.minutes for each in gained]
                    ),
                },
                100.0,
            ),
        ],
        "taken": [
            Panel(
                "Share of a trial that comes back",
                {
                    "Median trial": [each.taken.median for each in audits],
                    "Worst trial": plain([each.taken.least for each in audits]),
                },
                1.0,
            ),
            Panel(
                "Share of a fast wave that comes back",
                {"Corrected": plain([each.taken.wave for each in audits])},
                1.0,
            ),
        ],
        "invented": [
            Panel(
                "Share of the brain (%)",
                {
                    "Corrected": [each.overall.times(100) for each in invented],
                    "One pose per volume": plain([100 * each.by_volume.value for each in invented]),
                },
                100 * NOMINAL_RATE,
                logarithmic=True,
            )
        ],
        "repaired": [
            Panel(
                "Variance over that of calm volumes",
                {
                    "Corrected": [each.repaired.variance for each in audits],
                    "One pose per volume": plain([each.repaired.variance_by_volume.value for each in audits]),
                },
                1.0,
            )
        ],
    }
    motion_mm = [each.mean_fd_mm for each in gained]
    return {name: draw_runs(motion_mm, own) for name, own in panels.items() if own[0].has_values}
