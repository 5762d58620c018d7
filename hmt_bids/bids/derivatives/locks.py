"""How jobs that share an output folder keep out of each other's way.

``flock`` may be missing, or may succeed and hold only within one node, as on Lustre's ``localflock`` or NFS's
``nolock``. It therefore only saves work, and no file is removed on its word alone.
"""

import fcntl
import hashlib
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LOG = logging.getLogger("hmt_bids")

_PATIENCE_S = 2
#: A live job writes to its hidden folder more often than this, and moves its files sooner than that.
_ABANDONED_AFTER_S, _PUBLISHED_WITHIN_S = 24 * 3600, 60


def owner() -> str:
    """This node and process, for the name of a hidden folder."""
    return f"{_node()}-{os.getpid()}"


def is_abandoned(hidden: Path, exclusive: bool) -> bool:
    """Whether another job's hidden folder can go. ``exclusive`` says that the unit's ``process_lock`` is held."""
    node, _, rest = hidden.name.rpartition(".partial-")[2].partition("-")
    process = rest.partition("-")[0]
    if exclusive and node == _node() and process.isdecimal() and not _is_running(int(process)):
        return True
    try:
        return (
            time.time() - max(path.stat().st_mtime for path in (hidden, *hidden.rglob("*")))
            > _ABANDONED_AFTER_S
        )
    except OSError:  # its job is moving the files
        return False


@contextmanager
def brief_lock(path: Path) -> Iterator[None]:
    """A lock that holds between nodes, since making a folder is atomic everywhere. A killed job's expires."""
    deadline, holder, said = 0.0, None, False
    while True:
        try:
            path.mkdir()
            break
        except FileExistsError:
            # Timed here, because the clocks of nodes and file server may differ.
            with suppress(FileNotFoundError):
                if (made := path.stat().st_mtime_ns) != holder:
                    deadline, holder = time.monotonic() + _PUBLISHED_WITHIN_S, made
                elif time.monotonic() > deadline:
                    path.rmdir()
                elif not said and time.monotonic() > deadline - _PUBLISHED_WITHIN_S + _PATIENCE_S:
                    _LOG.warning(
                        "Waiting for the lock %s. If a killed job left it, it expires in a minute.", path
                    )
                    said = True
            time.sleep(0.02)
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            path.rmdir()


@contextmanager
def process_lock(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold a lock that dies with the process. Yields False on file systems that have no locks.

    Unless it may ``wait``, a lock that is held raises ``BlockingIOError``.
    """
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            exclusive = _take(descriptor, path, wait)
            # The last holder removes the file, and a lock on a removed file excludes nobody.
            if exclusive and not _is_open_as(path, descriptor):
                continue
            try:
                yield exclusive
            finally:
                path.unlink(missing_ok=True)
            return
        finally:
            os.close(descriptor)


def _node() -> str:
    """Containers on one machine have their own host names, but share the kernel's locks and its boot ID."""
    boot_id = Path("/proc/sys/kernel/random/boot_id")
    name = boot_id.read_text() if os.access(boot_id, os.R_OK) else socket.gethostname()
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _take(descriptor: int, path: Path, wait: bool) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        if not wait:
            raise
        _LOG.info("Waiting for another job that works on %s.", path.stem.lstrip("."))
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError:
        return False
    return True


def _is_open_as(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except OSError:
        return False
