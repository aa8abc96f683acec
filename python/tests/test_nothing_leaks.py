"""Repeating a call, whether it succeeds or fails, uses up nothing."""

import asyncio
import contextlib
import copy
import ctypes
import gc
import os
import sys
import types

import pytest
from support import SANITIZED, Thread, block

import vershm
from vershm import _native

ROUNDS = 40
LIBC = ctypes.CDLL(None)
MORTAL_CONSTANTS = [None, True, False] if sys.version_info < (3, 12) else []


class MallocInfo(ctypes.Structure):
    _fields_ = [("figures", ctypes.c_size_t * 10)]


def malloced_bytes():
    if SANITIZED:
        count = LIBC["__sanitizer_get_current_allocated_bytes"]
        count.restype = ctypes.c_size_t
        return count()
    if not hasattr(LIBC, "mallinfo2"):
        return 0
    LIBC.mallinfo2.restype = MallocInfo
    figures = LIBC.mallinfo2().figures
    return figures[4] + figures[7]  # In mappings, and in the heap.


@pytest.fixture(autouse=True)
def quick_collections():
    gc.freeze()
    yield
    gc.unfreeze()


def usage(db, watched):
    """Each figure grows by at least one with each leak."""
    gc.collect()
    sys._clear_type_cache()  # It keeps the names that it has looked up.
    with open("/proc/self/maps", errors="replace") as maps:
        mappings = maps.read().count(os.path.dirname(db.path))
    return {
        "objects": sys.getallocatedblocks(),
        "malloc": malloced_bytes() // 16,
        "descriptors": len(os.listdir("/proc/self/fd")),
        "mappings": mappings,
        "slots": db.stat(quick=True)["clients"],
        **{f"references to {n}: {it!r:.30}": sys.getrefcount(it) for n, it in enumerate(watched)},
    }


def growth(db, call, watched):
    # Twice, so that both readings include the memory of one earlier reading.
    for _ in range(2):
        before = usage(db, watched)
    for _ in range(ROUNDS):
        call()
    return {name: now - before[name] for name, now in usage(db, watched).items()}


