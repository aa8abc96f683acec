"""vershm.aio."""

import asyncio
import contextlib
import copy
import functools
import gc
import pickle
import time

import pytest
from support import PATIENCE, Child, Flag, Thread, assert_unlocked, assert_untouched, block, each
from support import race

import vershm


def in_loop(test):
    @functools.wraps(test)
    def run(**fixtures):
        asyncio.run(test(**fixtures))

    return run


@pytest.fixture
def tasks(db):
    return vershm.aio.Store(db)


async def lock(tasks, timeout=None):
    async with tasks.lock("name", timeout=timeout):
        pass


async def lock_keys(tasks, timeout=None):
    async with tasks.transaction() as txn:
        await txn.lock("a", "key", "z", timeout=timeout)


async def lock_name(tasks, timeout=None):
    async with tasks.transaction() as txn:
        await txn.lock_name("name", timeout=timeout)


async def commit(tasks):
    async with tasks.transaction() as txn:
        txn["key"] = 2


async def memoize(tasks, timeout=None):
    await vershm.memoize(tasks, key=lambda delay: "name", timeout=timeout)(asyncio.sleep)(0)


TIMED_WAITS = {
    "lock": lock,
    "txn.lock": lock_keys,
    "txn.lock_name": lock_name,
    "wait": lambda tasks, timeout=None: tasks.wait("news", 0, timeout),
    "memoize": memoize,
}
WRITES = {
    "put": lambda tasks: tasks.put("key", 2),
    "put_many": lambda tasks: tasks.put_many({"key": 2}),
    "add": lambda tasks: tasks.add("key"),
    "delete": lambda tasks: tasks.delete("key"),
    "pop": lambda tasks: tasks.pop("key"),
    "touch": lambda tasks: tasks.touch("key", 1000),
    "modify": lambda tasks: tasks.modify("key", lambda value: 2),
    "delete_prefix": lambda tasks: tasks.delete_prefix("k"),
    "commit": commit,
    "transact": lambda tasks: tasks.transact(lambda txn: txn.put("key", 2)),
}
WAITS = TIMED_WAITS | WRITES


def is_waiting(task):
    step = task.get_coro()
    while hasattr(step, "cr_code") and step.cr_code is not vershm.aio.poller.outcome.__code__:
        step = step.cr_await
    return hasattr(step, "cr_code")


async def waiting(coroutine):
    """Return a task, once it waits in the store. That this one runs shows that it blocks nobody."""
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    while not is_waiting(task):
        assert not task.done(), f"it did not wait: {task.result()!r}"
        await asyncio.sleep(0.001)
    return task


@in_loop
async def test_calls_mean_what_they_mean_without_await(path):
    async def double(value):
        await asyncio.sleep(0)
        return 2 * value

    async with vershm.aio.open(path, codec="json") as db:
        assert await db.put("a", 1, if_version=0, ttl=3600) == 1
        with pytest.raises(vershm.StaleError):
            await db.delete("a", if_version=5)
        assert (await db.add("a", 2, min=0, max=3), await db.modify("a", double)) == (3, 6)
        assert await db.modify("b", abs, default=-1) == await db.setdefault("b", 9) == 1
        assert await db.setdefault("c", 2, ttl=3600) == await db.pop("c") == await db.pop("c", 2)
        with pytest.raises(KeyError):
            await db.pop("c")
        assert await db.ttl("a") > 1800 and await db.touch("a", None)
        assert await db.read("a") == ("a", 6, await db.wait("a", 0), None)
        assert (await db.get("c", 5), await db.contains("a"), await db.count()) == (5, True, 2)
        assert await db.get_many(["a", "c"]) == {"a": 6}
        assert [r.key async for r in db.scan(start="a", stop="c", reverse=True)] == ["b", "a"]
        assert await db.scan("a", limit=1) == [db.sync.read("a")]
        await db.backup(path.with_name("backup"))
        await db.trim()
        await db.check()
        assert (await db.stat())["records"] == 2 and path.with_name("backup").exists()
        assert await pickle.loads(pickle.dumps(db)).get("a") == 6
        assert await db.delete_prefix("a") == 1
        await db.clear()
        assert not db.sync and db.path == str(path) and not db.closed
    assert db.closed and "closed" in repr(db)
    await db.close()


