"""A storage for limits, and so for Flask-Limiter, that all the workers on a host share.

Importing this module registers ``vershm:///absolute/path``, and ``async+vershm:///absolute/path``
for ``limits.aio``.

Each limit is one record, and a hit is one atomic write to it. So no process waits for another, and
a killed one has either counted its hit or not. Every record expires when it no longer matters, and
the store never evicts. The records are:

- fixed window: the count in decimal. It expires with the window.
- moving window: 64-bit integers. A running total of costs, then for each hit its time and the
  total after it.
- sliding window counter: three 64-bit integers. When the current window began, the count of the
  window before, and the current count.

Times are microseconds on the wall clock.
"""

from __future__ import annotations

import struct
from bisect import bisect_right
from time import time_ns
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

import limits.aio.storage
import limits.storage
from limits.errors import ConfigurationError

import vershm
from vershm._adapters import DEFAULT_MAX_SIZE, shared_counts, store_key

__all__ = ["AsyncStorage", "Storage"]

if TYPE_CHECKING:
    _SlidingSupport = object
    _AsyncSlidingSupport = object
else:  # limits has these from 4.1 on.
    _SlidingSupport = getattr(limits.storage, "SlidingWindowCounterSupport", object)
    _AsyncSlidingSupport = getattr(limits.aio.storage, "SlidingWindowCounterSupport", object)

# The strategies use the same keys, and an application may change its strategy.
_PREFIX = "limits/"
_FIXED = _PREFIX + "fixed/"
_MOVING = _PREFIX + "moving/"
_SLIDING = _PREFIX + "sliding/"

_US_PER_S = 1_000_000
_DEADLINE_ROUNDING_S = 0.002  # The store's deadlines are whole milliseconds.
_HIT = struct.Struct("qq")
_NO_HITS = struct.pack("q", 0)
_WINDOWS = struct.Struct("qqq")
_ERRORS = (vershm.Error, OSError)


def _now_us() -> int:
    return time_ns() // 1000


def _ttl_until(deadline_us: int, now_us: int) -> float:
    return (deadline_us - now_us) / _US_PER_S + _DEADLINE_ROUNDING_S


def _path_of(uri: str | None) -> str:
    parts = urlsplit(uri or "")
    if parts.netloc or parts.query or parts.fragment or not parts.path.startswith("/"):
        raise ConfigurationError(
            f"expected three slashes and a path, such as vershm:///dev/shm/limits, not {uri!r}"
        )
    return unquote(parts.path)


def _hits_after(log: bytes, time_us: int) -> memoryview:
    """Return a moving window's record without the hits up to a time."""
    numbers = memoryview(log).cast("q")
    start = 2 * bisect_right(numbers[1::2], time_us)
    return numbers[start:]


def _windows_at(state: bytes | None, now_us: int, length_us: int) -> tuple[int, int, int]:
    """Return a sliding window counter's three numbers, brought forward to now."""
    if state is not None:
        start_us, previous, current = _WINDOWS.unpack(state)
        if now_us < start_us + length_us:
            return start_us, previous, current
        if now_us < start_us + 2 * length_us:
            return start_us + length_us, current, 0
    return now_us, 0, 0


def _replace(
    store: vershm.Store, key: str | bytes, old: vershm.Record | None, value: bytes, ttl: float
) -> bool:
    """Write a value unless someone else has written since ``old`` was read."""
    try:
        store.put(key, value, if_version=0 if old is None else old.version, ttl=ttl)
    except vershm.StaleError:
        return False
    return True


