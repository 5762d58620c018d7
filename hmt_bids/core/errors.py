"""Faults that the user can mend. Each carries the exit code of the command that meets it."""

import errno
import re

MORE_MEMORY = "Give the job more memory, and run the command again: what was finished is kept."
_NO_MEMORY = re.compile(
    "failed to map segment|cannot map zero-fill|cannot allocate|can't start new thread|bad_alloc|failed to allocate",
    re.IGNORECASE,
)


class HmtError(Exception):
    """The base of every refusal. Its message names what was found, what was expected and the remedy."""

    exit_code = 1


class NotBidsError(HmtError):
    exit_code = 16


class NothingSelectedError(HmtError):
    exit_code = 18


class UsageError(HmtError, ValueError):
    exit_code = 64


class BadDataError(HmtError, ValueError):
    exit_code = 65


class MaskError(BadDataError):
    """A mask that does not belong to its T1w."""


class FieldmapError(BadDataError):
    """The run itself is sound, and can be corrected without its field map."""


class MissingInputError(HmtError):
    exit_code = 66


class CannotWriteError(HmtError):
    exit_code = 73


def _is_for_want_of_memory(error: BaseException | None) -> bool:
    """Under a limit on the address space, loading a library or starting a thread fails in words of its own."""
    if error is None:
        return False
    said = isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))
    return bool(said) or _is_for_want_of_memory(error.__cause__ or error.__context__)


def unexpected(error: Exception) -> HmtError:
    """The user's view of an exception that no code was prepared for."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG):
        return CannotWriteError(
            f"Cannot write {error.filename or 'a file'}: {error.strerror}. "
            "Make room there, and run the command again."
        )
    if _is_for_want_of_memory(error):
        return HmtError(f"Memory ran out. {MORE_MEMORY}")
    return HmtError(
        f"Unexpected {type(error).__name__}: {error}. This is a fault of hmt-bids. "
        "Please report it with the log from the output's logs folder."
    )
