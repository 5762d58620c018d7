"""Faults that the user can mend. Each carries the exit code of the command that meets it."""

import errno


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


def unexpected(error: Exception) -> HmtError:
    """The user's view of an exception that no code was prepared for."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG):
        return CannotWriteError(
            f"Cannot write {error.filename or 'a file'}: {error.strerror}. "
            "Make room there, and run the command again."
        )
    return HmtError(
        f"Unexpected {type(error).__name__}: {error}. This is a fault of hmt-bids. "
        "Please report it with the log from the output's logs folder."
    )
