"""joblib's worker processes: forked where that is safe, and otherwise started afresh."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from joblib import Parallel, ParallelBackendBase, parallel_config

from hmt_bids.runtime.forking import can_fork, forked_pool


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


@contextmanager
def workers(processes: int, threads: int, output_dir: Path) -> Iterator[Parallel]:
    options = {"n_jobs": processes, "return_as": "generator_unordered", "batch_size": 1}
    if can_fork():
        with forked_pool(processes, threads) as pool:
            yield Parallel(backend=_OnExecutor(pool), pre_dispatch="all", **options)
        return
    # Idle workers soon leave, because the next stage may need their memory.
    with parallel_config(backend="loky", inner_max_num_threads=threads, idle_worker_timeout=10):
        # joblib looks for a temporary folder even when it maps no array to one, and a container may have none.
        yield Parallel(max_nbytes=None, temp_folder=str(output_dir), **options)