@in_loop
async def test_transaction_commits_or_aborts(db, tasks):
    db.put_many({"a": 1, "b": 2, "c": 3})
    async with tasks.transaction() as txn:
        assert await txn.lock_any("none", "a") == "a"
        await txn.put("d", await txn.add("a") + (await txn.read("b")).value + txn["c"])
        assert await txn.delete("b") and await txn.get("b", 0) == 0
        del txn["c"]
        assert "c" not in txn
        await txn.validate()
    with pytest.raises(KeyError):
        async with tasks.transaction() as txn:
            txn["a"] = 0
            txn["none"]
    with pytest.raises(vershm.ConflictError):
        await tasks.transact(lambda txn: txn.put("d", txn["d"] + db.add("d")), attempts=2)
    assert db == {"a": 2, "d": 9}


@in_loop
async def test_exception_from_a_mix_of_two_states_never_comes_out(db, tasks):
    async def compare(txn):
        if (first := await txn.get("a")) is None:
            db.put_many({"a": 1, "b": 1})
        assert txn["b"] == first
        return first

    assert await tasks.transact(compare) == 1


@in_loop
async def test_only_waits_and_long_batches_yield_to_the_loop(tasks):
    turns = []
    asyncio.get_running_loop().call_soon(turns.append, "ran")
    for name in WAITS.keys() - {"wait", "memoize", "delete_prefix"}:
        await tasks.put("key", 1)
        await WAITS[name](tasks)
    assert not turns
    await tasks.put_many((str(number), 0) for number in range(1001))
    assert turns


@each("call", WAITS)
@in_loop
async def test_task_goes_on_when_the_holder_is_done(db, tasks, call):
    holder = block(db)
    task = await waiting(call(tasks))
    assert_untouched(db)
    holder.commit()
    await task
    assert (db.read("key") != ("key", 1, 1, None)) == (call in WRITES.values())
    assert_unlocked(db)


@pytest.mark.parametrize("holder_leaves", ["before", "after"])
@each("call", WAITS)
@in_loop
async def test_cancelled_wait_has_changed_nothing(db, tasks, call, holder_leaves):
    holder = block(db)
    task = await waiting(call(tasks))
    if holder_leaves == "before":
        holder.abort()
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    holder.abort()
    assert_unlocked(db)
    assert_untouched(db)


@each("call", WAITS)
@in_loop
async def test_wait_times_out(db, tasks, call):
    holder = block(db)
    with vershm.aio.open(db.path, codec="json", lock_timeout=0.002) as hasty:
        with pytest.raises(vershm.LockTimeoutError):
            await (call(tasks, 0.002) if call in TIMED_WAITS.values() else call(hasty))
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.002):
                await call(tasks)
        holder.abort()
        assert_unlocked(db)
        assert_untouched(db)


@in_loop
async def test_close_ends_all_waits(db):
    holder = block(db)
    closing = vershm.aio.Store(copy.copy(db))
    waiters = [await waiting(call(closing)) for call in WAITS.values()]
    closing.close()
    outcomes = await asyncio.gather(*waiters, return_exceptions=True)
    assert {type(outcome) for outcome in outcomes} == {vershm.ClosedError}
    holder.abort()
    assert_unlocked(db)


@in_loop
async def test_waiting_transaction_refuses_other_tasks_but_can_be_aborted(db, tasks):
    holder, txn = block(db), tasks.transaction()
    task = await waiting(txn.lock("a", "key", "z"))
    with pytest.raises(vershm.InvalidError, match="in use"):
        txn["a"] = 1
    await txn.abort()
    with pytest.raises(vershm.InvalidError, match="aborted"):
        await task
    holder.abort()
    assert_unlocked(db)


