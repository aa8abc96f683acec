"""Opening a store, and its calls that are made of the extension's."""

import copy
import os
import time
from collections.abc import Callable, ItemsView, Iterable, Iterator, Mapping, MutableMapping
from collections.abc import ValuesView
from types import ModuleType
from typing import Any, Self, TypeVar

from . import _native, files, ranges, waiting
from ._native import Record
from .codec import CodecChoice, Coding, ModuleCodec, resolve
from .constants import KEEP_EXPIRY, MISSING, Evict, Key, Path, Ttl
from .errors import LockTimeoutError, ReadOnlyError, StaleError
from .retry import Retries
from .transaction import Lock, Transaction, transact

T = TypeVar("T")
K = TypeVar("K", bound=Key)

_CONVERSION_POLL = 0.005


def pairs_of(records: Mapping[K, Any] | Iterable[tuple[K, Any]]) -> Iterable[tuple[K, Any]]:
    """Return the keys and values that put_many() is given."""
    return records.items() if isinstance(records, Mapping) else records


# Another process may delete a key between its listing and its read.
class _Items(ItemsView[str, Any]):
    _mapping: "Store"

    def __iter__(self) -> Iterator[tuple[str, Any]]:
        store = self._mapping
        return ((record.key, record.value) for record in store._read_each(store))


class _Values(ValuesView[Any]):
    _mapping: "Store"

    def __iter__(self) -> Iterator[Any]:
        return (record.value for record in self._mapping._read_each(self._mapping))

    def __contains__(self, value: object) -> bool:
        return value in iter(self)


