"""Ctrl-C, and the SIGTERM of Slurm and Docker, as one ``KeyboardInterrupt`` that holds the signal's number."""

import os
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_RETRY_S = 0.01
_received: list[int] = []


@contextmanager
def interruptible() -> Iterator[None]:
    """After a signal the block ends in that exception, even if a library has made another of it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # A job in a shell's background is meant to ignore Ctrl-C.
    numbers = [each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each) != signal.SIG_IGN]
    before = {number: signal.signal(number, _interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        try:
            raise_if_interrupted()
        finally:
            _received.clear()


@contextmanager
def until_interrupted() -> Iterator[None]:
    """For work whose usual end is Ctrl-C."""
    try:
        yield
    except KeyboardInterrupt:
        _received.clear()


def raise_if_interrupted() -> None:
    """For code that catches every error, and would otherwise carry on."""
    if _received:
        raise KeyboardInterrupt(_received[0])


def _interrupt(number: int, frame: FrameType | None) -> None:
    # Inside LLVM's callbacks an exception is lost, and inside its bindings one leaves their lock held.
    modules = (each.f_globals.get("__name__", "") for each, _ in traceback.walk_stack(frame))
    if any(name.startswith("llvmlite.binding") for name in modules):
        threading.Timer(_RETRY_S, os.kill, (os.getpid(), number)).start()
        return
    _received.append(number)
    raise KeyboardInterrupt(number)
