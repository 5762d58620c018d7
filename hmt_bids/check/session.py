"""The answers for all the runs of a folder, as they come."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import nibabel as nib

from hmt_bids.activation.events import Events
from hmt_bids.bids.raw.single_image import SingleImage
from hmt_bids.check.answer import Answer, answer_for
from hmt_bids.check.folder import Folder
from hmt_bids.check.series import Scan, Series
from hmt_bids.evaluation.head import coarse_head
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import simulate
from hmt_bids.runtime.attempts import Job, attempt
from hmt_bids.runtime.resources import Resources

POLL_S = 0.5
#: A run has ended when no file has come for this long, and for two of its repetition times.
QUIET_S = 4.0


@dataclass(eq=False)
class Session:
    folder: Folder
    events: Events | None
    resources: Resources
    _answers: dict[str, Answer] = field(default_factory=dict)  # by key
    _answered_for: dict[str, tuple[frozenset[Path], float]] = field(default_factory=dict)
    _errors: dict[str, int] = field(default_factory=dict)  # the exit codes of those that failed
    _series: list[Series] = field(default_factory=list)

    @property
    def answers(self) -> list[Answer]:
        return [self._answers[each.key] for each in self._series if each.key in self._answers]

    @property
    def passed_over(self) -> list[tuple[str, str]]:
        """Names, and what each is."""
        return [(each.name, each.passed_over) for each in self._series if each.passed_over]

    @property
    def exit_code(self) -> int:
        return next(iter(self._errors.values()), 0)

    def answer_all(self) -> None:
        for series in self._unanswered():
            self._answer(series)

    def watch(self) -> Iterator[None]:
        """Yields after each new answer, for ever. A run that grows after a pause is answered again."""
        warm_up = _warm_up()
        while True:
            if ended := [each for each in self._unanswered() if self._has_ended(each)]:
                self._answer(max(ended, key=self.folder.last_change))  # somebody is waiting for the latest
                yield
            elif not attempt(Job("warm-up", partial(next, warm_up, None), 0), self.resources.cpus).result:
                time.sleep(POLL_S)

    def _unanswered(self) -> list[Series]:
        self._series = self.folder.look()
        runs = [each for each in self._series if not each.passed_over]
        return [each for each in runs if self._answered_for.get(each.key) != self._state_of(each)]

    def _state_of(self, series: Series) -> tuple[frozenset[Path], float]:
        return series.files, self.folder.last_change(series)

    def _has_ended(self, series: Series) -> bool:
        return time.monotonic() - self.folder.last_change(series) > max(QUIET_S, 2 * series.repetition_time_s)

    def _answer(self, series: Series) -> None:
        outcome = attempt(Job(series.name, partial(self._work, series), 0), self.resources.cpus)
        answer = outcome.result
        if outcome.error:
            self._errors[series.key] = outcome.error.exit_code
            answer = Answer(series.name, 0, "failed", {"unreadable": str(outcome.error)})
        causes = {cause: _without_paths(text, series) for cause, text in answer.causes.items()}
        self._answers[series.key] = replace(answer, causes=causes)
        self._answered_for[series.key] = self._state_of(series)

    def _work(self, series: Series) -> Answer:
        return answer_for(series.name, series.load(), self.events, self.resources.memory_bytes)


def _without_paths(message: str, series: Series) -> str:
    """Scanners name folders, and people files, after the patient."""
    for folder in {path.parent for path in series.files}:
        message = re.sub(rf"{re.escape(str(folder))}/[^:\n]*?\.\w+(\.gz)?\b", "the series", message)
        message = message.replace(str(folder), "the folder")
    message = re.sub(r"^the series: (?=(is|has|was|holds|cannot) )", "It ", message).removeprefix(
        "the series: "
    )
    return message[:1].upper() + message[1:]


def _warm_up() -> Iterator[bool]:
    """A small restless run, with its slice times and without, calls on every kernel. It pauses for the polling."""
    series = simulate(coarse_head(), replace(TINY, motion="restless", readout_s=0.03), 0).series
    image, acquisition = SingleImage.of(nib.Nifti1Image(series.data, series.affine)), series.acquisition
    untimed = {"RepetitionTime": acquisition.repetition_time_s}
    for metadata in (untimed | {"SliceTiming": acquisition.slice_offsets_s, "FlipAngle": 80}, untimed):
        yield True
        answer_for("warm-up", Scan(image, metadata), None, float("inf"))
