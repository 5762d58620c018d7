"""Worker processes that start as copies of this one, and so need not import its libraries again."""

import ctypes
import logging
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

_LOG = logging.getLogger("hmt_bids")
_PR_SET_PDEATHSIG = 1  # of prctl.h


def can_fork() -> bool:
    """Only on Linux, and before any library has started a thread, whose locks a copy would wait on forever."""
    if numba := sys.modules.get("numba"):
        with suppress(ValueError):  # until it has set up its threads, which it may do without starting one
            numba.threading_layer()
            return False
    try:
        multiprocessing.get_context("fork").Lock()  # a container may have no semaphores
        return len(list(Path("/proc/self/task").iterdir())) == 1
    except (ImportError, OSError, ValueError):
        return False


@contextmanager
def forked_pool(processes: int, start: Callable[[], object] = lambda: None) -> Iterator[ProcessPoolExecutor]:
    """Its workers end with the block, at once if that fails or is interrupted, and with this process."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _start_worker, (start,)) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            raise


def _start_worker(start: Callable[[], object]) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _LOG.handlers, _LOG.propagate = [], False  # the main process alone writes the log
    start()


def in_a_copy(work: Callable[[], Result], meanwhile: Callable[[], object]) -> Result:
    """Two pieces of plain Python at once, which threads cannot do. ``work`` must pickle, and change nothing.

    Its messages come when it ends. If it fails it is done again here, where its error has a traceback.
    """
    if can_fork():
        with suppress(Exception), forked_pool(1) as pool:
            future = pool.submit(with_messages, work)
            meanwhile()
            result, messages = future.result()
            for level, message in messages:
                _LOG.log(level, "%s", message)
            return result
    return work()


def with_messages(work: Callable[[], Result]) -> tuple[Result, list[tuple[int, str]]]:
    """The result, and the level and text of what was logged on the way."""
    messages = BufferingHandler(capacity=10**9)
    _LOG.addHandler(messages)
    try:
        return work(), [(line.levelno, line.getMessage()) for line in messages.buffer]
    finally:
        _LOG.removeHandler(messages)
