"""What the audits of a study's runs say together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hmt_bids.audit.estimate import Estimate, over_subjects
from hmt_bids.audit.false_designs import NOMINAL_RATE
from hmt_bids.audit.run import RunAudit
from hmt_bids.confounds.verdict import UNREPAIRED_LIMITS

Answer = Literal["fails", "unknown", "gains little", "gains"]

#: A gain in tSNR of 5% is worth a tenth more scan time. Less would not make up for changing a pipeline.
LEAST_GAIN, LEAST_MINUTES_GAINED = 1.05, 0.1
MOST_LOSS = 0.98  # two ways of interpolating differ by as much
#: Slice-time correction alone keeps 0.93 of a trial at a TR of 3 s, and 0.88 or more of the fast wave.
LEAST_TRIAL, LEAST_WAVE = 0.9, 0.8
#: Real brains fluctuate together, so that a sound model passes the nominal rate several times over in some runs.
MOST_RATE = 5 * NOMINAL_RATE
#: Beyond this variance, a repaired volume brings more artefact than a calm one has noise and signal together.
MOST_VARIANCE = 2.0


@dataclass(frozen=True)
class AuditedRun:
    name: str
    subject: str
    audit: RunAudit


@dataclass(frozen=True)
class Answers:
    """Of one run or of many. Every subject counts alike."""

    runs: tuple[AuditedRun, ...]

    @property
    def subjects(self) -> int:
        return len(self._by_subject)

    @property
    def gain(self) -> Estimate:
        return self._estimate(lambda audit: audit.gained.ratio)

    @property
    def minutes(self) -> float:
        return self._total(lambda audit: audit.gained.minutes)

    @property
    def minutes_usable(self) -> float:
        return self._total(lambda audit: audit.gained.minutes_usable)

    @property
    def minutes_by_displacement(self) -> float:
        return self._total(lambda audit: audit.gained.minutes_by_displacement)

    @property
    def subjects_lost(self) -> int:
        return self._lost(lambda audit: audit.gained.minutes_usable)

    @property
    def subjects_lost_by_displacement(self) -> int:
        return self._lost(lambda audit: audit.gained.minutes_by_displacement)

    @property
    def median_trial(self) -> Estimate:
        return self._estimate(lambda audit: audit.taken.median)

    @property
    def trials(self) -> list[float]:
        return [share for run in self.runs for share in run.audit.taken.trials]

    @property
    def wave(self) -> float:
        return self._estimate(lambda audit: Estimate(audit.taken.wave, 0.0)).value

    @property
    def rate(self) -> Estimate:
        return self._estimate(lambda audit: audit.invented.overall)

    @property
    def rate_following_motion(self) -> Estimate:
        return self._estimate(lambda audit: audit.invented.following_motion)

    @property
    def rate_by_volume(self) -> Estimate:
        return self._estimate(lambda audit: audit.invented.by_volume)

    @property
    def variance(self) -> Estimate:
        return self._estimate(lambda audit: audit.repaired.variance)

    @property
    def variance_by_volume(self) -> Estimate:
        return self._estimate(lambda audit: audit.repaired.variance_by_volume)

    @property
    def floor(self) -> float:
        return self._estimate(lambda audit: Estimate(audit.repaired.floor, 0.0)).value

    @property
    def borrowing_volumes(self) -> int:
        return int(self._total(lambda audit: audit.repaired.borrowing_volumes))

    @property
    def borrowing_variance(self) -> Estimate:
        return self._estimate(lambda audit: audit.repaired.borrowing_variance)

    @property
    def faults(self) -> list[str]:
        """A fault needs evidence: its whole interval lies beyond the limit."""
        found = {
            "lowers tSNR": self.gain.high < MOST_LOSS,
            "takes signal": self.median_trial.high < LEAST_TRIAL,
            "blurs in time": self.wave < LEAST_WAVE and self.wave < LEAST_TRIAL * self.median_trial.value,
            "invents activation": self.rate.low > np.fmax(MOST_RATE, self.rate_by_volume.high),
            "keeps volumes that it has not repaired": self.variance.low > MOST_VARIANCE,
        }
        return [fault for fault, is_found in found.items() if is_found]

    @property
    def answer(self) -> Answer:
        if self.faults:
            return "fails"
        if not (self.gain.is_known and self.median_trial.is_known):
            return "unknown"
        saves_minutes = (
            self.minutes_usable - self.minutes_by_displacement > LEAST_MINUTES_GAINED * self.minutes
        )
        return "gains" if self.gain.value >= LEAST_GAIN or saves_minutes else "gains little"

    def of_each_run(self) -> list["Answers"]:
        return [Answers((run,)) for run in self.runs]

    def _estimate(self, of: Callable[[RunAudit], Estimate]) -> Estimate:
        return over_subjects([[of(audit) for audit in own] for own in self._by_subject.values()])

    def _total(self, of: Callable[[RunAudit], float]) -> float:
        return sum(of(run.audit) for run in self.runs)

    def _lost(self, minutes_left: Callable[[RunAudit], float]) -> int:
        """By the usual rule: those who lose more than a fifth of their volumes."""
        return sum(
            sum(map(minutes_left, own))
            < (1 - UNREPAIRED_LIMITS[0]) * sum(audit.gained.minutes for audit in own)
            for own in self._by_subject.values()
        )

    @cached_property
    def _by_subject(self) -> dict[str, list[RunAudit]]:
        audits: dict[str, list[RunAudit]] = {}
        for run in self.runs:
            audits.setdefault(run.subject, []).append(run.audit)
        return audits
