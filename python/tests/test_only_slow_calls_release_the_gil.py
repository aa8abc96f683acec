"""With no forced switches, a second thread runs only if a call lets go of the GIL."""

import ctypes
import gc
import os
import threading
import time

import pytest
from support import LARGE, PATIENCE, WAITS, Thread, block, each, no_forced_switches

import vershm

JUST_SMALL = bytes((128 << 10) - 1)
MANY_KEYS = [f"many/{number}" for number in range(500)]


def lets_another_thread_run(call, seconds):
    """Repeat the call until another thread has run, or for so long."""
    gate, ran = threading.Lock(), []
    gate.acquire()
    with no_forced_switches():
        other = Thread(lambda: ran.append(gate.acquire()))
        gate.release()
        deadline = time.monotonic() + seconds
        while not ran and time.monotonic() < deadline:
            call()
        answer = bool(ran)
    other.result()
    return answer


@pytest.fixture
def db(path):
    with vershm.open(path, lock_timeout=None) as store:
        store.put_many({"small": b"1", "just small": JUST_SMALL, "large": LARGE})
        yield store


def quick_calls(db):
    db["a"] = db.read("small").value
    db.put("a", db["just small"], ttl=3600)
    db.touch("a", db.ttl("a"))
    assert "large" in db and db.pop("a") and db.get_many(["small"])
    db.add("n")
    db.modify("n", bytes)
    db.wait("n", 0)
    with db.lock("name"), db.transaction() as txn:
        txn.lock("a", "b")
        txn["b"] = txn["small"]
    db.transact(lambda txn: txn.add("n"))
    with pytest.raises(vershm.StaleError):
        db.delete("n", if_version=0)


def test_quick_calls_keep_the_gil(db):
    gc.collect()  # Or it might close an earlier test's store or file meanwhile.
    assert not lets_another_thread_run(lambda: quick_calls(db), 0.1)


def restore(db):
    db.backup(db.path + ".backup")
    new = os.fsencode(db.path + ".new")
    unlink = ctypes.PyDLL(None).unlink  # Unlike os.unlink(), it keeps the GIL.
    return lambda: (vershm.restore(db.path + ".backup", new), unlink(new))


def convert(db):
    db.close()
    return lambda: vershm.convert(db.path)


@each(
    "prepare",
    {
        "large get": lambda db: lambda: db["large"],
        "large put": lambda db: lambda: db.put("large", LARGE),
        "len": lambda db: db.__len__,
        "scan": lambda db: db.scan,
        "delete_prefix": lambda db: lambda: db.delete_prefix("none"),
        "stat": lambda db: db.stat,
        "check": lambda db: db.check,
        "trim": lambda db: db.trim,
        "backup": lambda db: lambda: db.backup(db.path + ".backup"),
        "restore": restore,
        "convert": convert,
        "many locks": lambda db: lambda: db.transaction().lock(*MANY_KEYS),
        "large commit": lambda db: lambda: db.transact(lambda t: [t.add(key) for key in MANY_KEYS]),
    },
)
def test_long_work_releases_the_gil(db, prepare):
    assert lets_another_thread_run(prepare(db), PATIENCE)


@each("call", WAITS)
def test_wait_releases_the_gil(path, call):
    with vershm.open(path, codec="json", lock_timeout=None) as db, no_forced_switches():
        holder = block(db)
        waiter = Thread(call, db).waiting()
        holder.commit()
        waiter.result()