class Storage(limits.storage.Storage, limits.storage.MovingWindowSupport, _SlidingSupport):
    """The storage for ``vershm:///absolute/path``. It supports every strategy.

    ``max_size`` (bytes, or text such as ``"64M"``) and ``mode`` apply when the store is created.
    ``private`` refuses a file that another user owns or that anyone may write. If unexpired limits
    fill the store, a hit raises :class:`vershm.FullError`, so that none is granted uncounted.
    """

    STORAGE_SCHEME = ["vershm"]

    def __init__(
        self,
        uri: str | None = None,
        wrap_exceptions: bool = False,
        *,
        max_size: int | str = DEFAULT_MAX_SIZE,
        mode: int = 0o600,
        private: bool = False,
        **unknown: Any,
    ) -> None:
        super().__init__(uri, wrap_exceptions=wrap_exceptions)
        if unknown:
            raise ConfigurationError(
                f"the vershm storage has no option {', '.join(sorted(map(repr, unknown)))}: "
                "its options are max_size, mode, private and wrap_exceptions"
            )
        path = _path_of(uri)
        try:
            self._store = shared_counts(path, max_size=max_size, mode=mode, private=private).current
            self._store()
        except (ValueError, *_ERRORS) as error:
            raise ConfigurationError(f"cannot use {uri}: {error}") from error

    @property
    def base_exceptions(self) -> tuple[type[Exception], ...]:
        """The errors that ``wrap_exceptions`` turns into ``limits.errors.StorageError``."""
        return _ERRORS

    @property
    def store(self) -> vershm.Store:
        """The store that has the counts, for calls such as ``stat()``. Do not close it."""
        return self._store()

    def incr(self, key: str, expiry: int, elastic_expiry: int = False, amount: int = 1) -> int:
        """Add to a fixed window's count, and return it. ``elastic_expiry`` restarts the window.

        limits 5 has no ``elastic_expiry``, so a number in third place is taken as the amount.
        """
        if not isinstance(elastic_expiry, bool):
            elastic_expiry, amount = False, elastic_expiry
        store, name = self._store(), store_key(_FIXED + key)
        if not elastic_expiry:
            return store.add(name, amount, ttl=expiry)
        while True:
            record = store.read(name)
            count = amount + (0 if record is None else int(record.value))
            if _replace(store, name, record, b"%d" % count, expiry):
                return count

    def get(self, key: str) -> int:
        """Return a fixed window's count."""
        return int(self._store().get(store_key(_FIXED + key), 0))

    def get_expiry(self, key: str) -> float:  # type: ignore[override]
        """Return the Unix time at which a fixed window ends, or the present if there is none."""
        record = self._store().read(store_key(_FIXED + key))
        if record is None or record.expires_at is None:
            return _now_us() / _US_PER_S
        return record.expires_at

    def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        """Count a hit if the last ``expiry`` seconds leave room for it, and return whether."""
        store, name = self._store(), store_key(_MOVING + key)
        length_us = int(expiry * _US_PER_S)
        while True:
            record = store.read(name)
            now_us = _now_us()
            hits = _hits_after(_NO_HITS if record is None else record.value, now_us - length_us)
            if hits[-1] - hits[0] + amount > limit:
                return False
            if amount <= 0:
                return True
            # The times stay in order even if the clock is set back.
            time_us = max(now_us, hits[-2]) if len(hits) > 1 else now_us
            log = b"".join((hits, _HIT.pack(time_us, hits[-1] + amount)))
            if _replace(store, name, record, log, _ttl_until(time_us + length_us, now_us)):
                return True

    def get_moving_window(  # type: ignore[override]
        self, key: str, limit: int, expiry: int
    ) -> tuple[float, int]:
        """Return the Unix time of the oldest hit in the last ``expiry`` seconds, and the count."""
        log = self._store().get(store_key(_MOVING + key), _NO_HITS)
        now_us = _now_us()
        hits = _hits_after(log, now_us - int(expiry * _US_PER_S))
        return (hits[1] if len(hits) > 1 else now_us) / _US_PER_S, hits[-1] - hits[0]

    def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        """Count a hit if the weighted count of two windows leaves room, and return whether."""
        store, name = self._store(), store_key(_SLIDING + key)
        length_us = int(expiry * _US_PER_S)
        while True:
            record = store.read(name)
            now_us = _now_us()
            state = None if record is None else record.value
            start_us, previous, current = _windows_at(state, now_us, length_us)
            left_us = min(start_us + length_us - now_us, length_us)
            if previous * left_us // length_us + current + amount > limit:
                return False
            if amount <= 0:
                return True
            state = _WINDOWS.pack(start_us, previous, current + amount)
            if _replace(store, name, record, state, _ttl_until(start_us + 2 * length_us, now_us)):
                return True

    def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        """Return the previous and the current count, each with the seconds that it still counts."""
        state = self._store().get(store_key(_SLIDING + key))
        now_us, length_us = _now_us(), int(expiry * _US_PER_S)
        start_us, previous, current = _windows_at(state, now_us, length_us)
        left = min(start_us + length_us - now_us, length_us) / _US_PER_S
        return previous, left if previous else 0.0, current, left + expiry if current else 0.0

    def clear_sliding_window(self, key: str, expiry: int) -> None:
        """Forget a sliding window counter."""
        self._store().delete(store_key(_SLIDING + key))

    def clear(self, key: str) -> None:
        """Forget a limit's hits, under every strategy."""
        for strategy in (_FIXED, _MOVING, _SLIDING):
            self._store().delete(store_key(strategy + key))

    def reset(self) -> int:
        """Forget all limits, and return how many there were. The store's other records stay."""
        return self._store().delete_prefix(_PREFIX)

    def check(self) -> bool:
        """Return whether the store can be read."""
        try:
            self._store().get(_PREFIX)
        except _ERRORS:
            return False
        return True


