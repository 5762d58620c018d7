"""Where messages go, and how a command's end becomes an exit code."""

import logging
import os
import signal
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hmt_bids.core.errors import HmtError, unexpected
from hmt_bids.runtime.process import environment
from hmt_bids.runtime.signals import interruptible

_LOG = logging.getLogger("hmt_bids")


class _Console(logging.StreamHandler):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return prefix + super().format(record)


class _LogFile(logging.Handler):
    """Holds messages until it is known that there is a folder for them."""

    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.path: Path | None = None
        self._unwritten: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self._unwritten.append(self.format(record) + "\n")
        if self.path is not None:
            # A full disk is reported by the work that meets it, and the log catches up if room returns.
            with suppress(OSError):
                with self.path.open("a", encoding="utf-8", errors="backslashreplace") as file:
                    file.writelines(self._unwritten)
                self._unwritten.clear()


def run_command(command: Callable[[], int], verbose: bool = False, quiet: bool = False) -> int:
    """Call ``command`` with messages going to standard error, and turn any exception into an exit code."""
    console = _Console(sys.stderr)
    console.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    with _logging_to(console, _LogFile()), environment(**{"TQDM_DISABLE": "1"} if quiet else {}):
        try:
            with interruptible():
                return command()
        except KeyboardInterrupt as interruption:
            _LOG.error("Interrupted. What was finished is kept, and the same command does the rest.")
            return 128 + int(interruption.args[0] if interruption.args else signal.SIGINT)
        except Exception as error:
            _LOG.debug("Traceback", exc_info=True)
            fault = error if isinstance(error, HmtError) else unexpected(error)
            _LOG.error("%s", fault)
            return fault.exit_code


def keep_log_in(folder: Path, name: str) -> None:
    """Write all messages, those so far too, to a file that no other job shares."""
    job = os.environ.get("SLURM_JOB_ID", "").replace("/", "") or uuid.uuid4().hex[:6]
    for handler in _LOG.handlers:
        if isinstance(handler, _LogFile):
            handler.path = folder / f"{time.strftime('%Y%m%d-%H%M%S')}_{name}_{job}-{os.getpid()}.log"
            _LOG.debug("The log is %s", handler.path)


@contextmanager
def _logging_to(*handlers: logging.Handler) -> Iterator[None]:
    """Replace the handlers for a while, so that one command can call another and say nothing twice."""
    before, level = _LOG.handlers, _LOG.level
    _LOG.handlers = list(handlers)
    _LOG.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        _LOG.handlers = before
        _LOG.setLevel(level)


def show(text: str) -> None:
    """Print, although a name may not fit the locale, or the pipe may have closed, as ``head``'s does."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # Python would try again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
