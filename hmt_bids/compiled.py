"""How kernels are compiled, and how they are spread over threads.

Kernels release the GIL and a plain thread pool runs them. That compiles several times faster than numba's
own parallel loops, needs no OpenMP, and is safe inside forked or threaded workers.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

#: A number inside a kernel, whose width is numba's to infer.
Scalar = Any

# Everything but the promises that no value is NaN or infinite.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_compile: Any = partial(numba.njit, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk."""
    return _compile(cache=True, nogil=True)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that is compiled into the kernels that call it."""
    return _compile(forceinline=True, no_cpython_wrapper=True)(function)


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """``function`` of each item, in order, on as many threads as ``numba.set_num_threads`` allows.

    ``function`` must not call this again.
    """
    items = list(items)
    threads = numba.get_num_threads()
    if threads == 1 or len(items) == 1:
        return [function(item) for item in items]
    return list(_pool(threads).map(function, items))


def spans(count: int, per_thread: int = 4) -> list[slice]:
    """``range(count)`` cut into a few pieces for each thread. Only for items that are independent."""
    pieces = max(1, min(count, per_thread * numba.get_num_threads()))
    return [slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)]
