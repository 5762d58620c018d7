"""Jobs on a Dask cluster.

joblib's Dask back end would not do: it hangs when the scheduler gives up on a job that kills its workers, and
with a single worker it runs the jobs in the submitting process.
"""

import atexit
import logging
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from hmt_bids.core.errors import MORE_MEMORY, HmtError, UsageError
from hmt_bids.runtime.attempts import Job, Outcome, attempt_in_worker, surviving
from hmt_bids.runtime.caches import writable_caches
from hmt_bids.runtime.process import tune_process
from hmt_bids.runtime.resources import Resources

_LOG = logging.getLogger("hmt_bids")
_CONNECT_TIMEOUT_S = 30
#: How long a Dask cluster that has lost all its workers is given to start another, and how often it is asked.
_DESERTED_S, _POLL_S = 600.0, 5.0


def on_dask(jobs: Sequence[Job], resources: Resources, output_dir: Path) -> Iterator[Outcome]:
    with _connect(str(resources.dask_scheduler)) as client:
        waiting = "" if client.nthreads() else ", where it waits for a worker to join"
        _LOG.info("Sending the work to Dask%s", waiting)
        task = partial(_attempt_there, resources.threads_per_process or 1, output_dir)
        last_seen = [math.inf if waiting else time.monotonic()]
        yield from surviving(jobs, len(jobs), partial(_through_client, client, task, last_seen))


def _through_client(
    client: Any, task: partial, last_seen: list[float], jobs: Sequence[Job]
) -> Iterator[Outcome]:
    """The scheduler retries a dead worker's jobs, and in the end blames all that the worker held. Those are left out.

    ``last_seen`` holds the time at which the cluster last had a worker.
    """
    from distributed import KilledWorker, wait

    # Bound beforehand, since Dask would search a job's fields for tasks of its own.
    pending, blamed = {client.submit(partial(task, job), pure=False): job.name for job in jobs}, False
    while pending and time.monotonic() - last_seen[0] < _DESERTED_S:
        last_seen[0] = time.monotonic() if client.nthreads() else last_seen[0]
        with suppress(TimeoutError):
            wait(list(pending), _POLL_S, return_when="FIRST_COMPLETED")
        for future in [future for future in pending if future.done()]:
            name = pending.pop(future)
            try:
                yield future.result()
            except KilledWorker:
                blamed = True
            except Exception as error:
                problem = (
                    f"Dask could not do the work ({error!r}). Its workers need this version of hmt-bids."
                )
                yield Outcome(name, HmtError(problem))
    client.cancel(list(pending))
    problem = f"Every Dask worker is gone, perhaps for lack of memory, and none came back. {MORE_MEMORY}"
    yield from (Outcome(name, HmtError(problem)) for name in pending.values())
    if blamed:
        raise BrokenExecutor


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


def _attempt_there(threads: int, output_dir: Path, job: Job) -> Outcome:
    _prepare_worker(output_dir)
    return attempt_in_worker(job, threads)


@cache
def _prepare_worker(output_dir: Path) -> None:
    """For the rest of its life, since it may do several jobs at once."""
    tune_process()
    stack = ExitStack()
    stack.enter_context(writable_caches(None, output_dir))
    atexit.register(stack.close)
