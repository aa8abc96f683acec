"""Waiting for a pending call, and knowing which locks the waiter holds meanwhile.

The extension never sleeps inside a call. It returns a Pending, which keeps its place in the queue.
Sleeping here, in slices, lets signal handlers run and a close be noticed.

Each transaction has a context of its own, which the library takes for a party of its own. So the
transactions that one thread or task has locks in are linked, and a deadlock through several of them
is found like any other.
"""

import contextvars
import math
import sys
import threading
import time
import types
import weakref
from typing import Any

from . import _native
from .errors import InvalidError

SLICE_MS = 70
"""A signal ends a sleep at once. One that comes just before it has to wait this long."""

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


def caller() -> object:
    """Identify the running task, or else the thread or greenlet."""
    current_task = getattr(sys.modules.get("asyncio"), "current_task", None)
    try:
        return (current_task and current_task()) or threading.get_ident()
    except RuntimeError:
        return threading.get_ident()


# A task or a thread can inherit this variable, so each entry also says whose it is.
_Entry = tuple[object, weakref.ref[_native.Transaction]]
_locking: contextvars.ContextVar[tuple[_Entry, ...]] = contextvars.ContextVar("vershm", default=())


def _locking_transactions(owner: object) -> list[_native.Transaction]:
    found = (reference() for whose, reference in _locking.get() if whose == owner)
    return [txn for txn in found if txn is not None and txn._is_held()]


def prepare_to_lock(txn: _native.Transaction) -> None:
    """Note that the caller is about to lock in txn."""
    owner = caller()
    others = [other for other in _locking_transactions(owner) if other is not txn]
    if others:
        txn._link(others[-1])
    _locking.set(tuple([(owner, weakref.ref(each)) for each in (*others, txn)]))


def prepare_to_wait(pending: _native.Pending) -> None:
    """Tell the library of the locks that the caller holds, unless it knows."""
    for holder in _locking_transactions(caller()):
        if pending.link(holder):
            return


def _sleep_until_due(pending: _native.Pending, began: float) -> None:
    # Under gevent or eventlet, a real sleep would stop the greenlet that holds the lock too.
    if isinstance(time.sleep, types.BuiltinFunctionType):
        while not pending.sleep(SLICE_MS):
            pass
    else:
        while not pending.is_due():
            time.sleep(poll_interval(time.monotonic() - began))


def finish(pending: _native.Pending) -> Any:
    """Wait until the call has ended, and return its result."""
    try:
        prepare_to_wait(pending)
        began = time.monotonic()
        while True:
            _sleep_until_due(pending, began)
            result = pending.resume()
            if result is not pending:
                return result
    finally:
        pending.cancel()
