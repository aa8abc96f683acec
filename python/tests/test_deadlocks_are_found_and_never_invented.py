import asyncio
import contextlib
import contextvars
import multiprocessing

import pytest
from support import PATIENCE, WAITS, WRITES, Child, Thread, assert_unlocked, each, race

import vershm

WORKERS = pytest.mark.parametrize("kind", [Thread, Child])
OWN_WAITS = {name: call for name, call in WAITS.items() if name != "wait"}


@contextlib.contextmanager
def holding(db):
    """Take the locks that OWN_WAITS need."""
    db["key"] = 1
    with db.lock("name"), db.transaction() as txn:
        txn.lock("key")
        yield


@each("call", OWN_WAITS)
def test_waiting_for_ones_own_lock_is_refused_and_keeps_the_lock(db, call):
    with holding(db), db.lock("inner"):
        with pytest.raises(vershm.DeadlockError) as caught:
            call(db)
        assert not caught.value.retryable
        for wait in WAITS["lock"], WAITS["txn.lock"]:
            with pytest.raises(vershm.LockTimeoutError):
                Thread(wait, db, 0).result()
    assert_unlocked(db)


@each("call", OWN_WAITS)
def test_own_lock_is_known_through_another_handle(db, call):
    with holding(db), vershm.open(db.path, codec="json") as second:
        with pytest.raises(vershm.DeadlockError):
            call(second)


@each("call", {name: WAITS[name] for name in ("lock", "put")})
@pytest.mark.parametrize("fate", ["held", "released", "closed"])
def test_own_lock_is_known_past_a_lock_in_another_store(db, call, fate):
    with holding(db), vershm.open(db.path + ".other") as other, other.transaction() as txn:
        txn.lock("key")
        {"held": txn.validate, "released": txn.abort, "closed": other.close}[fate]()
        with pytest.raises(vershm.DeadlockError):
            call(db)
        txn.abort()


@WORKERS
@pytest.mark.parametrize("parties", [2, 3])
def test_cycle_of_nested_locks_has_a_victim_and_the_rest_go_on(db, kind, parties):
    meeting = multiprocessing.get_context("fork").Barrier(parties, timeout=PATIENCE)

    def nest(me):
        with db.lock(f"lock/{me}"):
            meeting.wait()
            try:
                with db.lock(f"lock/{(me + 1) % parties}"):
                    return "done"
            except vershm.DeadlockError as error:
                return f"retryable: {error.retryable}"

    outcomes = race(kind, *[lambda me=me: nest(me) for me in range(parties)])
    assert set(outcomes) == {"done", "retryable: False"}


@WORKERS
def test_transact_runs_a_deadlocks_victim_again(db, kind):
    meeting = multiprocessing.get_context("fork").Barrier(2, timeout=PATIENCE)

    def cross(first, second):
        runs = []

        def function(txn):
            runs.append(txn.lock(first))
            if len(runs) == 1:
                meeting.wait()
            txn.lock(second)
            txn.add("n")

        db.transact(function)
        return len(runs)

    assert sum(race(kind, lambda: cross("a", "b"), lambda: cross("b", "a"))) > 2
    assert db["n"] == 2


def test_cycle_through_a_waiting_write_is_found(db):
    def lock_and_write():
        with db.lock("name"):
            db["key"] = 2

    deadlocks = 0
    with db.transaction() as txn:
        txn.lock("key")
        writer = Thread(lock_and_write).waiting()
        try:
            WAITS["lock"](db)
        except vershm.DeadlockError:
            deadlocks += 1
    try:
        writer.result()
    except vershm.DeadlockError:
        deadlocks += 1
    assert deadlocks


def test_cycle_of_tasks_on_one_thread_is_found(db):
    tasks = vershm.aio.Store(db)

    async def nest(first, second):
        async with tasks.lock(first):
            await asyncio.sleep(0)
            async with tasks.lock(second):
                return "done"

    async def main():
        async with tasks.lock("own"):
            with pytest.raises(vershm.DeadlockError):
                await nest("a", "own")
        return await asyncio.gather(nest("a", "b"), nest("b", "a"), return_exceptions=True)

    assert {type(outcome) for outcome in asyncio.run(main())} == {str, vershm.DeadlockError}


@each("call", OWN_WAITS)
def test_thread_that_inherits_the_holders_variables_may_wait(db, call):
    with holding(db):
        waiter = Thread(contextvars.copy_context().run, call, db).waiting()
    waiter.result()


def test_child_task_may_wait_for_its_parents_lock(db):
    tasks = vershm.aio.Store(db)

    async def child():
        async with tasks.lock("child"), tasks.lock("name"):
            return await tasks.add("key")

    async def parent():
        async with tasks.transaction() as txn:
            await txn.lock("key")
            async with tasks.lock("name"):
                task = asyncio.create_task(child())
                await asyncio.sleep(0.005)
            await asyncio.sleep(0.005)
            txn["key"] = 1
        return await task

    assert asyncio.run(parent()) == 2


def test_pooled_contexts_forget_whose_they_were(db):
    with db.lock("name"):
        with db.lock("a"), db.lock("b"), db.lock("c"):
            pass
        waiters = [Thread(WAITS["lock"], db).waiting() for _ in range(4)]
    for waiter in waiters:
        waiter.result()
    assert db.stat()["deadlocks"] == 0


@WORKERS
def test_locks_that_nest_in_one_order_never_deadlock(db, kind):
    def nest(*names):
        for _ in range(50):
            with contextlib.ExitStack() as stack:
                for name in names:
                    stack.enter_context(db.lock(name, shared=name == "a"))
                WRITES["add"](db)
                db.transact(lambda txn: txn.lock("key") or txn.add("key"), attempts=1)

    race(kind, *[lambda names=names: nest(*names) for names in ("abc", "bc", "ac", "b")])
    assert (db["key"], db.stat()["deadlocks"]) == (400, 0)


@each("call", {name: WAITS[name] for name in ("lock", "put")})
def test_own_lock_is_known_after_one_that_holds_nothing(db, call):
    def wait_for_own_lock():
        with holding(db), pytest.raises(vershm.DeadlockError):
            call(db)

    with db.transaction() as txn:
        txn.lock("other", mode=vershm.LockMode.OPTIMISTIC)
        wait_for_own_lock()
    with db.lock("the parent's"):
        Child(wait_for_own_lock).result()


def test_transactions_that_are_handed_over_may_wait_for_each_other(db):
    first, second = db.transaction(), db.transaction()
    first.lock("a")
    second.lock("b")
    waiter = Thread(second.lock, "a").waiting()
    first.commit()
    waiter.result()
    second.commit()
