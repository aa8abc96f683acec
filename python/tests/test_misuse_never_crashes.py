import contextlib
import contextvars
import copy
import gc
import itertools
import json
import pickle
import signal
import sys
import threading
import types

import pytest
from support import LARGE, WAITS, Child, Thread, assert_unlocked, assert_untouched, block, each
from support import assert_let_go, is_waiting, no_forced_switches, race, run_python, until

import vershm
from vershm import _native

LARGE_TEXT = "x" * len(LARGE)
COMMON_CALLS = [
    lambda it: it["key"],
    lambda it: "key" in it,
    lambda it: it.get("key"),
    lambda it: it.read("key"),
    lambda it: it.put("key", 2),
    lambda it: it.put("large", LARGE_TEXT),
    lambda it: it.add("key"),
    lambda it: it.delete("key"),
]
TRANSACTION_CALLS = COMMON_CALLS + [
    lambda txn: txn.lock("key"),
    lambda txn: txn.lock_any("key"),
    lambda txn: txn.lock_name("name"),
    vershm.Transaction.validate,
    vershm.Transaction.commit,
]
LONG_WORK = {
    "get": lambda db: db.get("large"),
    "put": lambda db: db.put("large", LARGE_TEXT),
    "commit": lambda db: db.transact(lambda txn: txn.put("large", txn["large"])),
    "len": len,
    "scan": vershm.Store.scan,
    "delete_prefix": lambda db: db.delete_prefix("none"),
    "stat": vershm.Store.stat,
    "check": vershm.Store.check,
    "trim": vershm.Store.trim,
    "backup": lambda db: db.backup(db.path + ".backup"),
}


def test_closed_store_refuses_every_call(db):
    holder, lock, records = block(db), db.lock("other").__enter__(), db.scan()
    db.close()
    calls = [*COMMON_CALLS, *WAITS.values(), *LONG_WORK.values(), bool, lambda db: next(records)]
    calls += [lambda db: db.id, lambda db: db.unlinked, lambda db: db.ttl("key")]
    for call in calls:
        with pytest.raises(vershm.ClosedError):
            call(db)
    for call in TRANSACTION_CALLS:
        with pytest.raises(vershm.ClosedError):
            call(holder)
    lock.__exit__(None, None, None)
    assert_let_go(db.path)
    with copy.copy(db) as again:
        assert_untouched(again)
        assert_unlocked(again)


@pytest.mark.parametrize("end", ["commit", "abort"])
def test_ended_transaction_cannot_reach_its_successor(db, end):
    ended = db.transaction()
    getattr(ended, end)()
    with db.transaction() as successor:
        successor["key"] = 1
        for call in TRANSACTION_CALLS:
            with pytest.raises(vershm.InvalidError, match="ended"):
                call(ended)
        ended.abort()
    assert_untouched(db)


def test_transaction_outlives_its_dropped_store(path):
    txn = vershm.open(path).transaction()
    txn["a"] = b"1"
    txn.commit()
    del txn
    assert_let_go(path)
    assert vershm.open(path)["a"] == b"1"


def test_close_ends_all_waits(db):
    holder = block(db)
    closing = copy.copy(db)
    waiters = [Thread(call, closing).waiting() for call in WAITS.values()]
    closing.close()
    for waiter in waiters:
        with pytest.raises(vershm.ClosedError):
            waiter.result()
    holder.abort()
    assert_untouched(db)
    assert_unlocked(db)
    db.close()
    assert_let_go(db.path)


@each("work", LONG_WORK)
def test_close_during_long_work(db, work):
    db["large"] = LARGE_TEXT

    def toil(work):
        while True:
            work(db)

    # So this thread runs only while the others are in their work.
    with no_forced_switches():
        workers = [Thread(toil, work), Thread(toil, len)]
        db.close()
    for worker in workers:
        with pytest.raises(vershm.ClosedError):
            worker.result()
    assert_let_go(db.path)


def test_waiting_transaction_refuses_other_threads_but_can_be_aborted(db):
    holder, txn = block(db), db.transaction()
    waiter = Thread(txn.lock, "a", "key", "z").waiting()
    for call in TRANSACTION_CALLS[:-1]:
        with pytest.raises(vershm.InvalidError, match="in use"):
            call(txn)
    txn.abort()
    with pytest.raises(vershm.InvalidError, match="aborted"):
        waiter.result()
    holder.abort()
    assert_unlocked(db)


def test_threads_that_fight_over_transactions(db):
    db["large"] = LARGE_TEXT
    shared = [db.transaction()]

    def fight(calls):
        for call in calls * 10:
            try:
                call(shared[0])
            except (vershm.InvalidError, vershm.ConflictError):
                shared[0].abort()
                shared[0] = db.transaction()

    writes = COMMON_CALLS[1:] + [vershm.Transaction.validate, vershm.Transaction.commit]
    reads = [lambda txn: txn.get("large")] * 10
    race(Thread, lambda: fight(writes), lambda: fight(reads))
    shared[0].abort()
    assert db["large"] == LARGE_TEXT
    assert_unlocked(db)


