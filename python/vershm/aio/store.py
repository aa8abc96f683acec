"""vershm.Store for asyncio."""

import asyncio
import contextlib
import inspect
from collections.abc import Awaitable, Callable, Generator, Iterable, Mapping
from typing import Any, ParamSpec, Self, TypeVar, overload

from .. import _native, ranges, store, waiting
from .._native import Record
from ..constants import MISSING, Key, Path, Ttl
from ..errors import StaleError
from ..retry import Retries
from .poller import announce, outcome
from .scan import Scan, in_turns
from .transaction import Body, Core, Lock, Transaction, transact

T = TypeVar("T")
K = TypeVar("K", bound=Key)
P = ParamSpec("P")


class _Core(_native.Store):
    """A store whose calls return a Pending instead of waiting."""

    def _finish(self, pending: _native.Pending) -> _native.Pending:
        return pending


class Store:
    """A store whose calls are awaited. They mean what those of vershm.Store mean.

    A write that is cancelled while it waits has not happened. A walk of the whole store runs on the
    loop's executor, and goes on to its end if it is cancelled.
    """

    sync: store.Store
    """The same open store, for code that is not async. Its waits block the loop."""

    def __init__(self, sync: store.Store) -> None:
        """Give a store that is open already an async face."""
        self.sync = sync
        self._core = sync._handle.new_store(_Core, *sync._coding)

    # Single records

    async def get(self, key: Key, default: Any = None) -> Any:
        """Return the value, or default if there is no such record."""
        return self._core.get(key, default)

    async def read(self, key: Key) -> Record | None:
        """Return the Record, with its version, or None."""
        return self._core.read(key)

    async def contains(self, key: Key) -> bool:
        """Return whether there is such a record."""
        return key in self._core

    async def put(
        self, key: Key, value: Any, *, if_version: int | None = None, ttl: Ttl = None
    ) -> int:
        """Store the value and return its version."""
        return await outcome(self._core.put(key, value, if_version=if_version, ttl=ttl))

    async def delete(self, key: Key, *, if_version: int | None = None) -> bool:
        """Delete the record and return whether there was one."""
        return await outcome(self._core.delete(key, if_version=if_version))

    async def add(
        self,
        key: Key,
        delta: int = 1,
        *,
        min: int | None = None,
        max: int | None = None,
        ttl: Ttl = None,
    ) -> int:
        """Add to a counter atomically and return the sum."""
        return await outcome(self._core.add(key, delta, min=min, max=max, ttl=ttl))

    async def touch(self, key: Key, ttl: Ttl, *, if_version: int | None = None) -> bool:
        """Change the record's expiry, and return whether there was such a record."""
        return await outcome(self._core.touch(key, ttl, if_version=if_version))

    async def ttl(self, key: Key) -> float | None:
        """Return the seconds that the record has left, or None if it does not expire."""
        return self._core.ttl(key)

    @overload
    async def modify(
        self,
        key: Key,
        change: Callable[[Any], Awaitable[T]],
        *,
        default: Any = ...,
        ttl: Ttl = None,
    ) -> T:
        ...

    @overload
    async def modify(
        self, key: Key, change: Callable[[Any], T], *, default: Any = ..., ttl: Ttl = None
    ) -> T:
        ...

    async def modify(
        self, key: Key, change: Callable[[Any], Any], *, default: Any = MISSING, ttl: Ttl = None
    ) -> Any:
        """Replace the value with change(value), which may be async, and return that."""
        while True:
            value, version, expiry = self.sync._change(key, change, default, ttl)
            if inspect.isawaitable(value):
                value = await value
            try:
                await self.put(key, value, if_version=version, ttl=expiry)
            except StaleError:
                await asyncio.sleep(0)
                continue
            return value

    async def setdefault(self, key: Key, default: Any = None, *, ttl: Ttl = None) -> Any:
        """Store default unless the record exists, and return the record's value."""
        while (value := self._core.get(key, MISSING)) is MISSING:
            with contextlib.suppress(StaleError):
                await self.put(key, default, if_version=0, ttl=ttl)
                return default
        return value

    async def pop(self, key: Key, default: Any = MISSING) -> Any:
        """Delete the record and return its value; or return default, or raise KeyError."""
        while (record := self._core.read(key)) is not None:
            with contextlib.suppress(StaleError):
                await self.delete(key, if_version=record.version)
                return record.value
        if default is MISSING:
            raise KeyError(key)
        return default

    async def wait(self, key: Key, version: int, timeout: float | None = None) -> int:
        """Sleep until the record is no longer at version, and return the version that it has."""
        return await outcome(self._core._wait(key, version, waiting.to_milliseconds(timeout)))

    # Many records, one by one

    async def get_many(self, keys: Iterable[K]) -> dict[K, Any]:
        """Return the values of those keys that have a record."""
        return self.sync.get_many(keys)

    async def put_many(
        self, records: Mapping[K, Any] | Iterable[tuple[K, Any]], ttl: Ttl = None
    ) -> None:
        """Put each record in turn. It is no transaction."""
        async for key, value in in_turns(store.pairs_of(records)):
            await self.put(key, value, ttl=ttl)

    def scan(
        self,
        prefix: Key = "",
        *,
        start: Key | None = None,
        stop: Key | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Scan:
        """Return the records whose keys begin with prefix, in order."""
        bounds = ranges.pack(prefix, start, stop, reverse, limit)
        return Scan(lambda: self.sync._cursor(bounds))

    async def count(self) -> int:
        """Return the number of records."""
        return await asyncio.to_thread(len, self.sync)

    async def delete_prefix(self, prefix: Key) -> int:
        """Delete the records whose keys begin with prefix, and return how many."""
        keys: Iterable[str]
        if self.ordered:
            keys = self.sync._cursor(ranges.pack(prefix)).keys()
        else:
            keys = await asyncio.to_thread(self.sync._handle.keys, prefix, 0)
        deleted = 0
        async for key in in_turns(keys):
            deleted += await self.delete(key)
        return deleted

    async def clear(self) -> None:
        """Delete every record, one by one."""
        await self.delete_prefix(b"")

    # Transactions and locks

    def transaction(self) -> Transaction:
        """Begin a transaction. In `async with`, it commits at the end; an exception aborts it."""
        return Transaction(self._core._begin(Core))

    @overload
    async def transact(
        self,
        function: Callable[[Transaction], Awaitable[T]],
        *,
        attempts: int | None = None,
        timeout: float | None = None,
    ) -> T:
        ...

    @overload
    async def transact(
        self,
        function: Callable[[Transaction], T],
        *,
        attempts: int | None = None,
        timeout: float | None = None,
    ) -> T:
        ...

    async def transact(
        self, function: Body[Any], *, attempts: int | None = None, timeout: float | None = None
    ) -> Any:
        """Call function(txn), which may be async, and commit. Start over after a lost race."""
        return await transact(self._core, function, Retries(attempts, timeout))

    def lock(self, name: Key, *, shared: bool = False, timeout: float | None = None) -> Lock:
        """Return an advisory lock for `async with`."""
        return Lock(self._core, name, shared, timeout)

    # The store as a whole

    async def stat(self, *, quick: bool = False) -> dict[str, int]:
        """Return sizes and counters."""
        return await asyncio.to_thread(self.sync.stat, quick=quick)

    async def check(self) -> None:
        """Verify the store's structure. Raise CorruptError if it is bad."""
        await asyncio.to_thread(self.sync.check)

    async def backup(self, path: Path) -> None:
        """Write a backup of one instant, while others go on writing."""
        await asyncio.to_thread(self.sync.backup, path)

    async def trim(self) -> None:
        """Give the space that no record needs back to the system."""
        await asyncio.to_thread(self.sync.trim)

    @property
    def path(self) -> str:
        """The absolute path that was opened."""
        return self.sync.path

    @property
    def ordered(self) -> bool:
        """Whether the store keeps its keys in order."""
        return self.sync.ordered

    @property
    def closed(self) -> bool:
        """Whether it has been closed."""
        return self.sync.closed

    def close(self) -> Awaitable[None]:
        """Close the store at once. As with open(), there is no need to await it, but one may."""
        self.sync.close()
        announce()
        return _Done()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.sync,)

    def __repr__(self) -> str:
        return f"<vershm.aio.Store {self.path!r}{' (closed)' if self.closed else ''}>"


class _Done:
    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


def _opening(open_sync: Callable[P, store.Store]) -> Callable[P, Store]:
    def open(*args: P.args, **kwargs: P.kwargs) -> Store:
        """Open a store for asyncio, with the arguments of vershm.open(). It is not awaited."""
        return Store(open_sync(*args, **kwargs))

    open.__qualname__ = "open"
    vars(open)["__signature__"] = inspect.signature(open_sync).replace(return_annotation=Store)
    return open


open = _opening(store.open)