@in_loop
async def test_many_tasks_hold_locks_at_once(db, tasks):
    everybody = asyncio.Barrier(200)

    async def hold(name):
        async with tasks.lock(name), tasks.transaction() as txn:
            await txn.lock(name)
            txn[name] = 1
            await everybody.wait()

    await asyncio.gather(*(hold(str(number)) for number in range(everybody.parties)))
    assert len(db) == everybody.parties


@in_loop
async def test_waiters_are_served_in_order_of_arrival(db, tasks):
    served = []

    async def queue(number):
        async with tasks.lock("name"):
            served.append(number)
            await asyncio.sleep(0)

    # A stall of this thread for 100 ms lets a later waiter pass, so one orderly round is enough.
    deadline = time.monotonic() + PATIENCE / 4
    while time.monotonic() < deadline:
        served.clear()
        async with tasks.lock("name"):
            waiters = [await waiting(queue(number)) for number in range(10)]
            waiters.pop(4).cancel()
            await asyncio.sleep(0.002)
        await asyncio.gather(*waiters)
        if served == [0, 1, 2, 3, 5, 6, 7, 8, 9]:
            return
    pytest.fail(f"they were served in the order {served}")


@pytest.mark.parametrize("kind", [Thread, Child])
def test_no_update_is_lost_among_several_loops(db, tasks, kind):
    async def slowly(value):
        await asyncio.sleep(0)
        return value + 1

    async def optimistic(txn):
        txn["n"] = await slowly(txn["n"])

    async def count():
        await tasks.modify("n", slowly)
        await tasks.transact(optimistic)
        await tasks.add("n")
        async with tasks.transaction() as txn:
            await txn.lock("n")
            await optimistic(txn)

    async def main():
        await asyncio.gather(*(count() for _ in range(15)))

    db["n"] = 0
    race(kind, *[lambda: asyncio.run(main())] * 3)
    assert db["n"] == 3 * 15 * 4


@in_loop
async def test_stream_of_new_waiters_does_not_put_off_a_timeout(db, tasks):
    first = asyncio.create_task(tasks.wait("news", 0, timeout=0.02))
    while not first.done():
        newcomer = asyncio.create_task(tasks.wait("news", 0))
        await asyncio.sleep(0)
        newcomer.cancel()
    assert isinstance(first.exception(), vershm.LockTimeoutError)


@in_loop
async def test_task_of_an_earlier_attempt_cannot_write_into_a_later_one(db, tasks):
    strays = []

    async def stray(txn):
        await retried.wait()
        await txn.add("n")

    async def function(txn):
        await txn.add("n")
        if not strays:
            strays.append(asyncio.create_task(stray(txn)))
            raise vershm.ConflictError
        retried.set()
        await asyncio.wait(strays)

    retried = asyncio.Event()
    await tasks.transact(function)
    assert db["n"] == 1 and isinstance(strays[0].exception(), vershm.InvalidError)


@pytest.mark.parametrize("patience", [None, 0.002])
def test_task_takes_the_lock_of_a_killed_process(db, tasks, patience):
    holding = Flag()

    def hold():
        with db.lock("name"):
            holding.set()
            Flag().wait()

    async def main():
        holder.kill()
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    return await lock(tasks)

    db["slot"] = 1  # Taking a new slot would find the death by itself.
    holder = Child(hold)
    holding.wait()
    asyncio.run(main())
    assert_unlocked(db)


def test_loop_that_is_closed_with_waiters_holds_up_nobody(db, tasks):
    async def nested():
        async with tasks.lock("outer"):
            await lock(tasks)

    async def later():
        holder.abort()
        await lock(tasks)
        gc.collect()
        async with tasks.lock("outer", timeout=0):
            pass

    holder = block(db)
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda loop, context: None)  # A task was destroyed while pending.
    loop.run_until_complete(waiting(nested()))
    loop.close()
    asyncio.run(waiting(lock(tasks)))  # The first wait in another loop finds the closed one.
    asyncio.run(later())
    assert_unlocked(db)
