"""A file that is written whole or not at all, and what to tell the user if it cannot be."""

import errno
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hmt_bids.core.errors import CannotWriteError

_REMEDIES = {
    errno.ENOSPC: "Free some space on that disk",
    errno.EDQUOT: "Free some space, or ask for a larger quota",
    errno.EFBIG: "Raise the limit on file size (ulimit -f)",
    errno.EROFS: "Mount the output folder writable",
}


@contextmanager
def explained_write_errors(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write at ``path`` into an error that gives the remedy."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose an output folder that you can write to")
        final = Path(*(part for part in path.parts if ".partial-" not in part))
        raise CannotWriteError(
            f"Cannot write {final}: {error.strerror or error}. {remedy}, and run the command again: "
            "what was finished is kept."
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path with the same extension, which takes the name ``path`` if the block succeeds."""
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.partial{''.join(path.suffixes)}")
    with explained_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
