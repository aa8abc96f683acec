"""When to run a transaction again."""

import os
import time

from .errors import ConflictError, DeadlockError, InvalidError
from .waiting import to_milliseconds

_FIRST_DELAY = 0.00002
_LONGEST_DELAY = 0.002


class Retries:
    """The limits and the growing delay of one call of transact()."""

    def __init__(self, attempts: int | None, timeout: float | None) -> None:
        if attempts is not None and attempts < 1:
            raise InvalidError(f"attempts must be None or at least 1, not {attempts!r}")
        self._attempts = attempts
        self._deadline = None
        if timeout is not None:
            to_milliseconds(timeout)
            self._deadline = time.monotonic() + timeout
        self._failures = 0

    def delay_after(self, error: ConflictError | DeadlockError) -> float | None:
        """Return the seconds to wait before the next attempt, or None if there is to be none."""
        self._failures += 1
        if (
            (isinstance(error, DeadlockError) and not error.retryable)
            or self._failures == self._attempts
            or (self._deadline is not None and time.monotonic() >= self._deadline)
        ):
            return None
        longest = min(_FIRST_DELAY * (1 << min(self._failures - 1, 16)), _LONGEST_DELAY)
        # Not from `random`, whose sequence the application may have seeded.
        return longest * os.urandom(1)[0] / 255
