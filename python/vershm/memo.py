"""Caching a function's results, so that one process computes each and the others wait for it."""

import functools
import hashlib
import inspect
import io
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

from . import aio
from .constants import MISSING, Key
from .store import Store

F = TypeVar("F", bound=Callable[..., Any])

_PLAIN = (type(None), bool, int, float, complex, str, bytes)


def _spell(value: Any) -> str:
    """Spell an argument so that no two that differ come out alike.

    Equal ones should come out alike in every process, which a set's pickle does not.
    """
    kind = type(value)
    if kind in _PLAIN:
        return hex(value) if kind is int else repr(value)
    if kind in (tuple, list, dict):
        parts = list(map(_spell, value.items() if kind is dict else value))
    elif kind in (set, frozenset):
        parts = sorted(map(_spell, value))
    else:
        parts = [_pickled(value).hex()]
    return f"{kind.__name__}({','.join(parts)})"


def _pickled(value: Any) -> bytes:
    output = io.BytesIO()
    pickler = pickle.Pickler(output, 5)
    pickler.fast = True  # Or the bytes would show which equal strings are one object.
    try:
        pickler.dump(value)
    except Exception as error:
        raise TypeError(
            f"memoize cannot make a key from a {type(value).__name__}; give it key="
        ) from error
    return output.getvalue()


def _full_name(named: Any) -> str:
    # multiprocessing gives the main module another name in a spawned worker.
    module = "__main__" if named.__module__ == "__mp_main__" else named.__module__
    return f"{module}.{named.__qualname__}"


def _key_maker(function: Callable[..., Any]) -> Callable[..., Key]:
    if not hasattr(function, "__qualname__"):
        raise TypeError(f"memoize cannot name {function!r}; give it key=")
    name = _full_name(function)
    if function.__name__ == "<lambda>":
        code = function.__code__
        column = max(end or 0 for *_, end in code.co_positions())
        name += f":{code.co_firstlineno}:{column}"
    signature = inspect.signature(function)
    # A bound method's object is not among its arguments.
    bound_to = (function.__self__,) if inspect.ismethod(function) else ()

    def make_key(*args: Any, **kwargs: Any) -> str:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        spelling = _spell((*bound_to, call.arguments)).encode()
        return f"memoize/{name}/{hashlib.blake2b(spelling, digest_size=16).hexdigest()}"

    return make_key


def memoize(
    db: Store | aio.Store,
    ttl: float | None = None,
    *,
    key: Callable[..., Key] | None = None,
    timeout: float | None = None,
) -> Callable[[F], F]:
    """Decorate a function, plain or async, so that its results are kept in db for ttl seconds.

    One caller on the host computes a missing result. The others wait for up to timeout seconds, and
    one of them takes over if it raises or dies. Results pass through the store's codec, so every
    caller gets the same type.

    The record's key is "memoize/MODULE.FUNCTION/" and a hash of the arguments, or else the result
    of key(*args, **kwargs). To forget results, delete their records.
    """
    if not isinstance(db, Store | aio.Store):
        raise TypeError("memoize needs a store: write @vershm.memoize(db)")
    store = db.sync if isinstance(db, aio.Store) else db

    def decorate(function: F) -> F:
        make_key = key or _key_maker(function)
        tasks = aio.Store(store)

        def call(*args: Any, **kwargs: Any) -> Any:
            name = make_key(*args, **kwargs)
            if (value := store.get(name, MISSING)) is not MISSING:
                return value
            with store.lock(name, timeout=timeout):
                if (value := store.get(name, MISSING)) is not MISSING:
                    return value
                store.put(name, value := function(*args, **kwargs), ttl=ttl)
            return store._recode(value)

        async def call_async(*args: Any, **kwargs: Any) -> Any:
            name = make_key(*args, **kwargs)
            if (value := store.get(name, MISSING)) is not MISSING:
                return value
            async with tasks.lock(name, timeout=timeout):
                if (value := store.get(name, MISSING)) is not MISSING:
                    return value
                await tasks.put(name, value := await function(*args, **kwargs), ttl=ttl)
            return store._recode(value)

        is_async = inspect.iscoroutinefunction(function)
        return cast(F, functools.wraps(function)(call_async if is_async else call))

    return decorate
