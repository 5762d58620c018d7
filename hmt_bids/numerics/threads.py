"""Spreading work over threads.

A plain thread pool over kernels that release the GIL compiles several times faster than numba's own parallel
loops, needs no OpenMP, and is safe inside forked or threaded workers.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

#: For work in which each thread holds megabytes of its own, which must fit the fixed allowance of memory.
FEW_THREADS = 4


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], at_most: int | None = None
) -> list[Result]:
    """``function`` of each item, in order, on as many threads as ``numba.set_num_threads`` allows.

    ``function`` must not call this again.
    """
    items, allowed = list(items), numba.get_num_threads()
    threads = min(allowed, at_most or allowed)
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    return list(_pool(threads).map(function, items))


def spans(count: int, per_thread: int = 4) -> list[slice]:
    """``range(count)`` cut into a few pieces for each thread. Only for items that are independent."""
    pieces = max(1, min(count, per_thread * numba.get_num_threads()))
    return [slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)]
