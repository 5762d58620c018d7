"""Run independent jobs here, in worker processes or on a Dask cluster. No job's failure stops another."""

import errno
import gc
import logging
import math
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

from hmt_bids.errors import CannotWriteError, HmtError, UsageError
from hmt_bids.runtime.environment import prepare_caches, tune_process
from hmt_bids.runtime.forking import with_messages
from hmt_bids.runtime.resources import Resources

_LOG = logging.getLogger("hmt_bids")
_MORE_MEMORY = "Give the job more memory, and run the command again: what was finished is kept."
_KILLED_ALONE = f"Even alone its worker was killed, probably for lack of memory. {_MORE_MEMORY}"
_KILLED = "A worker was killed, probably for lack of memory. Its work is tried again alone."
_CONNECT_TIMEOUT_S = 30
#: How long a Dask cluster that has lost all its workers is given to start another, and how often it is asked.
_DESERTED_S, _POLL_S = 600.0, 5.0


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


def run_jobs(jobs: Sequence[Job], resources: Resources, output_dir: Path) -> Iterator[Outcome]:
    """Each job's outcome, as it finishes."""
    if not jobs:
        return
    processes, threads = resources.share([job.memory_bytes for job in jobs])
    if resources.dask_scheduler:
        outcomes = _on_dask(jobs, resources, output_dir)
    elif processes == 1:
        outcomes = _one_by_one(jobs, threads)
    else:
        _LOG.info("Working on %d at a time, with %d threads each", processes, threads)
        outcomes = _surviving(
            jobs, processes, lambda some: _in_processes(some, processes, resources, output_dir)
        )
    for outcome in outcomes:
        for level, message in outcome.log:
            _LOG.log(level, "%s", message)
        yield outcome


def attempt(job: Job, threads: int) -> Outcome:
    """Do a job in this process, and turn whatever goes wrong into its outcome."""
    outcome, start = Outcome(job.name), time.monotonic()
    try:
        with limited_to(threads):
            outcome.result = job.work()
    except HmtError as error:
        outcome.error = type(error)(*error.args)  # without the traceback, whose frames hold the series
    except MemoryError:
        outcome.error = HmtError(f"Memory ran out. {_MORE_MEMORY}")
    except Exception as error:
        outcome.log.append((logging.DEBUG, traceback.format_exc()))
        outcome.error = unexpected(error)
    outcome.seconds = time.monotonic() - start
    return outcome


def unexpected(error: Exception) -> HmtError:
    """The user's view of an exception that no code was prepared for."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG):
        return CannotWriteError(
            f"Cannot write {error.filename or 'a file'}: {error.strerror}. "
            "Make room there, and run the command again."
        )
    return HmtError(
        f"Unexpected {type(error).__name__}: {error}. This is a fault of hmt-bids. "
        "Please report it with the log from the output's logs folder."
    )


@contextmanager
def limited_to(threads: int) -> Iterator[None]:
    import numba
    from threadpoolctl import threadpool_limits

    before = numba.get_num_threads()
    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        numba.set_num_threads(before)


def _one_by_one(jobs: Sequence[Job], threads: int) -> Iterator[Outcome]:
    for number, job in enumerate(jobs):
        if number:
            gc.collect()  # the last job's figures and their arrays hang in reference cycles
        yield attempt(job, threads)


def _attempt_in_worker(job: Job, threads: int, cache_fallback: Path | None = None) -> Outcome:
    """``attempt``, keeping the warnings for the main process, which alone writes the log."""
    tune_process()
    gc.collect()
    if cache_fallback is not None:
        _prepare_remote_worker(cache_fallback)
    _LOG.setLevel(logging.WARNING)  # the progress of several workers would be a jumble
    outcome, messages = with_messages(partial(attempt, job, threads))
    outcome.log[:0] = messages
    return outcome


@cache
def _prepare_remote_worker(output_dir: Path) -> None:
    prepare_caches(None, output_dir)


def _surviving(
    jobs: Sequence[Job],
    at_once: int,
    batch: Callable[[Sequence[Job]], Iterator[Outcome]],
) -> Iterator[Outcome]:
    """Outcomes of ``batch``, although a worker's death ends a batch without saying whose job it was.

    The jobs that were under way are then tried one by one, each with all the memory to itself.
    """
    pending = {job.name: job for job in jobs}
    while pending:
        try:
            for outcome in batch(list(pending.values())):
                del pending[outcome.name]
                yield outcome
        except BrokenExecutor:
            _LOG.warning(_KILLED)
            for name in list(pending)[:at_once]:
                try:
                    yield from batch([pending.pop(name)])
                except BrokenExecutor:
                    yield Outcome(name, HmtError(_KILLED_ALONE))


def _in_processes(
    jobs: Sequence[Job], processes: int, resources: Resources, output_dir: Path
) -> Iterator[Outcome]:
    from hmt_bids.runtime.workers import in_workers  # a lone job has no use for joblib

    tasks = [partial(_attempt_in_worker, job, resources.threads_each(processes)) for job in jobs]
    return in_workers(tasks, processes, resources, output_dir)


def _on_dask(jobs: Sequence[Job], resources: Resources, output_dir: Path) -> Iterator[Outcome]:
    """The scheduler retries a dead worker's jobs, and in the end blames all that the worker held.

    Each of those gets a last try alone.
    """
    with _connect(str(resources.dask_scheduler)) as client:
        _LOG.info(
            "Sending the work to Dask%s", "" if client.nthreads() else ", where it waits for a worker to join"
        )
        batch = partial(_through_client, client, resources.threads_per_process or 1, output_dir)
        blamed = []
        for job, outcome in batch(jobs):
            if outcome:
                yield outcome
            else:
                _LOG.warning(_KILLED)
                blamed.append(job)
        for job in blamed:
            ((_, outcome),) = batch([job], had_workers=True)
            yield outcome or Outcome(job.name, HmtError(_KILLED_ALONE))


def _through_client(
    client: Any, threads: int, output_dir: Path, jobs: Sequence[Job], had_workers: bool = False
) -> Iterator[tuple[Job, Outcome | None]]:
    """Each job with its outcome, or with None where the scheduler says that it kills its workers."""
    from distributed import KilledWorker, wait

    last_seen = time.monotonic() if had_workers or client.nthreads() else math.inf
    # Bound beforehand, since Dask would search a job's fields for tasks of its own.
    pending = {
        client.submit(partial(_attempt_in_worker, job, threads, output_dir), pure=False): job for job in jobs
    }
    while pending and time.monotonic() - last_seen < _DESERTED_S:
        with suppress(TimeoutError):
            wait(list(pending), _POLL_S, return_when="FIRST_COMPLETED")
        for future in [future for future in pending if future.done()]:
            job = pending.pop(future)
            try:
                yield job, future.result()
            except KilledWorker:
                yield job, None
            except Exception as error:
                problem = (
                    f"Dask could not do the work ({error!r}). Its workers need this version of hmt-bids."
                )
                yield job, Outcome(job.name, HmtError(problem))
        if client.nthreads():
            last_seen = time.monotonic()
    client.cancel(list(pending))
    for job in pending.values():
        problem = f"Every Dask worker is gone, perhaps for lack of memory, and none came back. {_MORE_MEMORY}"
        yield job, Outcome(job.name, HmtError(problem))


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--dask-scheduler needs Dask. Install hmt-bids with its [dask] extra.") from None
    try:
        return Client(address, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that `dask scheduler` prints."
        ) from None
