"""Threads, and processes that are forked, spawned or killed."""

import ctypes
import os
import pickle
import threading

import pytest
from support import LARGE, SANITIZED, WAITS, Child, Flag, Thread, assert_unlocked, block, each
from support import assert_let_go, no_forced_switches, queueing, race, run_python, until

import vershm

WORKERS = pytest.mark.parametrize("kind", [Thread, Child])
ROUNDS = 100


def yielding(value):
    """Add one, and let others in between the read and the write."""
    os.sched_yield()
    return value + 1


def under_key_lock(db):
    with db.transaction() as txn:
        txn.lock("n")
        txn["n"] = yielding(txn["n"])


def under_advisory_lock(db):
    with db.lock("name"):
        db["n"] = yielding(db["n"])


@WORKERS
@each(
    "increment",
    {
        "add": lambda db: db.add("n"),
        "modify": lambda db: db.modify("n", yielding),
        "transact": lambda db: db.transact(lambda txn: txn.put("n", yielding(txn["n"]))),
        "key lock": under_key_lock,
        "advisory lock": under_advisory_lock,
    },
)
def test_no_update_is_lost(db, kind, increment):
    db["n"] = 0
    race(kind, *[lambda: [increment(db) for _ in range(ROUNDS)]] * 3)
    assert db["n"] == 3 * ROUNDS


@WORKERS
def test_setdefault_has_one_winner_and_pop_one_taker(db, kind):
    keys = [f"key/{number}" for number in range(3 * ROUNDS)]
    seen = race(kind, *[lambda me=me: [db.setdefault(key, me) for key in keys] for me in range(3)])
    assert seen == [[db[key] for key in keys]] * 3

    def by_key():
        return [key for key in keys if db.pop(key, None) is not None]

    def by_item():
        taken = []
        with pytest.raises(KeyError):
            while True:
                taken.append(db.popitem()[0])
        return taken

    assert sorted(sum(race(kind, by_key, by_key, by_item), [])) == sorted(keys)


def test_threads_may_share_one_lock_object(db):
    lock = db.lock("name")
    db["n"] = 0

    def count():
        for _ in range(ROUNDS):
            with lock:
                db["n"] = yielding(db["n"])

    race(Thread, count, count, count)
    assert db["n"] == 3 * ROUNDS


def test_child_cannot_end_its_parents_transaction(db):
    def meddle():
        for call in lambda: txn["key"], lambda: txn.put("key", 2), txn.commit:
            with pytest.raises(vershm.InvalidError):
                call()
        txn.abort()
        db.add("child")
        db.close()

    with db.transaction() as txn:
        txn.lock("key")
        txn["key"] = 1
        Child(meddle).result()
        with pytest.raises(vershm.LockTimeoutError):
            assert_unlocked(db)
    assert db == {"key": 1, "child": 1}


def test_child_waits_for_its_parents_lock_like_anybody(db):
    def take():
        with db.lock("name"):
            return db["parent"]

    with db.lock("name") as lock:
        Child(lock.__exit__, None, None, None).result()
        with queueing(db):
            child = Child(take)
        db["parent"] = "done"
    assert child.result() == "done"


def use_and_close(db, may_be_growing=False):
    db.add("child")
    with db.lock("child"):
        db.transact(lambda txn: txn.add("child"))
    db.close()
    if not may_be_growing:  # A thread that grows the file maps a part of it for a moment.
        assert_let_go(db.path)


@each("call", WAITS)
def test_fork_leaves_another_threads_wait_alone(db, call):
    holder = block(db)
    waiter = Thread(call, db).waiting()
    Child(use_and_close, db).result()
    holder.commit()
    waiter.result()
    assert db["child"] == 2


def put_large(db):
    db["large"] = LARGE


@pytest.mark.skipif(SANITIZED, reason="the sanitizer's allocator may be locked at such a fork")
@each("work", {"check": vershm.Store.check, "len": len, "put": put_large})
def test_fork_during_another_threads_long_work(path, work):
    done = threading.Event()

    def toil():
        while not done.is_set():
            work(db)

    # So this thread runs only while the other is in its work.
    with vershm.open(path) as db, no_forced_switches():
        worker = Thread(toil)
        try:
            for _ in range(3):
                Child(use_and_close, db, work is put_large).result()
        finally:
            done.set()
        worker.result()
        assert db["child"] == b"6"
        db.check()


