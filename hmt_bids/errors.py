"""Faults that the user can mend. Each carries the exit code of the command that meets it."""


class Remark(str):
    """A warning that only says what was skipped or chosen. Any other puts the run's verdict in doubt."""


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


class MissingInputError(HmtError):
    exit_code = 66


class CannotWriteError(HmtError):
    exit_code = 73
