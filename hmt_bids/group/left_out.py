"""A finished run that enters no combined result, and why."""

from dataclasses import dataclass
from enum import StrEnum, auto

from hmt_bids.bids.derivatives.finished import FinishedRun


class Reason(StrEnum):
    # The run's results do not belong to the study as it is now.
    WITHDRAWN = auto()
    OUT_OF_DATE = auto()
    INTERRUPTED = auto()

    EXCLUDED = auto()

    # They do, but are known to be wrong or to add nothing.
    MISREGISTERED = auto()
    MIRRORED = auto()
    ABORTED = auto()
    COPY = auto()

    @property
    def has_lapsed(self) -> bool:
        return self in (Reason.WITHDRAWN, Reason.OUT_OF_DATE, Reason.INTERRUPTED)


@dataclass(frozen=True)
class LeftOut:
    run: FinishedRun
    reason: Reason
    cause: str  # a clause

    def __str__(self) -> str:
        if self.reason in (Reason.OUT_OF_DATE, Reason.INTERRUPTED):
            return f"{self.run.stem} was left out: {self.cause}. Run the participant level for it again."
        return f"{self.run.stem} was left out: {self.cause}."
