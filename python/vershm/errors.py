"""The package's exceptions. A missing key is a KeyError, and a system error an OSError."""

import errno
from typing import Any


class Error(Exception):
    """The base of all that follow."""


class StaleError(Error):
    """The record is at version `actual`, not at version `expected`. 0 means no record."""

    expected: int
    actual: int


class ConflictError(Error):
    """The transaction lost a race, and changed nothing. Running it again may succeed."""


class DeadlockError(Error):
    """The wait could never have ended.

    If `retryable`, the transaction has lost its locks to others and may be run again. Otherwise a
    lock that the caller holds outside the transaction is part of the cause.
    """

    retryable: bool = False


class LockTimeoutError(Error, TimeoutError):
    """A lock did not come free, or a record did not change, in the time allowed."""


class OutOfRangeError(Error):
    """add() would have left its range. The counter is still at `value`."""

    value: int


class NotIntegerError(Error, ValueError):
    """add() found a value that is not a 64-bit decimal integer."""


class FullError(Error):
    """The store has reached its max_size, or its filesystem has no room."""


class CorruptError(Error):
    """The file is damaged, or was in use when it was copied or the machine went down."""


class IncompatibleError(Error):
    """The file is not a store, or is one of another format or kind."""


class ReadOnlyError(Error):
    """The store was opened with readonly=True."""


class InvalidError(Error, ValueError):
    """The call was misused, or went past a limit such as the size of a key."""


class ClosedError(InvalidError):
    """The store has been closed."""


# By the statuses of vershm.h. The extension adds -1.
_NOT_FOUND = 1
_SYSTEM = 16
_CLASSES: dict[int, type[Error]] = {
    -1: ClosedError,
    2: StaleError,
    3: ConflictError,
    4: LockTimeoutError,
    5: LockTimeoutError,
    6: DeadlockError,
    7: OutOfRangeError,
    8: NotIntegerError,
    10: InvalidError,
    11: FullError,
    12: ReadOnlyError,
    13: InvalidError,
    14: IncompatibleError,
    15: CorruptError,
}


def from_status(status: int, text: str, cause: int, details: dict[str, Any]) -> Exception:
    """Make the exception for a failed call of the library. `cause` is its errno."""
    if status in (_NOT_FOUND, _SYSTEM):
        return OSError(errno.ENOENT if status == _NOT_FOUND else cause, text)
    error = _CLASSES.get(status, Error)(text)
    vars(error).update(details)
    return error
