"""What the adapters share: one open store for each path, and keys of any length."""

from __future__ import annotations

import hashlib
import logging
import os
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any

import vershm
from vershm import MAX_KEY_SIZE
from vershm.files import size_in_bytes

DEFAULT_MAX_SIZE = "64M"
MIN_STORE_SIZE = 2 << 20
MAX_PREFIX_SIZE = 900  # How much of a long key stays in front of its digest.
FOLLOW_INTERVAL_S = 1.0

# The keys are valid, so an invalid put is one of a value past MAX_VALUE_SIZE.
_NO_ROOM = (vershm.FullError, vershm.InvalidError)

logger = logging.getLogger("vershm")


def store_key(key: str) -> str | bytes:
    """Turn any string into a valid key that no other string gets."""
    if key.isascii() and 0 < len(key) <= MAX_KEY_SIZE:
        return key
    data = key.encode("utf-8", "surrogatepass")
    if 0 < len(data) <= MAX_KEY_SIZE:
        return data
    # UTF-8 never contains 0xff, so no short key can imitate this one.
    return data[:MAX_PREFIX_SIZE] + b"\xff" + hashlib.sha256(data).hexdigest().encode()


class SharedStore:
    """The store at a path, opened on first use, and again if its file is removed or replaced.

    A process that kept a removed file would never again see what newer processes write or delete.

    There is no lock here, so a fork cannot leave one held. Threads that race may each open the
    store, and the handle that loses closes when its last call returns.
    """

    def __init__(self, open_store: Callable[[], vershm.Store]) -> None:
        self._open = open_store
        self._store: vershm.Store | None = None
        self._check_at = 0.0

    def current(self) -> vershm.Store:
        """Return the store, which the path led to at most FOLLOW_INTERVAL_S ago."""
        store = self._store
        if store is None or monotonic() >= self._check_at:
            return self._follow(store)
        return store

    def _follow(self, store: vershm.Store | None) -> vershm.Store:
        now = monotonic()
        if store is None or store.closed or store.unlinked:
            self._store = None  # If the open fails, every call fails until it succeeds.
            store = self._store = self._open()
        self._check_at = now + FOLLOW_INTERVAL_S
        return store


# By path, and by what the store was checked for: a caller that wants a private file must not get
# one that another has opened on trust.
_caches: dict[tuple[Path, bool], SharedStore] = {}
_counts: dict[tuple[Path, bool], SharedStore] = {}


def _check_options(max_size: object, mode: object, **switches: object) -> None:
    if not isinstance(max_size, (int, str)) or size_in_bytes(max_size) < MIN_STORE_SIZE:
        raise ValueError(f"max_size must be at least '2M', in bytes or as text, not {max_size!r}")
    if not isinstance(mode, int) or not 0 <= mode <= 0o777:
        raise ValueError(f"mode must be permissions such as 0o660, not {mode!r}")
    for name, value in switches.items():
        if not isinstance(value, bool):  # "False", from the environment, would count as true.
            raise ValueError(f"{name} must be True or False, not {value!r}")


def shared_cache(
    path: str | os.PathLike[str], *, max_size: int | str, mode: int, trust: bool
) -> SharedStore:
    """Return this process's one store for a path, which pickles and evicts. It is not open yet."""
    _check_options(max_size, mode, trust=trust)
    file = Path(path).absolute()

    def open_store() -> vershm.Store:
        return vershm.open(
            file, max_size=max_size, mode=mode, codec="pickle", evict=True, trust=trust
        )

    return _caches.setdefault((file, trust), SharedStore(open_store))


def shared_counts(path: str, *, max_size: int | str, mode: int, private: bool) -> SharedStore:
    """Like shared_cache(), for a store of bytes that never evicts."""
    _check_options(max_size, mode, private=private)
    file = Path(path).absolute()

    def open_store() -> vershm.Store:
        store = vershm.open(file, max_size=max_size, mode=mode, private=private)
        if store.evict:
            store.close()
            raise vershm.IncompatibleError(f"{file} evicts records, so it could lose counts")
        return store

    return _counts.setdefault((file, private), SharedStore(open_store))


def cache_set(store: vershm.Store, key: str | bytes, value: Any, ttl: float | None) -> bool:
    """Store a value. If there is no room for it, delete the older value and return False."""
    try:
        store.put(key, value, ttl=ttl)
    except _NO_ROOM as error:
        give_up(store, key, error)
        return False
    return True


def cache_add(store: vershm.Store, key: str | bytes, value: Any, ttl: float | None) -> bool:
    """Store a value if the key is absent and there is room, and return whether it did."""
    try:
        store.put(key, value, if_version=0, ttl=ttl)
    except vershm.StaleError:
        return False
    except _NO_ROOM as error:
        logger.warning("not caching %r: %s", key, error)
        return False
    return True


def give_up(store: vershm.Store, key: str | bytes, error: Exception) -> None:
    """Delete a key that could not be brought up to date."""
    store.delete(key)
    logger.warning("not caching %r: %s", key, error)