@pytest.mark.parametrize("dropped", ["transaction", "lock", "store"])
def test_finalizer_on_another_thread_releases_the_locks(db, dropped):
    def take(db):
        if dropped == "lock":
            return db.lock("name").__enter__()
        return block(db if dropped == "transaction" else copy.copy(db))

    cycle = [take(db)]
    cycle.append(cycle)
    del cycle
    Thread(gc.collect, 2).result()
    assert_unlocked(db)


def test_store_in_a_cycle_with_its_codec_is_collected(path):
    class Codec:
        def dumps(self, value):
            return value

        loads = dumps

    codec = Codec()
    codec.db = vershm.open(path, codec=codec)
    codec.txn = codec.db.transaction()
    del codec
    gc.collect()
    assert_let_go(path)


def raising(db, txn):
    raise ZeroDivisionError


def calling_back(db, txn):
    with contextlib.suppress(vershm.InvalidError):  # If the transaction is waiting.
        txn.add("inner")
    db.add("outer")
    assert len(db)


MISCHIEF = {
    "raises": raising,
    "calls back": calling_back,
    "closes": lambda db, txn: db.close(),
    "aborts": lambda db, txn: txn.abort(),
    "commits": lambda db, txn: txn.commit(),
}


def expected_error(mischief, in_transaction):
    """What a call raises after mischief that ran before it reached the store."""
    ends = in_transaction and mischief in (MISCHIEF["aborts"], MISCHIEF["commits"])
    errors = {raising: ZeroDivisionError, MISCHIEF["closes"]: vershm.ClosedError}
    error = vershm.InvalidError if ends else errors.get(mischief)
    return pytest.raises(error) if error else contextlib.nullcontext()


class Number:
    def __init__(self, action):
        self.action = action

    def __index__(self):
        self.action()
        return 1

    def __float__(self):
        self.action()
        return 1000.0


@pytest.mark.parametrize("in_transaction", [False, True])
@each("mischief", MISCHIEF)
def test_codec_or_argument_that_meddles(path, mischief, in_transaction):
    def meddle():
        mischief(db, txn)

    def loads(data):
        meddle()
        return json.loads(data)

    def dumps(value):
        return value() or "2" if callable(value) else json.dumps(value)

    writes = [
        lambda it: it.put("key", meddle),
        lambda it: it.put("key", 2, ttl=Number(meddle)),
        lambda it: it.put("key", 2, if_version=Number(meddle)),
        lambda it: it.add("key", Number(meddle)),
        lambda it: it.add("key", min=Number(meddle)),
        lambda it: it.delete("key", if_version=Number(meddle)),
    ]
    reads = [lambda it: it["key"], lambda it: it.read("key").value]
    for call in writes + reads:
        path.unlink(missing_ok=True)
        with vershm.open(path, codec=types.SimpleNamespace(dumps=dumps, loads=loads)) as db:
            db["key"] = 1
            txn = db.transaction()
            if call in writes or mischief is raising:
                with expected_error(mischief, in_transaction):
                    call(txn if in_transaction else db)
            else:
                assert call(txn if in_transaction else db) == 1
        vershm.open(path).check()


@each("mischief", MISCHIEF)
def test_signal_handler_that_meddles_in_a_wait(db, mischief):
    main = threading.main_thread()
    holder, txn = block(db), db.transaction()

    def handler(*_):
        mischief(db, txn)
        holder.abort()

    before = signal.signal(signal.SIGUSR1, handler)
    try:
        with expected_error(mischief, in_transaction=True):
            interrupt = (main.ident, signal.SIGUSR1)
            Thread(lambda: until(lambda: is_waiting(main)) or signal.pthread_kill(*interrupt))
            txn.lock("key")
    finally:
        signal.signal(signal.SIGUSR1, before)
    holder.abort()
    txn.abort()
    assert_unlocked(copy.copy(db))


def lock_and_put(db, txn):
    # A new name each time, since a lock stays held if its __exit__ cannot run.
    with db.lock(f"lock/{next(SERIAL)}"):
        db.put("\udcff", "x" * 5000, ttl=1000)


def lock_and_commit(db, txn):
    with txn:
        txn.lock("\udcff", "b")
        txn["a"] = txn.lock_any("key", "none")


def deadlock(db, txn):
    with txn:
        txn.lock("b")
        db.add("b")