def assert_no_leak(db, call, watched=()):
    """Caches fill in the first few tries. A leak shows in all of them."""
    watched = [*watched, *MORTAL_CONSTANTS, db, db._handle, vershm.KEEP_EXPIRY, vershm.Record]
    watched += [vershm.Store, vershm.Transaction, _native.Handle, _native.Pending]
    call()
    for _ in range(8):
        grown = growth(db, call, watched)
        if not (leaks := {name: by for name, by in grown.items() if by >= ROUNDS * 3 // 4}):
            return
    pytest.fail(f"{ROUNDS} calls leak {leaks}")


def test_a_leak_would_be_noticed(db):
    kept = []
    with pytest.raises(pytest.fail.Exception, match="references"):
        assert_no_leak(db, lambda: kept.append(db))


def refuse(value):
    raise ZeroDivisionError


def waiting_once(coroutine):
    """Begin a call that has to wait, and cancel it."""

    async def cancel():
        task = asyncio.ensure_future(coroutine)
        await asyncio.sleep(0)
        assert task.cancel()
        await asyncio.wait([task])

    return cancel()


# Each line is one path. One that begins with the name of an exception raises it.
PATHS = {
    "reads": """
        db.get(key), db.get(absent, value), db[key], db.read(key), db.read(absent), key in db
        db.read(odd), db.read(raw), db.ttl(key), db.get_many([key, absent]), db.wait(key, 0)
        db.get(medium), db.read(large), db.id, db.unlinked, db.closed
        KeyError: db[absent]
        KeyError: db.ttl(absent)
        InvalidError: db.read(too_long)
        InvalidError: too_long in db
        TypeError: db.get(value)
        UnicodeEncodeError: db.get(unencodable)
        ZeroDivisionError: broken.read(key)
    """,
    "writes": """
        db.put(odd, value, ttl=seconds), db.put(raw, text, ttl=vershm.KEEP_EXPIRY)
        db.add(key, number, min=-number, ttl=seconds), db.touch(key, seconds), db.touch(absent, 1)
        db.setdefault(absent, value), db.pop(absent), db.delete(absent), db.modify(key, abs)
        plain.put(medium, plain[medium]), plain.put(large, plain[large]), plain.put(raw, buffer)
        pickling.put(absent, number), pickling.put(absent, value), pickling.pop(absent)
        KeyError: db.__delitem__(absent)
        StaleError: db.put(odd, value, if_version=number)
        StaleError: db.delete(odd, if_version=number)
        StaleError: db.touch(odd, seconds, if_version=number)
        OutOfRangeError: db.add(key, number, max=0)
        NotIntegerError: db.add(odd)
        ReadOnlyError: reader.put(odd, text)
        ZeroDivisionError: broken.put(odd, value)
        TypeError: plain.put(odd, value)
        TypeError: db.put(odd, value, ttl=text)
        TypeError: db.put(odd, value, nonsense=text)
        TypeError: db.add(odd, max=text)
        TypeError: db.touch(odd, seconds, if_version=text)
        ValueError: db.delete(odd, if_version=-number)
        TypeError: db.wait(odd, text)
    """,
    "transactions": """
        db.transact(lambda txn: (txn.put(odd, value), txn.read(odd), txn.add(key), txn[medium]))
        db.transact(lambda txn: (txn.lock(odd, raw), txn.lock_any(absent, key), txn.lock_name(odd)))
        db.transaction().put(odd, value), db.lock(odd).__enter__().__exit__(), memoized(odd)
        ZeroDivisionError: db.transact(refuse)
        ConflictError: db.transact(lambda txn: (txn.add(key), db.add(key)), attempts=2)
        DeadlockError: db.transact(lambda txn: (txn.lock(odd), db.put(odd, value)))
        TypeError: db.transaction().lock(odd, value)
        InvalidError: db.transaction().lock(odd, too_long)
        InvalidError: ended.put(odd, value)
        InvalidError: ended.lock(odd)
    """,
    "waits": """
        run(waiting_once(tasks.put(locked, value))), run(waiting_once(tasks.wait(absent, 0)))
        run(waiting_once(tasks.lock(name).__aenter__()))
        run(waiting_once(tasks.transact(lambda txn: txn.lock(odd, locked))))
        run(waiting_once(tasks.transact(lambda txn: txn.put(locked, value))))
        LockTimeoutError: db.lock(name, timeout=0).__enter__()
        LockTimeoutError: hasty.put(locked, value)
    """,
    "whole store": """
        len(db), bool(db), list(db.scan(odd)), db.delete_prefix(absent), db.stat(quick=True)
        copy.copy(db).add(key), copy.copy(db).transaction().lock(odd)
        FileNotFoundError: vershm.open(db.path + "-none", create=False)
        FileNotFoundError: db.backup(db.path + "-none/backup")
        FileNotFoundError: vershm.restore(db.path + "-none", db.path + "-new")
        LockTimeoutError: vershm.convert(db.path)
        ClosedError: closed.put(odd, value)
        ClosedError: closed.transaction()
        ClosedError: closed.scan(odd)
    """,
}


@pytest.mark.parametrize("paths", PATHS)
def test_repeated_calls_leak_nothing(db, paths):
    arguments = dict(key="a key", absent="absent", odd="odd \udcff", raw=b"raw \xff", name="name")
    arguments |= dict(medium="medium", large="large", locked="key", too_long="k" * 2000)
    arguments |= dict(unencodable="\ud800", value=[1.5], text="some text", buffer=bytearray(b"12"))
    arguments |= dict(number=10**9, seconds=1000.5)
    db.put_many({"a key": 1, "odd \udcff": [], b"raw \xff": []})
    db.put_many({"medium": "x" * 5000, "large": "x" * (128 << 10)})
    holder = block(db)
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        names = globals() | vars(vershm) | arguments
        names |= dict(db=db, tasks=vershm.aio.Store(db), run=loop.run_until_complete)
        names |= dict(plain=vershm.open(db.path), reader=vershm.open(db.path, readonly=True))
        names |= dict(pickling=vershm.open(db.path, codec="pickle"), closed=copy.copy(db))
        names |= dict(hasty=vershm.open(db.path, codec="json", lock_timeout=0.001))
        names["broken"] = vershm.open(
            db.path, codec=types.SimpleNamespace(dumps=refuse, loads=refuse)
        )
        names |= dict(ended=db.transaction(), memoized=vershm.memoize(db, ttl=0)(lambda key: 1))
        names["closed"].close()
        names["ended"].abort()
        steps = []
        for line in PATHS[paths].strip().splitlines():
            error, _, code = line.strip().partition("Error: ")
            raised = eval(error + "Error", names) if code else None
            steps.append((raised, compile(code or error, line, "eval")))

        def call():
            for raised, code in steps:
                with pytest.raises(raised) if raised else contextlib.nullcontext():
                    eval(code, names)

        assert_no_leak(db, call, arguments.values())
    holder.abort()


def test_threads_that_come_and_go_leave_nothing(db):
    assert_no_leak(
        db, lambda: Thread(db.transact, lambda txn: txn.lock("a") or txn.add("a")).result()
    )


def test_slots_come_back_after_the_limit_is_reached(db):
    transactions = []
    with pytest.raises(vershm.InvalidError):
        for number in range(4097):
            transactions.append(db.transaction())
            transactions[-1].lock(f"key/{number}")
    assert db.stat(quick=True)["clients"] == 4096
    transactions.clear()
    assert db.stat(quick=True)["clients"] <= 16
    assert db.add("n") == 1
