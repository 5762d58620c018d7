"""A forked process that imports a slow library and answers for it, while the command imports the others.

Imports hold the GIL, so a thread could not do that. pybids takes a tenth of a short run's time to import.
"""

import importlib
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

Result = TypeVar("Result")

_connections: list[Connection] = []


@contextmanager
def importing(module: str) -> Iterator[None]:
    """Within it, ``call`` goes to that process. Only for a process that is ours alone, and has no threads yet."""
    ours, theirs = multiprocessing.Pipe()
    try:
        child = os.fork()
    except OSError:  # no memory or no process to spare
        child = None
    if child is None:
        yield
        return
    if child == 0:
        with suppress(BaseException):
            ours.close()  # so that it ends with the command, even if that is killed
            _serve(module, theirs)
        os._exit(0)
    theirs.close()
    _connections.append(ours)
    try:
        yield
    finally:
        _connections.pop().close()
        with suppress(ProcessLookupError, ChildProcessError):  # where SIGCHLD is ignored, none is kept
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def call(function: Callable[..., Result], *arguments: Any) -> Result:
    """``function`` must have no effect but its result. If it fails there, it is called here, and raises as usual."""
    if _connections:
        with suppress(EOFError, OSError):
            _connections[-1].send((function, arguments))
            return _connections[-1].recv()
    return function(*arguments)


def _serve(module: str, connection: Connection) -> None:
    importlib.import_module(module)
    while True:
        function, arguments = connection.recv()
        connection.send(function(*arguments))