def hold_for_ever(db, holding):
    with db.lock("name"), db.transaction() as txn:
        txn.lock("key")
        txn["key"] = "never committed"
        holding.set()
        Flag().wait()


def kill_the_holder(db, call):
    db["key"] = 1
    holding = Flag()
    holder = Child(hold_for_ever, db, holding)
    holding.wait()
    waiter = Thread(call, db).waiting()
    holder.kill()
    waiter.result()
    assert db["key"] in (1, 2)
    assert_unlocked(db)


@each("call", {name: WAITS[name] for name in ("lock", "txn.lock", "add", "commit")})
def test_death_releases_locks_and_commits_nothing(db, call):
    kill_the_holder(db, call)


def test_lock_outlives_its_thread(db):
    holder = Thread(block, db).result()
    with pytest.raises(vershm.LockTimeoutError):
        WAITS["lock"](db, timeout=0.12)  # Long enough for the waiter to look for a death.
    holder.commit()


SPAWNING = """
import multiprocessing, sys, vershm

def square(db, number):
    db.add("computed")
    return {number * number}

def work(db, tasks):
    for _ in range(100):
        db.modify("n", lambda n: n + 1, default=0)
    assert vershm.memoize(db)(square)(db, 3) == {9}
    assert tasks.sync.id == db.id

if __name__ == "__main__":
    db = vershm.open(sys.argv[1], codec="pickle")
    arguments = (db, vershm.aio.Store(db))
    start = multiprocessing.get_context
    workers = [start(way).Process(target=work, args=arguments) for way in sys.argv[2:]]
    for worker in workers:
        worker.start()
    work(*arguments)
    for worker in workers:
        worker.join()
    print([worker.exitcode for worker in workers], db["n"], db["computed"])
"""


def test_store_reaches_a_worker_under_each_start_method(path):
    script = path.with_name("script.py")
    script.write_text(SPAWNING)
    assert run_python(script, path, "fork", "spawn", "forkserver") == "[0, 0, 0] 400 1\n"


def mount_overlay(folder):
    """Enter a namespace of our own, and mount an overlay there. Raise OSError if forbidden."""
    new_mounts, new_users, recursive_private = 0x20000, 0x10000000, 0x44000
    libc = ctypes.CDLL(None, use_errno=True)

    def must(result):
        if result != 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def mount(kind, target, flags=0, options=""):
        must(libc.mount(kind, bytes(target), kind, ctypes.c_ulong(flags), options.encode()))

    if libc.unshare(new_mounts) != 0:
        user, group = os.geteuid(), os.getegid()
        must(libc.unshare(new_mounts | new_users))
        maps = {"setgroups": "deny", "uid_map": f"{user} {user} 1", "gid_map": f"{group} {group} 1"}
        for name, line in maps.items():
            with open(f"/proc/self/{name}", "w") as file:
                file.write(line)
    mount(None, b"/", recursive_private)
    mount(b"tmpfs", folder)
    for name in "lower", "upper", "work", "merged":
        (folder / name).mkdir()
    layers = ",".join(f"{name}dir={folder / name}" for name in ("lower", "upper", "work"))
    mount(b"overlay", folder / "merged", options=layers)
    return folder / "merged"


def test_store_on_overlayfs(path):
    def in_namespace():
        try:
            merged = mount_overlay(path.parent)
        except OSError as refusal:
            return refusal
        with vershm.open(merged / "store", codec="json", lock_timeout=None) as db:
            db["n"] = 0
            race(Child, *[lambda: [under_key_lock(db) for _ in range(ROUNDS)]] * 2)
            assert db["n"] == 2 * ROUNDS
            test_lock_outlives_its_thread(db)
            kill_the_holder(db, WAITS["add"])
            db.check()
        until(lambda: len(os.listdir("/proc/self/task")) == 1)

    if refusal := Child(in_namespace).result():
        pytest.skip(f"cannot mount an overlay: {refusal}")


def test_unpickling_never_makes_a_new_store(path):
    with vershm.open(path) as db:
        pickled = pickle.dumps(db)
    path.unlink()
    with pytest.raises(FileNotFoundError):
        pickle.loads(pickled)
