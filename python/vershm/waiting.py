"""Waiting for a pending call.

The extension never sleeps inside a call. It returns a Pending, which keeps its place in the queue.
Sleeping here, in slices, lets signal handlers run and a close be noticed.
"""

import math
import threading
import time
import types
from typing import Any

from . import _native, owners
from .errors import InvalidError

SLICE_MS = 80
"""A signal ends a sleep at once. One that comes just before it has to wait this long."""

_LONGEST_SLICE_MS = 1000

FOREVER = -1
_LONGEST_MS = 2**31 - 1


def to_milliseconds(timeout: float | None) -> int:
    """Turn a timeout into the library's, which counts up to 24 days."""
    if timeout is None:
        return FOREVER
    if not timeout >= 0:
        raise InvalidError(f"a timeout must be None or at least 0, not {timeout!r}")
    return FOREVER if timeout * 1000 > _LONGEST_MS else math.ceil(timeout * 1000)


def poll_interval(quiet: float) -> float:
    """Seconds until the next look, for one who cannot sleep and has had no news for so long."""
    return min(max(quiet / 16, 0.001), 0.02)


def _slice_ms(waited: float) -> int:
    """Only the main thread handles signals. The others have just a close to notice."""
    if threading.get_ident() == threading.main_thread().ident:
        return SLICE_MS
    return min(max(int(waited * 1000 / 4), SLICE_MS), _LONGEST_SLICE_MS)


def _sleep_until_due(pending: _native.Pending, began: float) -> None:
    # Under gevent or eventlet, a real sleep would stop the greenlet that holds the lock too.
    if isinstance(time.sleep, types.BuiltinFunctionType):
        pending.sleep(_slice_ms(time.monotonic() - began))
    else:
        while not pending.is_due():
            time.sleep(poll_interval(time.monotonic() - began))


def finish(pending: _native.Pending) -> Any:
    """Wait until the call has ended, and return its result."""
    try:
        owners.prepare_to_wait(pending)
        began = time.monotonic()
        while True:
            _sleep_until_due(pending, began)
            result = pending.resume()
            if result is not pending:
                return result
    finally:
        pending.cancel()
