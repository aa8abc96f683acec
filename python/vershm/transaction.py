"""Transactions, and the advisory locks that are built on them."""

import time
from collections.abc import Callable, Iterator
from types import CoroutineType, GeneratorType
from typing import Any, Self, TypeVar

from . import _native, owners, ranges, waiting
from ._native import Record
from .constants import Key, LockMode
from .errors import ConflictError, DeadlockError
from .retry import Retries

T = TypeVar("T")
K = TypeVar("K", bound=Key)


def name_mode(shared: bool) -> LockMode:
    """Return the mode of an advisory lock."""
    return LockMode.PESSIMISTIC_READ if shared else LockMode.PESSIMISTIC_WRITE


class Transaction(owners.Ownable):
    """Reads and writes that take effect together or not at all. See Store.transaction().

    It has get(), read(), put(), delete(), add(), subscripts and `in`, as a store has. It sees its
    own writes, and others see them after the commit. Any thread may use it, one at a time. One that
    is dropped is aborted.
    """

    __iter__ = None  # Or Python would try the keys 0, 1, 2...

    def _finish(self, pending: _native.Pending) -> Any:
        return waiting.finish(pending)

    def scan(
        self,
        prefix: Key = "",
        *,
        start: Key | None = None,
        stop: Key | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Iterator[Record]:
        """Like Store.scan(), in an ordered store. It sees the transaction's own writes.

        The commit raises ConflictError if the part that was read has changed, or gained a record.
        That part never passes the limit, and has less than twice the records that were yielded.
        """
        bounds = ranges.pack(prefix, start, stop, reverse, limit)
        return ranges.Cursor.of_transaction(self, bounds).records()

    def lock(
        self, *keys: Key, mode: LockMode = LockMode.PESSIMISTIC_WRITE, timeout: float | None = None
    ) -> None:
        """Lock the keys, whether or not their records exist, until the transaction ends.

        It locks all of them or none, in an order that is the same for everybody. Raise
        LockTimeoutError after timeout seconds, DeadlockError if this transaction has to give way,
        and ConflictError if a record has changed since the transaction read it.
        """
        owners.prepare_to_lock(self)
        self._lock(keys, mode, waiting.to_milliseconds(timeout))

    def lock_any(self, *keys: K, mode: LockMode = LockMode.PESSIMISTIC_WRITE) -> K | None:
        """Lock the first key that exists and is free, and return it; or None. It never waits."""
        owners.prepare_to_lock(self)
        index = self._lock_any(keys, mode)
        return None if index is None else keys[index]

    def lock_next(
        self,
        prefix: Key = "",
        *,
        start: Key | None = None,
        stop: Key | None = None,
        reverse: bool = False,
        limit: int | None = None,
        mode: LockMode = LockMode.PESSIMISTIC_WRITE,
        timeout: float | None = None,
    ) -> str:
        """Lock the first free record of a range, in an ordered store, and return its key.

        It skips what this transaction has locked or deleted, and looks at `limit` records at most.
        If there is none it waits, and raises LockTimeoutError after timeout seconds.
        """
        bounds = ranges.pack(prefix, start, stop, reverse, limit)
        owners.prepare_to_lock(self)
        return self._lock_next(bounds, mode, waiting.to_milliseconds(timeout))

    def lock_name(self, name: Key, *, shared: bool = False, timeout: float | None = None) -> None:
        """Take the advisory lock that Store.lock() takes, until the transaction ends."""
        owners.prepare_to_lock(self)
        self._lock_name(name, name_mode(shared), waiting.to_milliseconds(timeout))

    def commit(self) -> None:
        """Make all of the writes visible at once, and end the transaction, whatever happens.

        Raise ConflictError if something that it read has changed.
        """
        try:
            self._commit()
        finally:
            self._release()

    def abort(self) -> None:
        """Discard the writes and release the locks. Do nothing if the transaction has ended."""
        self._release()

    def __enter__(self) -> Self:
        self._own()
        return self


def _attempt(txn: Transaction, function: Callable[[Transaction], T]) -> T:
    txn._own()
    try:
        result = function(txn)
    except (ConflictError, DeadlockError):
        raise
    except Exception:
        # The function may have failed only because it saw a mix of two states.
        if txn._is_held():
            txn.validate()
        raise
    if isinstance(result, CoroutineType):
        result.close()
        raise TypeError("an async function needs the transact() of vershm.aio")
    if isinstance(result, GeneratorType):
        raise TypeError("transact() cannot return a generator, which would run after the commit")
    if txn._is_held():
        txn._commit()
    return result


def transact(store: _native.Store, function: Callable[[Transaction], T], retries: Retries) -> T:
    """See Store.transact()."""
    txn = store._begin(Transaction)
    try:
        while True:
            try:
                return _attempt(txn, function)
            except (ConflictError, DeadlockError) as error:
                delay = retries.delay_after(error)
                if delay is None:
                    raise
            txn = txn._successor()
            time.sleep(delay)
    finally:
        txn._release()


class LockBase:
    """What the advisory locks of vershm and vershm.aio share."""

    def __init__(
        self, store: _native.Store, name: Key, shared: bool, timeout: float | None
    ) -> None:
        self._store = store
        self._request = (name, name_mode(shared), waiting.to_milliseconds(timeout))
        self._holds: set[owners.Ownable] = set()

    def _keep(self, txn: owners.Ownable) -> None:
        self._holds.difference_update([hold for hold in list(self._holds) if not hold._is_held()])
        self._holds.add(txn)

    def _hold_to_end(self) -> owners.Ownable | None:
        """Return the caller's hold; or another's, if the block began on another thread."""
        owner, found = owners.caller(), None
        for hold in list(self._holds):
            if hold._is_held() and (found is None or hold._owner == owner):
                found = hold
        return found


class Lock(LockBase, _native.Lock):
    """An advisory lock, held inside `with`. It can be used again. See Store.lock()."""

    def __enter__(self) -> Self:
        txn = self._store._begin(Transaction)
        try:
            txn._own()
            owners.prepare_to_lock(txn)
            txn._lock_name(*self._request)
            self._keep(txn)
        except BaseException:
            txn._release()
            raise
        return self
