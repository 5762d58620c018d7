"""Spreading work over threads.

A plain thread pool over kernels that release the GIL compiles several times faster than numba's own parallel
loops, needs no OpenMP, and is safe inside forked or threaded workers.
"""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from operator import call
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

#: For work in which each thread holds megabytes of its own, which must fit the fixed allowance of memory.
FEW_THREADS = 4

_allowances: list[Callable[[], int]] = [numba.get_num_threads]


def also_allow(count: Callable[[], int]) -> None:
    """Use so many threads whenever that is more than ``numba.set_num_threads`` allows."""
    _allowances.append(count)


def _allowed() -> int:
    return max(count() for count in _allowances)


def _start(task: Callable[[], Result], allowed: int) -> Future[Result]:
    return _helpers(allowed - 1, numba.get_num_threads()).submit(task)


@cache
def _helpers(count: int, limit: int) -> ThreadPoolExecutor:
    """Each inherits the caller's limit, which numba keeps by thread."""
    return ThreadPoolExecutor(count, initializer=numba.set_num_threads, initargs=(limit,))


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], at_most: int | None = None
) -> list[Result]:
    """``function`` of each item, in order, on as many threads as are allowed.

    The caller works too, and is joined by the threads that are free. So ``function`` may call this again.
    """
    pending, allowed = deque(enumerate(items)), _allowed()
    results: dict[int, Result] = {}

    def work() -> None:
        try:
            while True:
                try:
                    number, item = pending.popleft()
                except IndexError:
                    return
                results[number] = function(item)
        finally:
            pending.clear()  # after an error the others stop too

    threads = min(allowed, at_most or allowed, len(pending))
    helping = [_start(work, allowed) for _ in range(threads - 1)]
    try:
        work()
    finally:
        for helper in helping:
            if not helper.cancel():
                helper.result()
    return [results.pop(number) for number in range(len(results))]


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of independent tasks. Put the longest first, since only the caller gets help with its own."""
    return in_threads(call, tasks)


def in_background(task: Callable[[], Result]) -> Callable[[], Result]:
    """Start a task on a free thread. Asking for its result waits for it, or does it if no thread was free."""
    allowed = _allowed()
    started = _start(task, allowed) if allowed > 1 else None
    return cache(lambda: task() if started is None or started.cancel() else started.result())


def spans(count: int, per_thread: int = 4) -> list[slice]:
    """``range(count)`` cut into a few pieces for each thread. Only for items that are independent."""
    pieces = max(1, min(count, per_thread * _allowed()))
    return [slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)]