class AsyncStorage(
    limits.aio.storage.Storage, limits.aio.storage.MovingWindowSupport, _AsyncSlidingSupport
):
    """:class:`Storage` for ``limits.aio``, as ``async+vershm:///absolute/path``.

    The calls run on the event loop, since they wait for nobody.
    """

    STORAGE_SCHEME = ["async+vershm"]

    def __init__(self, uri: str | None = None, wrap_exceptions: bool = False, **options: Any):
        super().__init__(uri, wrap_exceptions=wrap_exceptions)
        self._storage = Storage(uri, **options)

    @property
    def base_exceptions(self) -> tuple[type[Exception], ...]:
        """See :attr:`Storage.base_exceptions`."""
        return _ERRORS

    async def incr(
        self, key: str, expiry: int, elastic_expiry: int = False, amount: int = 1
    ) -> int:
        """See :meth:`Storage.incr`."""
        return self._storage.incr(key, expiry, elastic_expiry, amount)

    async def get(self, key: str) -> int:
        """See :meth:`Storage.get`."""
        return self._storage.get(key)

    async def get_expiry(self, key: str) -> float:  # type: ignore[override]
        """See :meth:`Storage.get_expiry`."""
        return self._storage.get_expiry(key)

    async def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        """See :meth:`Storage.acquire_entry`."""
        return self._storage.acquire_entry(key, limit, expiry, amount)

    async def get_moving_window(  # type: ignore[override]
        self, key: str, limit: int, expiry: int
    ) -> tuple[float, int]:
        """See :meth:`Storage.get_moving_window`."""
        return self._storage.get_moving_window(key, limit, expiry)

    async def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        """See :meth:`Storage.acquire_sliding_window_entry`."""
        return self._storage.acquire_sliding_window_entry(key, limit, expiry, amount)

    async def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        """See :meth:`Storage.get_sliding_window`."""
        return self._storage.get_sliding_window(key, expiry)

    async def clear_sliding_window(self, key: str, expiry: int) -> None:
        """See :meth:`Storage.clear_sliding_window`."""
        self._storage.clear_sliding_window(key, expiry)

    async def clear(self, key: str) -> None:
        """See :meth:`Storage.clear`."""
        self._storage.clear(key)

    async def reset(self) -> int:
        """See :meth:`Storage.reset`."""
        return self._storage.reset()

    async def check(self) -> bool:
        """See :meth:`Storage.check`."""
        return self._storage.check()
