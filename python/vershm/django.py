"""A cache backend for Django that all the workers on a host share.

::

    CACHES = {"default": {"BACKEND": "vershm.django.Cache", "LOCATION": "/dev/shm/site-cache"}}
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from asgiref.sync import sync_to_async
from django.core.cache.backends.base import (  # type: ignore[import]
    DEFAULT_TIMEOUT,
    MEMCACHE_MAX_KEY_LENGTH,
    BaseCache,
)
from django.core.exceptions import ImproperlyConfigured  # type: ignore[import]

import vershm
from vershm._adapters import (
    DEFAULT_MAX_SIZE,
    cache_add,
    cache_set,
    give_up,
    shared_cache,
    store_key,
)

__all__ = ["Cache"]

_OPTIONS = {"MAX_SIZE", "MODE", "TRUST"}
_IGNORED_OPTIONS = {"MAX_ENTRIES", "CULL_FREQUENCY"}

_T = TypeVar("_T")


async def _in_thread(method: Callable[..., _T], *arguments: Any) -> _T:
    result: _T = await sync_to_async(method, thread_sensitive=True)(*arguments)
    return result


class Cache(BaseCache):  # type: ignore[misc]
    """Django's cache API on an evicting store, whose absolute path is ``LOCATION``.

    ``OPTIONS`` may have ``MAX_SIZE`` (bytes, or text such as the default ``"64M"``) and ``MODE``
    (0o600), which apply when the store is created. Values are pickled, so a file that another user
    owns or that anyone may write is refused unless ``TRUST`` is True.

    The store is opened on first use, because every management command constructs the backends,
    whichever user runs it. It then stays open for the process, and ``close()`` does nothing.
    """

    def __init__(self, location: str | os.PathLike[str], params: dict[str, Any]) -> None:
        super().__init__(params)
        if not isinstance(location, (str, os.PathLike)) or not os.path.isabs(location):
            raise ImproperlyConfigured(
                "vershm.django.Cache needs the absolute path of a file as its LOCATION, such as "
                f"'/dev/shm/site-cache', not {location!r}"
            )
        options = params.get("OPTIONS", {})
        if unknown := options.keys() - _OPTIONS - _IGNORED_OPTIONS:
            raise ImproperlyConfigured(
                f"vershm.django.Cache has no option {', '.join(sorted(map(repr, unknown)))}: "
                f"its OPTIONS are {', '.join(sorted(_OPTIONS))}"
            )
        try:
            self._store = shared_cache(
                location,
                max_size=options.get("MAX_SIZE", DEFAULT_MAX_SIZE),
                mode=options.get("MODE", 0o600),
                trust=options.get("TRUST", False),
            ).current
        except ValueError as error:
            raise ImproperlyConfigured(f"OPTIONS of vershm.django.Cache: {error}") from error

    @property
    def store(self) -> vershm.Store:
        """The store behind the cache, for calls such as ``stat()``. Do not close it."""
        return self._store()

    def get_backend_timeout(self, timeout: Any = DEFAULT_TIMEOUT) -> float | None:
        """Return the seconds that a value has to live, or None for no limit."""
        seconds: float | None = self.default_timeout if timeout is DEFAULT_TIMEOUT else timeout
        return seconds

    def validate_key(self, key: str) -> None:
        """Warn about a key that memcached would refuse, as all backends do. Any key works here."""
        # Django's own check takes longer than a get, so it sees only the keys that might fail it.
        if len(key) > MEMCACHE_MAX_KEY_LENGTH or " " in key or not key.isprintable():
            super().validate_key(key)

    def make_and_validate_key(self, key: Any, version: int | None = None) -> str:
        """Return the key with its prefix and version. Django has this method from 4.0 on."""
        full_key: str = self.make_key(key, version)
        self.validate_key(full_key)
        return full_key

    def get(self, key: Any, default: Any = None, version: int | None = None) -> Any:
        """Return the value, or ``default`` if it is missing."""
        return self._store().get(store_key(self.make_and_validate_key(key, version)), default)

    def set(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> None:
        """Store a value. If it is too large for the cache, the key is deleted instead."""
        name = store_key(self.make_and_validate_key(key, version))
        cache_set(self._store(), name, value, self.get_backend_timeout(timeout))

    def add(
        self, key: Any, value: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> bool:
        """Store a value if the key is missing. Of several callers, exactly one gets True."""
        name = store_key(self.make_and_validate_key(key, version))
        return cache_add(self._store(), name, value, self.get_backend_timeout(timeout))

    def touch(self, key: Any, timeout: Any = DEFAULT_TIMEOUT, version: int | None = None) -> bool:
        """Give a key a new timeout, and return whether it is in the cache."""
        store, name = self._store(), store_key(self.make_and_validate_key(key, version))
        try:
            return store.touch(name, self.get_backend_timeout(timeout))
        except vershm.FullError as error:
            give_up(store, name, error)
            return False

    def delete(self, key: Any, version: int | None = None) -> bool:
        """Delete a key, and return whether it existed."""
        return self._store().delete(store_key(self.make_and_validate_key(key, version)))

    def has_key(self, key: Any, version: int | None = None) -> bool:
        """Return whether the key exists, without unpickling its value."""
        return store_key(self.make_and_validate_key(key, version)) in self._store()

    def incr(self, key: Any, delta: Any = 1, version: int | None = None) -> Any:
        """Add to a value atomically and keep its expiry. A missing key is a ValueError."""
        store, name = self._store(), store_key(self.make_and_validate_key(key, version))
        # Store.add() would create a missing key, and Store.modify() is slower than this loop.
        while (record := store.read(name)) is not None:
            value = record.value + delta
            try:
                store.put(name, value, if_version=record.version, ttl=vershm.KEEP_EXPIRY)
            except vershm.StaleError:
                continue
            return value
        raise ValueError(f"Key '{key}' not found")

    def incr_version(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        """Move a value and its expiry to another version atomically, and return that version."""
        old_version: int = self.version if version is None else version
        old = store_key(self.make_and_validate_key(key, old_version))
        new = store_key(self.make_and_validate_key(key, old_version + delta))

        def move(txn: vershm.Transaction) -> None:
            record = txn.read(old)
            if record is None:
                raise ValueError(f"Key '{key}' not found")
            txn.delete(old)
            ttl = None if record.expires_at is None else record.expires_at - time.time()
            txn.put(new, record.value, ttl=ttl)

        self._store().transact(move)
        return old_version + delta

    def get_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        """Return the values of those keys that exist."""
        names = {store_key(self.make_and_validate_key(key, version)): key for key in keys}
        return {names[name]: value for name, value in self._store().get_many(names).items()}

    def set_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """Store each value, and return the keys of those that were too large."""
        store, ttl = self._store(), self.get_backend_timeout(timeout)
        return [
            key
            for key, value in data.items()
            if not cache_set(store, store_key(self.make_and_validate_key(key, version)), value, ttl)
        ]

    def clear(self) -> None:
        """Delete every key in the store, whatever its prefix. Others may write meanwhile."""
        self._store().clear()

    # From 4.0 on, Django supplies the other async methods by running the plain ones in a thread,
    # where a key function or a pickled queryset may use the database. It builds these four from
    # single gets and sets, which would lose increments, expiries and the list of failed keys.

    async def aincr(self, key: Any, delta: Any = 1, version: int | None = None) -> Any:
        """See :meth:`incr`."""
        return await _in_thread(self.incr, key, delta, version)

    async def aincr_version(self, key: Any, delta: int = 1, version: int | None = None) -> int:
        """See :meth:`incr_version`."""
        return await _in_thread(self.incr_version, key, delta, version)

    async def aget_many(self, keys: Iterable[Any], version: int | None = None) -> dict[Any, Any]:
        """See :meth:`get_many`."""
        return await _in_thread(self.get_many, keys, version)

    async def aset_many(
        self, data: Mapping[Any, Any], timeout: Any = DEFAULT_TIMEOUT, version: int | None = None
    ) -> list[Any]:
        """See :meth:`set_many`."""
        return await _in_thread(self.set_many, data, timeout, version)
