"""Knowing which locks a thread or a task holds, so that its deadlocks are found.

Each transaction has a context of its own, which the library takes for a party of its own. But one
that a `with` block or transact() will end belongs to the thread or task that runs that code, which
cannot get there while it waits. So an owner's transactions are linked to each other, and to its
calls that wait. Any other transaction has no owner: whoever is handed it may end it.
"""

import contextvars
import sys
import threading
import weakref
from typing import Any

from . import _native


def caller() -> object:
    """Identify the running task, or else the thread or greenlet."""
    # Importing asyncio is slow, and no task can be running unless somebody has.
    asyncio: Any = sys.modules.get("asyncio")
    loop = asyncio._get_running_loop() if hasattr(asyncio, "current_task") else None
    return (loop and asyncio.current_task(loop)) or threading.get_ident()


class Ownable(_native.Transaction):
    """The base of both kinds of transaction."""

    _owner: object = None

    def _own(self) -> None:
        self._owner = caller()


# Those that have asked for a lock. A task or a thread can inherit the variable from another.
_locking: contextvars.ContextVar[tuple[weakref.ref[Ownable], ...]]
_locking = contextvars.ContextVar("vershm", default=())


def _locking_for(owner: object) -> list[Ownable]:
    found = [reference() for reference in _locking.get()]
    return [txn for txn in found if txn is not None and txn._owner == owner and txn._is_held()]


def prepare_to_lock(txn: Ownable) -> None:
    """Note that the caller is about to lock in txn."""
    if txn._owner != caller():
        return
    others = [other for other in _locking_for(txn._owner) if other is not txn]
    for other in others:
        txn._link(other)
    _locking.set(tuple(map(weakref.ref, (*others, txn))))


def prepare_to_wait(pending: _native.Pending) -> None:
    """Tell the library of the locks that the caller holds."""
    for holder in _locking_for(caller()):
        pending.link(holder)
