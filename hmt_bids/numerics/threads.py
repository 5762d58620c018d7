"""Spreading work over threads.

A plain thread pool over kernels that release the GIL compiles several times faster than numba's own parallel
loops, and needs no OpenMP. The pool lives only as long as ``limited_to``, outside which all work is serial.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from operator import call
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded, to be limited)
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

#: For work in which each thread holds megabytes of its own, which must fit the fixed allowance of memory.
FEW_THREADS = 4

_COUNT: ContextVar[Callable[[], int]] = ContextVar("threads", default=lambda: 1)
_HELPERS: ContextVar[ThreadPoolExecutor] = ContextVar("helpers")


@contextmanager
def limited_to(threads: int, for_now: Callable[[], int] | None = None) -> Iterator[None]:
    """``for_now`` gives a lower limit, which may change.

    BLAS gets one thread, because it orders its sums by their number, and results must not depend on that.
    """
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool, threadpool_limits(1, user_api="blas"):
        count, helpers = _COUNT.set(for_now or (lambda: threads)), _HELPERS.set(pool)
        try:
            yield
        finally:
            _COUNT.reset(count)
            _HELPERS.reset(helpers)


def thread_count() -> int:
    return _COUNT.get()()


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], at_most: int | None = None
) -> list[Result]:
    """``function`` of each item, in order, on as many threads as are allowed.

    The caller takes the first item, and is joined by the threads that are free. So ``function`` may call this again.
    """
    # A cancelled helper stays in the pool's queue until a thread is free. Only the tasks hold ``function``, so that its
    # arrays do not stay there too.
    pending = deque((number, partial(function, item)) for number, item in enumerate(items))
    results: dict[int, Result] = {}

    def take() -> tuple[int, Callable[[], Result]] | None:
        try:
            return pending.popleft()
        except IndexError:
            return None

    def work(task: tuple[int, Callable[[], Result]] | None) -> None:
        try:
            while task:
                results[task[0]] = task[1]()
                task = take()
        finally:
            pending.clear()  # after an error the others stop too

    threads, first = min(thread_count(), at_most or len(pending), len(pending)), take()
    helping = [_HELPERS.get().submit(copy_context().run, lambda: work(take())) for _ in range(threads - 1)]
    try:
        work(first)
    finally:
        for helper in helping:
            if not helper.cancel():
                helper.result()
    return [results.pop(number) for number in range(len(results))]


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of independent tasks. Put the longest first, since only the caller gets help with its own."""
    return in_threads(call, tasks)


def spans(count: int, per_thread: int = 4) -> list[slice]:
    """``range(count)`` cut into a few pieces for each thread. Only where no result depends on the cuts."""
    return pieces_of(count, per_thread * thread_count())


def pieces_of(count: int, most: int) -> list[slice]:
    pieces = max(1, min(count, most))
    return [slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)]
