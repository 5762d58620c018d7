"""Spreading work over threads.

A plain thread pool over kernels that release the GIL compiles several times faster than numba's own parallel
loops, needs no OpenMP, and is safe inside forked or threaded workers.
"""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from operator import call
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

#: For work in which each thread holds megabytes of its own, which must fit the fixed allowance of memory.
FEW_THREADS = 4


@cache
def _helpers(allowed: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(allowed - 1, initializer=numba.set_num_threads, initargs=(allowed,))


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], at_most: int | None = None
) -> list[Result]:
    """``function`` of each item, in order, on as many threads as ``numba.set_num_threads`` allows.

    The caller works too, and is joined by the threads that are free. So ``function`` may call this again.
    """
    pending, allowed = deque(enumerate(items)), numba.get_num_threads()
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
    helping = [_helpers(allowed).submit(work) for _ in range(threads - 1)]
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
    allowed = numba.get_num_threads()
    started = _helpers(allowed).submit(task) if allowed > 1 else None
    return cache(lambda: task() if started is None or started.cancel() else started.result())


def spans(count: int, per_thread: int = 4) -> list[slice]:
    """``range(count)`` cut into a few pieces for each thread. Only for items that are independent."""
    pieces = max(1, min(count, per_thread * numba.get_num_threads()))
    return [slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)]