class Store(_native.Store, MutableMapping[str, Any]):
    """An open store: see open(). Threads may share it, and a forked child may go on using it.

    Each call on one record is atomic, pop() and setdefault() too. `db[key] += 1` is two calls, and
    can lose an update: use add(), modify() or a transaction. Keys are str or bytes, and come back
    as str. len() and iteration walk the whole store, and are no snapshot. An ordered store is
    iterated in the order of its keys.
    """

    _handle: _native.Handle
    _coding: Coding
    _options: dict[str, Any]
    _ordered: bool | None = None

    path: str
    """The absolute path that was opened."""

    def _finish(self, pending: _native.Pending) -> Any:
        return waiting.finish(pending)

    # Single records

    def modify(
        self, key: Key, change: Callable[[Any], T], *, default: Any = MISSING, ttl: Ttl = None
    ) -> T:
        """Replace the value with change(value), and return that. The record keeps its expiry.

        If another writer comes between, change is called again with the newer value. A missing
        record raises KeyError, or is made from change(default) and expires after ttl.
        """
        while True:
            value, version, expiry = self._change(key, change, default, ttl)
            try:
                self.put(key, value, if_version=version, ttl=expiry)
            except StaleError:
                continue
            return value

    def _change(
        self, key: Key, change: Callable[[Any], T], default: Any, ttl: Ttl
    ) -> tuple[T, int, Ttl]:
        """Return the value, the expected version and the ttl for one try of modify()."""
        record = self.read(key)
        if record is not None:
            return change(record.value), record.version, KEEP_EXPIRY
        if default is MISSING:
            raise KeyError(key)
        # A change in place must not reach the next try.
        return change(copy.deepcopy(default)), 0, ttl

    def setdefault(self, key: Key, default: Any = None, *, ttl: Ttl = None) -> Any:
        """Store default unless the record exists, and return the record's value."""
        while (value := self.get(key, MISSING)) is MISSING:
            try:
                self.put(key, default, if_version=0, ttl=ttl)
            except StaleError:
                continue
            return default
        return value

    def pop(self, key: Key, default: Any = MISSING) -> Any:
        """Delete the record and return its value, which no other pop() gets.

        If there is none, return default or raise KeyError.
        """
        while (record := self.read(key)) is not None:
            try:
                self.delete(key, if_version=record.version)
            except StaleError:
                continue
            return record.value
        if default is MISSING:
            raise KeyError(key)
        return default

    def popitem(self) -> tuple[str, Any]:
        """Delete some record, and return its key and value. Raise KeyError if there is none."""
        gone = object()
        while keys := self._some_key():
            if (value := self.pop(keys[0], gone)) is not gone:
                return keys[0], value
        raise KeyError("the store is empty")

    def wait(self, key: Key, version: int, timeout: float | None = None) -> int:
        """Sleep until the record is no longer at version, and return the version that it has.

        0 stands for no record. Raise LockTimeoutError, a TimeoutError, after timeout seconds.
        """
        return self._wait(key, version, waiting.to_milliseconds(timeout))

    # Many records, one by one

    def get_many(self, keys: Iterable[K]) -> dict[K, Any]:
        """Return the values of those keys that have a record, under the keys as they were given."""
        if isinstance(keys, str | bytes):
            raise TypeError("get_many() takes several keys, not one")
        get = self.get
        return {key: value for key in keys if (value := get(key, MISSING)) is not MISSING}

    def put_many(self, records: Mapping[K, Any] | Iterable[tuple[K, Any]], ttl: Ttl = None) -> None:
        """Put each record in turn. It is no transaction: if one fails, the earlier ones stay."""
        put = self.put
        for key, value in pairs_of(records):
            put(key, value, ttl=ttl)

    def scan(
        self,
        prefix: Key = "",
        *,
        start: Key | None = None,
        stop: Key | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Iterator[Record]:
        """Iterate over the records whose keys begin with prefix, in the order of the keys' bytes.

        start is the least key to include, and stop the least to leave out. Each record is read when
        its turn comes. In an ordered store it costs what it yields, and may meet records that are
        added ahead of it. In any other, it first walks the whole store for the keys.
        """
        return self._cursor(ranges.pack(prefix, start, stop, reverse, limit)).records()

    def _cursor(self, bounds: ranges.Range) -> ranges.Cursor:
        return ranges.Cursor.of_store(self, bounds, self.ordered)

    def _some_key(self) -> list[str]:
        """Return one key, or none. The tree has one at hand, even if the index is nearly empty."""
        if self.ordered:
            return self._keys(ranges.pack(b"", limit=1), False)
        return self._handle.keys(b"", 1)

    def _read_each(self, keys: Iterable[Key]) -> Iterator[Record]:
        return (record for record in map(self.read, keys) if record is not None)

    def __iter__(self) -> Iterator[str]:
        if self.ordered:
            return self._cursor(ranges.pack(b"")).keys()
        return iter(self._handle.keys(b"", 0))

    def __len__(self) -> int:
        return self._handle.count(b"")

    def __bool__(self) -> bool:
        return bool(self._some_key())

    def items(self) -> ItemsView[str, Any]:
        """Return a view of the keys and values."""
        return _Items(self)

    def values(self) -> ValuesView[Any]:
        """Return a view of the values."""
        return _Values(self)

    def delete_prefix(self, prefix: Key) -> int:
        """Delete the records whose keys begin with prefix, one by one, and return how many.

        Locked records come last, and it waits for each as delete() does.
        """
        if self._options["readonly"]:
            raise ReadOnlyError(f"{self.path} was opened read-only")
        deleted, locked = self._handle.delete_unlocked(prefix)
        return deleted + sum(map(self.delete, locked))

    def clear(self) -> None:
        """Delete every record, one by one. Others may go on writing meanwhile."""
        self.delete_prefix(b"")

    # Transactions and locks

    def transaction(self) -> Transaction:
        """Begin a transaction. In `with`, it commits at the end, and an exception aborts it.

        The commit raises ConflictError if a record that it read has changed; transact() retries.
        """
        return self._begin(Transaction)

    def transact(
        self,
        function: Callable[[Transaction], T],
        *,
        attempts: int | None = None,
        timeout: float | None = None,
    ) -> T:
        """Call function(txn), commit, and return its result. Start over after a lost race.

        The function may run many times, so it should do nothing but use the transaction. If it
        raises, the transaction is aborted; the exception comes out only if all that it had read
        belongs to one state. No attempt begins after `attempts` of them or `timeout` seconds: then
        the last ConflictError or DeadlockError comes out.
        """
        return transact(self, function, Retries(attempts, timeout))

    def lock(self, name: Key, *, shared: bool = False, timeout: float | None = None) -> Lock:
        """Return an advisory lock for `with`. Names are apart from keys, and hold up no write.

        The death of its process releases it. Entering raises LockTimeoutError after timeout
        seconds, and DeadlockError instead of waiting for ever. It is not reentrant. It needs a
        little room, so a full store that does not evict raises FullError.
        """
        return Lock(self, name, shared, timeout)

    # The store as a whole

    def stat(self, *, quick: bool = False) -> dict[str, int]:
        """Return sizes and counters. With quick, leave out those that take a walk of the store."""
        figures = self._handle.stat(bool(quick))
        del figures["flags"]
        return figures

    def check(self) -> None:
        """Verify the store's structure, even while it is in use. Raise CorruptError if bad."""
        self._handle.check()

    def backup(self, path: Path) -> None:
        """Write a backup of one instant, while others go on writing. See restore()."""
        self._handle.backup(os.fsencode(path))

    def trim(self) -> None:
        """Give the memory or disk space that no record needs back to the system."""
        self._handle.trim()

    @property
    def id(self) -> int:
        """The store's random id. Versions are comparable only under one id."""
        return self._handle.id()

    @property
    def evict(self) -> Evict:
        """How the store evicts, as its creator chose: False, True or "expiring"."""
        flags = self._handle.stat(True)["flags"]
        return "expiring" if flags & _native.EVICT_EXPIRING else bool(flags & _native.EVICT)

    @property
    def ordered(self) -> bool:
        """Whether the store keeps its keys in order, as its creator chose."""
        if self._ordered is None or self.closed:
            self._ordered = bool(self._handle.stat(True)["flags"] & _native.ORDERED)
        return self._ordered

    @property
    def unlinked(self) -> bool:
        """Whether the file has been removed or replaced since it was opened."""
        return self._handle.is_unlinked()

    @property
    def closed(self) -> bool:
        """Whether close() has been called."""
        return self._handle.is_closed()

    def close(self) -> None:
        """Abort its transactions and release its locks.

        Calls then raise ClosedError, also those that are waiting. A dropped store closes itself.
        """
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        codec = self._options["codec"]
        if isinstance(codec, ModuleType):
            codec = ModuleCodec(codec)
        return _reopen, (self.path, {**self._options, "codec": codec})

    def __copy__(self) -> "Store":
        return _reopen(self.path, self._options)

    def __repr__(self) -> str:
        return f"<vershm.Store {self.path!r}{' (closed)' if self.closed else ''}>"


def _reopen(path: str, options: dict[str, Any]) -> Store:
    # A new, empty store would hide that the two processes no longer share one.
    return open(path, **options, create=False)


def _open_handle(
    path: Path, options: tuple[int, int, int], timeout: float | None
) -> _native.Handle:
    """Wait for a conversion as a write waits for a lock."""
    timeout_ms = waiting.to_milliseconds(timeout)
    began = time.monotonic()
    while True:
        try:
            return _native.open(os.fsencode(path), options, timeout_ms)
        except LockTimeoutError:
            if timeout is not None and time.monotonic() - began >= timeout:
                raise
        time.sleep(_CONVERSION_POLL)


def open(
    path: Path,
    *,
    create: bool = True,
    readonly: bool = False,
    max_size: int | str | None = None,
    mode: int = 0o600,
    lock_timeout: float | None = 3.0,
    codec: CodecChoice = "bytes",
    evict: Evict = False,
    ordered: bool = False,
    private: bool = False,
    trust: bool = False,
) -> Store:
    """Open the store at path, usually in /dev/shm. To delete a store, remove its file.

    create        Make the store if there is none. Otherwise that raises FileNotFoundError.
    readonly      Only read. It needs no right to write the file, and never creates it.
    max_size      A new store's limit: a number of bytes, or text such as "64M".
    mode          A new store's permissions, regardless of the umask.
    lock_timeout  Seconds that a write or a commit waits for somebody's lock. None: no limit.
    codec         "bytes", "text", "json", "pickle", or an object with dumps and loads.
    evict         At max_size, a new store deletes seldom used records (True), or only those that
                  have an expiry ("expiring"). An existing store must be of that kind; False accepts
                  any.
    ordered       A new store keeps its keys in order too, for quick scans, ranges in transactions
                  and queues. An existing store must be ordered; False accepts any.
    private       Raise PermissionError for a file that anyone may write, or that belongs to neither
                  this user nor root.
    trust         Unpickling runs code, so "pickle" implies private unless this is True.
    """
    coding = resolve(codec)
    flags = _native.RDONLY if readonly else _native.CREATE if create else 0
    if private or (coding.unpickles and not trust):
        flags |= _native.PRIVATE
    options = files.pack_options(
        flags, max_size, mode, None if evict is False else evict, ordered or None
    )
    handle = _open_handle(path, options, lock_timeout)
    store = handle.new_store(Store, *coding)
    store._handle = handle
    store._coding = coding
    # Not abspath(), which would drop a ".." that follows a link.
    name = os.fsdecode(path)
    store.path = name if os.path.isabs(name) else os.path.join(os.getcwd(), name)
    store._options = {
        "readonly": readonly,
        "max_size": max_size,
        "mode": mode,
        "lock_timeout": lock_timeout,
        "codec": codec,
        "evict": evict,
        "ordered": ordered,
        "private": private,
        "trust": trust,
    }
    return store
