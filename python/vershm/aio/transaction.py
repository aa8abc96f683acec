"""Transactions and advisory locks for asyncio."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from types import TracebackType
from typing import Any, Self, TypeVar, cast

from .. import _native, owners, ranges, waiting
from .._native import Record
from ..constants import Key, LockMode, Ttl
from ..errors import ConflictError, DeadlockError
from ..retry import Retries
from ..transaction import LockBase, name_mode
from .poller import announce, outcome
from .scan import Scan

T = TypeVar("T")
K = TypeVar("K", bound=Key)


class Core(owners.Ownable):
    """A transaction whose calls return a Pending instead of waiting."""

    def _finish(self, pending: _native.Pending) -> _native.Pending:
        return pending


class Transaction:
    """vershm.Transaction for asyncio. Its methods are awaited; subscripts and `in` are not.

    Only locking and committing ever wait. Cancelling a commit that waits aborts the transaction.
    """

    __iter__ = None

    def __init__(self, core: Core) -> None:
        self._core = core

    def __getitem__(self, key: Key) -> Any:
        return self._core[key]

    def __setitem__(self, key: Key, value: Any) -> None:
        self._core[key] = value

    def __delitem__(self, key: Key) -> None:
        del self._core[key]

    def __contains__(self, key: Key) -> bool:
        return key in self._core

    async def get(self, key: Key, default: Any = None) -> Any:
        """Return the value, or default."""
        return self._core.get(key, default)

    async def read(self, key: Key) -> Record | None:
        """Return the Record, or None."""
        return self._core.read(key)

    async def put(
        self, key: Key, value: Any, *, if_version: int | None = None, ttl: Ttl = None
    ) -> None:
        """Store the value at the commit."""
        self._core.put(key, value, if_version=if_version, ttl=ttl)

    async def delete(self, key: Key, *, if_version: int | None = None) -> bool:
        """Delete the record at the commit, and return whether there is one."""
        return self._core.delete(key, if_version=if_version)

    async def add(
        self,
        key: Key,
        delta: int = 1,
        *,
        min: int | None = None,
        max: int | None = None,
        ttl: Ttl = None,
    ) -> int:
        """Add to a counter, as a read and a write in the transaction."""
        return self._core.add(key, delta, min=min, max=max, ttl=ttl)

    def scan(
        self,
        prefix: Key = "",
        *,
        start: Key | None = None,
        stop: Key | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Scan:
        """Return the records of a range, in order. The commit checks the part that was read."""
        bounds = ranges.pack(prefix, start, stop, reverse, limit)
        return Scan(lambda: ranges.Cursor.of_transaction(self._core, bounds))

    async def validate(self) -> None:
        """Raise ConflictError unless all that has been read so far belongs to one state."""
        self._core.validate()

    async def lock(
        self, *keys: Key, mode: LockMode = LockMode.PESSIMISTIC_WRITE, timeout: float | None = None
    ) -> None:
        """Lock all of the keys until the transaction ends. If it is cancelled, it locks none."""
        owners.prepare_to_lock(self._core)
        await outcome(self._core._lock(keys, mode, waiting.to_milliseconds(timeout)))

    async def lock_any(self, *keys: K, mode: LockMode = LockMode.PESSIMISTIC_WRITE) -> K | None:
        """Lock the first key that exists and is free, and return it; or None. It never waits."""
        owners.prepare_to_lock(self._core)
        index = self._core._lock_any(keys, mode)
        return None if index is None else keys[index]

    async def lock_next(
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
        """Lock the first free record of a range, once there is one, and return its key."""
        bounds = ranges.pack(prefix, start, stop, reverse, limit)
        owners.prepare_to_lock(self._core)
        return await outcome(self._core._lock_next(bounds, mode, waiting.to_milliseconds(timeout)))

    async def lock_name(
        self, name: Key, *, shared: bool = False, timeout: float | None = None
    ) -> None:
        """Take the advisory lock that Store.lock() takes, until the transaction ends."""
        owners.prepare_to_lock(self._core)
        timeout_ms = waiting.to_milliseconds(timeout)
        await outcome(self._core._lock_name(name, name_mode(shared), timeout_ms))

    async def commit(self) -> None:
        """Make all of the writes visible at once, and end the transaction, whatever happens."""
        try:
            await outcome(self._core._commit())
        finally:
            await self.abort()

    async def abort(self) -> None:
        """Discard the writes and release the locks. Do nothing if the transaction has ended."""
        self._core._release()
        announce()

    async def __aenter__(self) -> Self:
        self._core._own()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await (self.commit() if kind is None and self._core._is_held() else self.abort())


Body = Callable[[Transaction], Awaitable[T] | T]


async def _attempt(core: Core, function: Body[T]) -> T:
    core._own()
    try:
        result = function(Transaction(core))
        if inspect.isawaitable(result):
            result = await result
    except (ConflictError, DeadlockError):
        raise
    except Exception:
        if core._is_held():
            core.validate()
        raise
    if core._is_held():
        await outcome(core._commit())
    return cast(T, result)


async def transact(store: _native.Store, function: Body[T], retries: Retries) -> T:
    """See Store.transact()."""
    core = store._begin(Core)
    try:
        while True:
            try:
                return await _attempt(core, function)
            except (ConflictError, DeadlockError) as error:
                delay = retries.delay_after(error)
                if delay is None:
                    raise
            core = core._successor()
            announce()
            await asyncio.sleep(delay)
    finally:
        core._release()
        announce()


class Lock(LockBase):
    """An advisory lock, held inside `async with`. It can be used again. See Store.lock()."""

    async def __aenter__(self) -> Self:
        core = self._store._begin(Core)
        try:
            core._own()
            owners.prepare_to_lock(core)
            await outcome(core._lock_name(*self._request))
            self._keep(core)
        except BaseException:
            core._release()
            raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        if hold := self._hold_to_end():
            hold._release()
        announce()
