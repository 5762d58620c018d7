"""Run independent jobs here, in joblib's worker processes or on a Dask cluster. No job's failure stops another."""

import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from hmt_bids.runtime.attempts import Job, Outcome, attempt, attempt_in_worker, surviving
from hmt_bids.runtime.cluster import on_dask
from hmt_bids.runtime.process import tune_process
from hmt_bids.runtime.resources import Resources

_LOG = logging.getLogger("hmt_bids")
_IDLE_S = 10  # after which a worker leaves, because the next stage may need its memory


def run_jobs(jobs: Sequence[Job], resources: Resources, output_dir: Path) -> Iterator[Outcome]:
    """Each job's outcome, as it finishes."""
    if not jobs:
        return
    processes, threads = resources.share([job.memory_bytes for job in jobs])
    if resources.dask_scheduler:
        outcomes = on_dask(jobs, resources, output_dir)
    elif processes == 1:
        outcomes = (attempt(job, threads) for job in jobs)
    else:
        _LOG.info("Working on %d at a time, with %d threads each", processes, threads)
        outcomes = surviving(jobs, processes, partial(_in_workers, processes, resources, output_dir))
    for outcome in outcomes:
        for level, message in outcome.log:
            _LOG.log(level, "%s", message)
        yield outcome


def _in_workers(
    processes: int, resources: Resources, output_dir: Path, jobs: Sequence[Job]
) -> Iterator[Outcome]:
    """Raises ``BrokenExecutor`` if a worker is killed."""
    from joblib import Parallel, delayed, parallel_config  # slow to import, and a lone job has no use for it

    # Workers are reused only for the same arguments, so an earlier command's never serve with its caches.
    caches = {name: os.environ[name] for name in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR") if name in os.environ}
    start: dict[str, Any] = {"initializer": _start_worker, "initargs": (os.getpid(), caches)}
    # joblib looks for a temporary folder even when it maps no array to one, and a container may have none.
    folder: dict[str, Any] = {"max_nbytes": None, "temp_folder": str(output_dir)}
    config = parallel_config("loky", inner_max_num_threads=1, idle_worker_timeout=_IDLE_S, **start, **folder)
    with (
        config,
        _thread_share(resources.threads_each(processes)) as (read, change),
        warnings.catch_warnings(),
    ):
        # joblib replaces a worker that was idle or has grown by 300 MB. No job is lost by that.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        calls = (delayed(attempt_in_worker)(job, resources.threads_each(1), read) for job in jobs)
        parallel = Parallel(processes, return_as="generator_unordered", batch_size=1)
        for done, outcome in enumerate(parallel(calls), 1):
            change(resources.threads_each(max(1, min(processes, len(jobs) - done))))
            yield outcome


@contextmanager
def _thread_share(first: int) -> Iterator[tuple[Callable[[], int], Callable[[int], object]]]:
    """How workers read their number of threads, and how to raise it once others have finished.

    That saves a third of the time where one run is much the slowest. The number is the size of a nameless file.
    """
    if sys.platform != "linux":
        yield partial(int, first), int
        return
    with os.fdopen(os.memfd_create("threads"), "wb") as file:
        file.truncate(first)
        yield partial(os.path.getsize, f"/proc/{os.getpid()}/fd/{file.fileno()}"), file.truncate


def _start_worker(parent: int, caches: dict[str, str]) -> None:
    """It leaves Ctrl-C to the command, and ends with the command even if that is killed."""

    def watch_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    os.environ.update(caches)
    tune_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch_parent, daemon=True).start()
