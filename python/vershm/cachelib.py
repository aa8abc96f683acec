"""A cachelib cache, and so a Flask-Caching backend, that all the workers on a host share.

::

    cache = vershm.cachelib.Cache("/dev/shm/app-cache")

    app.config["CACHE_TYPE"] = "vershm.cachelib.Cache"
    app.config["CACHE_OPTIONS"] = {"path": "/dev/shm/app-cache"}
"""

from __future__ import annotations

import os
import pickle
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import vershm
from vershm._adapters import (
    DEFAULT_MAX_SIZE,
    MAX_PREFIX_SIZE,
    cache_add,
    cache_set,
    logger,
    shared_cache,
    store_key,
)

if TYPE_CHECKING:
    from cachelib import BaseCache
else:
    try:
        # Flask-Caching calls factory() only on the subclasses of its own subclass.
        from flask_caching.backends.base import BaseCache
    except ImportError:
        from cachelib import BaseCache

__all__ = ["Cache"]

# What unpickling raises for a damaged value, or for a class that has since been renamed.
_UNREADABLE = (pickle.UnpicklingError, AttributeError, EOFError, ImportError)


class Cache(BaseCache):
    """cachelib's API on the evicting store at ``path``.

    A timeout is seconds or a timedelta, and 0 means that the value never expires. ``key_prefix``
    goes before every key, and limits what :meth:`clear` deletes. ``max_size`` (bytes, or text such
    as ``"64M"``) and ``mode`` apply when the store is created. Values are pickled, so a file that
    another user owns or that anyone may write is refused unless ``trust`` is True.

    Flask-Caching passes ``ignore_delete_many_errors``. It has no effect, because a missing key is
    no error here and a full store can still delete.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        default_timeout: float | timedelta = 300,
        *,
        key_prefix: str = "",
        max_size: int | str = DEFAULT_MAX_SIZE,
        mode: int = 0o600,
        trust: bool = False,
        ignore_delete_many_errors: bool = True,
    ) -> None:
        super().__init__(default_timeout)  # type: ignore[arg-type]
        if len(key_prefix.encode()) > MAX_PREFIX_SIZE:
            raise ValueError(f"key_prefix may have at most {MAX_PREFIX_SIZE} bytes")
        self.key_prefix = key_prefix
        self._store = shared_cache(path, max_size=max_size, mode=mode, trust=trust).current
        self._store()  # Fail now: Flask-Caching would only log the errors of later calls.

    @classmethod
    def factory(cls, *args: Any, **kwargs: Any) -> Cache:
        """Make the cache for Flask-Caching, from ``CACHE_ARGS`` and ``CACHE_OPTIONS``.

        Up to 2.3 it passes ``(app, config, args, kwargs)``. Later releases pass the constructor's
        own arguments to any backend that has "cachelib" in its name.
        """
        if len(args) == 4:
            _app, _config, args, kwargs = args
        if not args and "path" not in kwargs:
            raise ValueError(
                "vershm.cachelib.Cache needs the path of its store: "
                'set CACHE_OPTIONS = {"path": "/dev/shm/app-cache"}'
            )
        return cls(*args, **kwargs)

    @property
    def store(self) -> vershm.Store:
        """The store behind the cache, for calls such as ``stat()``. Do not close it."""
        return self._store()

    def _key(self, key: str) -> str | bytes:
        return store_key(f"{self.key_prefix}{key}")

    def _ttl(self, timeout: float | timedelta | None) -> float | None:
        if timeout is None:
            timeout = self.default_timeout
        return (timeout.total_seconds() if isinstance(timeout, timedelta) else timeout) or None

    def get(self, key: str) -> Any:
        """Return the value, or None if it is missing or can no longer be unpickled."""
        try:
            return self._store().get(self._key(key))
        except _UNREADABLE as error:
            logger.warning("cannot unpickle %r: %s", key, error)
            return None

    def set(self, key: str, value: Any, timeout: float | timedelta | None = None) -> bool:
        """Store a value. If it is too large for the cache, delete the key and return False."""
        return cache_set(self._store(), self._key(key), value, self._ttl(timeout))

    def add(self, key: str, value: Any, timeout: float | timedelta | None = None) -> bool:
        """Store a value if the key is missing. Of several callers, exactly one gets True."""
        return cache_add(self._store(), self._key(key), value, self._ttl(timeout))

    def delete(self, key: str) -> bool:
        """Delete a key, and return whether it existed."""
        return self._store().delete(self._key(key))

    def delete_many(self, *keys: str) -> list[Any]:
        """Delete the keys and return them all: as with Redis, a missing key counts as deleted."""
        for key in keys:
            self.delete(key)
        return list(keys)

    def has(self, key: str) -> bool:
        """Return whether the key exists, without unpickling its value."""
        return self._key(key) in self._store()

    def clear(self) -> bool:
        """Delete every key that has this cache's prefix. Others may write meanwhile."""
        self._store().delete_prefix(self.key_prefix)
        return True

    def inc(self, key: str, delta: int = 1) -> int | None:
        """Add to a value atomically and keep its expiry. Return the sum, or None without room.

        A missing key counts as 0, and gets the default timeout.
        """
        try:
            total: int = self._store().modify(
                self._key(key), lambda value: (value or 0) + delta, default=0, ttl=self._ttl(None)
            )
        except vershm.FullError as error:
            logger.warning("not counting %r: %s", key, error)
            return None
        return total

    def dec(self, key: str, delta: int = 1) -> int | None:
        """Subtract from a value, as :meth:`inc` adds."""
        return self.inc(key, -delta)
