"""joblib's worker processes: forked where that is safe, and otherwise started afresh."""

import ctypes
import mmap
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from joblib import Parallel, ParallelBackendBase, delayed, parallel_config

from hmt_bids.runtime.environment import set_for_numba
from hmt_bids.runtime.forking import can_fork, forked_pool
from hmt_bids.runtime.resources import Resources

Result = TypeVar("Result")


class _OnExecutor(ParallelBackendBase):
    """joblib's own backend that forks would hang when a worker is killed."""

    supports_retrieve_callback = True

    def __init__(self, executor: Executor) -> None:
        super().__init__()
        self._executor = executor

    def effective_n_jobs(self, n_jobs: int) -> int:
        return n_jobs

    def submit(self, func: Callable[[], Any], callback: Callable[[Future], None]) -> Future:
        future = self._executor.submit(func)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, out: Future) -> Any:
        return out.result()


def in_workers(
    tasks: Sequence[Callable[[], Result]], processes: int, resources: Resources, output_dir: Path
) -> Iterator[Result]:
    """Each task's result, as it finishes. Raises ``BrokenExecutor`` if a worker is killed."""
    parallel = partial(Parallel, processes, return_as="generator_unordered", batch_size=1)
    calls, threads = [delayed(task)() for task in tasks], resources.threads_each(processes)
    if not can_fork():
        # Idle workers soon leave, because the next stage may need their memory.
        with parallel_config(backend="loky", inner_max_num_threads=threads, idle_worker_timeout=10):
            # joblib looks for a temporary folder even when it maps no array to one, and a container may have none.
            yield from parallel(max_nbytes=None, temp_folder=str(output_dir))(calls)
        return
    # The last tasks get the processors of those that have finished. Forked workers see this number change.
    share = ctypes.c_int.from_buffer(mmap.mmap(-1, ctypes.sizeof(ctypes.c_int)))
    with forked_pool(processes, partial(_limit_threads, threads, share)) as pool:
        for done, result in enumerate(parallel(backend=_OnExecutor(pool), pre_dispatch="all")(calls), 1):
            if 0 < len(tasks) - done < processes:
                share.value = resources.threads_each(len(tasks) - done)
            yield result


def _limit_threads(threads: int, share: ctypes.c_int) -> None:
    set_for_numba("NUMBA_NUM_THREADS", str(threads))
    from hmt_bids.numerics.threads import also_allow

    also_allow(lambda: share.value)
