"""Settings of the whole process."""

import atexit
import ctypes
import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_TUNED = threading.Event()


def tune_process() -> None:
    """Only for a process that is ours alone: an installed command, or a worker. None of it changes a result."""
    _TUNED.set()
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"  # or they would each start a thread for every core of the node
    os.environ["MPLBACKEND"] = "agg"  # a container may inherit the name of one that it lacks
    gc.set_threshold(100_000)  # at Python's 700, collecting garbage takes a quarter of the imports' time
    atexit.register(gc.freeze)  # and a last collection would only delay the exit
    sys.setswitchinterval(2e-4)  # by default, a thread that leaves a kernel may wait 5 ms for the GIL
    # Keep freed arrays for reuse. glibc would return each to the system, which then has to zero the next one.
    trim_threshold, mmap_threshold, most_arenas = -1, -3, -8  # the numbers of malloc.h
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).mallopt(trim_threshold, 2**26)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
        ctypes.CDLL(None).mallopt(most_arenas, 1)  # what one thread frees, another can use


def is_ours() -> bool:
    return _TUNED.is_set()


def return_memory() -> None:
    """Give the system back what is free between the arrays that remain. Another kind of job could not reuse it."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def environment(**variables: str) -> Iterator[None]:
    """Set variables for a while. Whatever a library sets meanwhile is undone too."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
