"""Jobs, and what became of them."""

import gc
import logging
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from typing import Any

from hmt_bids.core.errors import MORE_MEMORY, HmtError, unexpected
from hmt_bids.numerics.threads import limited_to
from hmt_bids.runtime.process import return_memory
from hmt_bids.runtime.signals import raise_if_interrupted

_LOG = logging.getLogger("hmt_bids")
_SMALL_BYTES = 2**30  # a job that needs no more has room beside what the last one left


@dataclass(frozen=True)
class Job:
    name: str  # distinct within a batch
    work: Callable[[], object]  # must pickle, and may be called again after a worker dies
    memory_bytes: int


@dataclass
class Outcome:
    name: str
    error: HmtError | None = None
    result: Any = None  # what the work returned
    seconds: float = 0.0
    log: list[tuple[int, str]] = field(default_factory=list)  # (level, message) still to be logged


def attempt(job: Job, threads: int, for_now: Callable[[], int] | None = None) -> Outcome:
    """Do a job in this process, and turn whatever goes wrong into its outcome."""
    if job.memory_bytes > _SMALL_BYTES:
        if "matplotlib" in sys.modules:
            gc.collect()  # an earlier job's figures, and their arrays, hang in reference cycles
        return_memory()
    outcome, start = Outcome(job.name), time.monotonic()
    try:
        with limited_to(threads, for_now):
            outcome.result = job.work()
    except HmtError as error:
        outcome.error = type(error)(*error.args)  # without the traceback, whose frames hold the series
    except Exception as error:
        outcome.log.append((logging.DEBUG, traceback.format_exc()))
        outcome.error = unexpected(error)
    raise_if_interrupted()
    outcome.seconds = time.monotonic() - start
    return outcome


def attempt_in_worker(job: Job, threads: int, for_now: Callable[[], int] | None = None) -> Outcome:
    """``attempt``, keeping the warnings for the main process, which alone writes the log."""
    messages = BufferingHandler(capacity=10**9)
    _LOG.setLevel(logging.WARNING)  # the progress of several workers would be a jumble
    _LOG.addHandler(messages)
    try:
        outcome = attempt(job, threads, for_now)
    finally:
        _LOG.removeHandler(messages)
    outcome.log[:0] = [(line.levelno, line.getMessage()) for line in messages.buffer]
    return outcome


def surviving(
    jobs: Sequence[Job], at_once: int, batch: Callable[[Sequence[Job]], Iterator[Outcome]]
) -> Iterator[Outcome]:
    """Outcomes of ``batch``, which raises ``BrokenExecutor`` after a worker's death without saying whose job it was.

    The jobs that were under way are then tried one by one, each with all the memory to itself.
    """
    pending = {job.name: job for job in jobs}
    while pending:
        try:
            for outcome in batch(list(pending.values())):
                del pending[outcome.name]
                yield outcome
        except BrokenExecutor:
            _LOG.warning("A worker was killed, probably for lack of memory. Its work is tried again alone.")
            for name in list(pending)[:at_once]:
                try:
                    yield from batch([pending.pop(name)])
                except BrokenExecutor:
                    problem = f"Even alone its worker was killed, probably for lack of memory. {MORE_MEMORY}"
                    yield Outcome(name, HmtError(problem))