SERIAL = itertools.count()
# A little of everything beside block(), each with the error that it raises.
VARIED_CALLS = [
    (lambda db, txn: (txn.read("key"), db.read(b"key")), ()),
    (lock_and_put, ()),
    (lock_and_commit, ()),
    (deadlock, vershm.DeadlockError),
    (lambda db, txn: (list(db.scan()), db.stat()), ()),
    (lambda db, txn: copy.copy(db).add("n"), ()),
    (lambda db, txn: db.touch("\udcff\udcff", 1, if_version=1), vershm.StaleError),
    (lambda db, txn: txn.add("key", max=0), vershm.OutOfRangeError),
    (lambda db, txn: txn.lock("key", timeout=0.001), vershm.LockTimeoutError),
    (lambda db, txn: db.ttl("none"), KeyError),
]


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="it no longer collects inside a call")
@each("mischief", {name: MISCHIEF[name] for name in ("calls back", "closes", "aborts")})
def test_finalizer_that_meddles_at_each_collection(db, mischief):
    def sweep(call, error):
        """Return how many collections there are in the call."""
        for target in itertools.count():
            collections = itertools.count()
            with copy.copy(db) as mine:
                txn = mine.transaction()

                def meddle(phase, _):
                    if phase == "start" and next(collections) == target:
                        mischief(mine, txn)

                gc.collect()
                gc.callbacks.append(meddle)
                with contextlib.suppress(vershm.InvalidError, error):
                    call(mine, txn)
                gc.callbacks.remove(meddle)
            if next(collections) <= target:
                return target

    def sweep_all():
        gc.freeze()
        gc.set_threshold(1)
        return sum(itertools.starmap(sweep, VARIED_CALLS))

    holder = block(db)
    assert Child(sweep_all).result() > len(VARIED_CALLS)
    holder.abort()
    assert_unlocked(db)


@pytest.mark.skipif(
    sys.version_info >= (3, 12), reason="CPython crashes if it cannot make a lambda"
)
def test_each_allocation_may_fail(db):
    testing = pytest.importorskip("_testcapi")

    def sweep(call, error):
        """Return how many of the failures came out."""
        failures = successes = 0
        for number in itertools.count():
            # In a shared context, locks that earlier failures left held would add allocations.
            txn, context = db.transaction(), contextvars.Context()
            try:
                testing.set_nomemory(number, number + 1)
                try:
                    context.run(call, db, txn)
                finally:
                    testing.remove_mem_hooks()
            except MemoryError:
                failures, successes = failures + 1, 0
            except error:
                pass
            except SystemError:
                # CPython itself loses an exception if it cannot allocate while that one unwinds.
                assert error
            txn.abort()
            if (successes := successes + 1) > 15:
                return failures

    def sweep_all():
        sys.unraisablehook = id
        return list(itertools.starmap(sweep, VARIED_CALLS))

    holder = block(db)
    assert all(Child(sweep_all).result())
    holder.abort()
    assert_unlocked(db)


NATIVE_TYPES = [_native.Handle, _native.Pending, _native.Store, _native.Transaction]


@pytest.mark.parametrize("kind", [*NATIVE_TYPES, vershm.Store, vershm.Transaction], ids=repr)
def test_only_the_package_makes_instances(kind):
    def subclass():
        return type("Derived", (kind,), {"__new__": lambda cls: object.__new__(cls)})()

    for make in kind, subclass, lambda: object.__new__(kind), lambda: kind.__new__(kind):
        with pytest.raises(TypeError):
            make()


def test_methods_refuse_the_wrong_object(db):
    with db.transaction() as txn, db.lock("name") as lock:
        for call in [
            lambda: vershm.Store.get(txn, "a"),
            lambda: vershm.Transaction.validate(db),
            lambda: setattr(db, "__class__", vershm.Transaction),
            lambda: copy.copy(txn),
            lambda: pickle.dumps(txn),
            lambda: pickle.dumps(lock),
        ]:
            with pytest.raises(TypeError):
                call()


EXITING = """
import sys, threading, time, vershm

db = vershm.open(sys.argv[1], lock_timeout=None)
txn = db.transaction()
txn.lock("key")
txn.lock_name("name")

def toil():
    while True:
        db["large"] = bytes(1 << 18)
        db.check()

for call in db.lock("name").__enter__, lambda: db.add("key"), lambda: db.wait("news", 0), toil:
    threading.Thread(target=call, daemon=True).start()
while db.stat()["lock_waits"] < 2 or "large" not in db:
    time.sleep(0.001)

class Late:
    def __del__(self, db=db):
        db.add("late")
        db.close()

late = Late()
"""


def test_exit_while_daemon_threads_wait_and_work(db):
    assert run_python("-S", "-c", EXITING, db.path) == ""
    assert_unlocked(db)


SUBINTERPRETERS = """
import _testcapi, sys, vershm

db = vershm.open(sys.argv[1])
for _ in range(2):
    assert 0 == _testcapi.run_in_subinterp(f'''if True:
        import vershm
        db = vershm.open({db.path!r})
        try:
            db.put("n", b"", if_version=db.add("n") + 1)
        except vershm.StaleError:
            left_held = db.lock("name", timeout=0).__enter__()
    ''')
print(db.read("n").value, db.lock("name", timeout=0).__enter__() and "free")
"""


def test_subinterpreters_have_their_own_stores_and_errors(path):
    pytest.importorskip("_testcapi")
    assert run_python("-S", "-c", SUBINTERPRETERS, path) == "b'2' free\n"
