"""Ordered stores, scans, and ranges in transactions."""

import asyncio
import itertools
import pickle
import random
import signal
import tracemalloc

import pytest
from support import PATIENCE, SEED, Child, Flag, Thread, each, race, until
from test_only_slow_calls_release_the_gil import lets_another_thread_run

import vershm


@pytest.fixture
def new_ordered_store(path):
    vershm.open(path, ordered=True).close()


@pytest.fixture
def db(new_ordered_store, db):
    return db


def fill(db, count):
    keys = [f"k/{number:05}" for number in range(count)]
    db.put_many(dict.fromkeys(keys, 0))
    return keys


def keys_of(records):
    return [record.key for record in records]


def batches(monkeypatch):
    """Return a list that gets the size of each batch of keys that a scan lists."""
    sizes, fetch = [], vershm.ranges.Cursor.fetch

    def counting(cursor):
        sizes.append(len(keys := fetch(cursor)))
        return keys

    monkeypatch.setattr(vershm.ranges.Cursor, "fetch", counting)
    return sizes


def test_order_is_chosen_by_the_creator_and_binds_everyone(db, path):
    fill(db, 10)
    assert db.stat()["tree_bytes"] > 0 and "tree_bytes" not in db.stat(quick=True)
    with vershm.open(path) as again, vershm.aio.open(path, ordered=True) as tasks:
        assert db.ordered and again.ordered and tasks.ordered
    with vershm.open(path.with_name("plain")) as plain:
        assert (plain.ordered, plain.stat()["tree_bytes"]) == (False, 0)
        for call in vershm.Transaction.scan, vershm.Transaction.lock_next:
            with pytest.raises(vershm.IncompatibleError, match="ordered"):
                call(plain.transaction())
    with pytest.raises(vershm.IncompatibleError):
        vershm.open(plain.path, ordered=True)
    with pytest.raises(vershm.InvalidError, match="ordered"):
        vershm.open(path, ordered="no")
    with pytest.raises(vershm.ClosedError):
        again.ordered


def test_restore_convert_and_pickle_keep_the_order_unless_told(path):
    def is_ordered(path):
        with vershm.open(path, readonly=True) as store:
            assert list(store.items()) == [("a", b"1")]
            return store.ordered

    backup = path.with_name("backup")
    with vershm.open(path, ordered=True) as db:
        db["a"] = b"1"
        db.backup(backup)
        pickled = pickle.dumps(db)
    for ordered in None, False:
        vershm.restore(backup, new := path.with_name(str(ordered)), ordered=ordered)
        assert is_ordered(new) is (ordered is None)
    for ordered, expected in (False, False), (None, False), (True, True), (None, True):
        vershm.convert(path, ordered=ordered)
        assert is_ordered(path) is expected
    assert pickle.loads(pickled).ordered
    vershm.convert(path, ordered=False)
    with pytest.raises(vershm.IncompatibleError):
        pickle.loads(pickled)


def random_key(rng, shortest=1):
    return bytes(rng.choices(b"\0a\xc3\xa9\xff", k=rng.randint(shortest, 4)))


def random_range(rng):
    def bound():
        return rng.choice([None, None, random_key(rng, 0), random_key(rng) + bytes(2000)])

    return {
        "prefix": random_key(rng, 0)[: rng.randrange(3)],
        "start": bound(),
        "stop": bound(),
        "reverse": rng.random() < 0.5,
        "limit": rng.choice([None, None, 0, 1, 3, 16, 17, 100, 10**30]),
    }


def in_model(model, prefix, start, stop, reverse, limit):
    keys = [key for key in sorted(model, reverse=reverse) if key.startswith(prefix)]
    keys = [key for key in keys if key >= (start or b"") and (stop is None or key < stop)]
    return [(key.decode("utf-8", "surrogateescape"), model[key]) for key in keys[:limit]]


def change_both(rng, target, model, count):
    for _ in range(count):
        key = random_key(rng)
        if rng.random() < 0.3:
            target.delete(key)
            model.pop(key, None)
        else:
            target[key] = model[key] = rng.randrange(1000)


@pytest.mark.parametrize("ordered", [True, False])
def test_scans_agree_with_a_model(path, ordered):
    rng, model = random.Random(SEED), {}

    def check(records, model, arguments):
        assert [record[:2] for record in records] == in_model(model, **arguments), arguments

    async def main(tasks, db):
        for _ in range(100):
            change_both(rng, db, model, 10)
            arguments = random_range(rng)
            check(db.scan(**arguments), model, arguments)
            check(await tasks.scan(**arguments), model, arguments)
            if ordered:
                txn, seen = db.transaction(), dict(model)
                change_both(rng, txn, seen, 20)
                check(txn.scan(**arguments), seen, arguments)
                txn.abort()
                async with tasks.transaction() as txn:
                    check(await txn.scan(**arguments), model, arguments)

    with vershm.aio.open(path, codec="json", ordered=ordered) as tasks:
        asyncio.run(main(tasks, tasks.sync))


def test_ordered_store_iterates_in_order_and_clears_in_batches(db):
    keys = fill(db, 2500)
    assert list(db) == keys == [key for key, _ in db.items()]
    assert keys_of(db.scan(reverse=True)) == keys[::-1]
    assert db.popitem() == (keys[0], 0)
    assert asyncio.run(vershm.aio.Store(db).delete_prefix("k/")) == len(keys) - 1
    assert not db


def test_scan_of_an_ordered_store_lists_little_more_than_it_yields(db, monkeypatch):
    keys, sizes = fill(db, 5000), batches(monkeypatch)
    assert next(db.scan()).key == keys[0] and keys_of(db.scan(limit=3)) == keys[:3]
    assert sizes == [16, 3]
    assert keys_of(db.scan()) == keys and max(sizes) <= 1024


def test_scan_holds_one_value_at_a_time(path):
    with vershm.open(path, ordered=True) as db:
        db.put_many((str(number), bytes(100_000)) for number in range(50))
        tracemalloc.start()
        try:
            assert sum(len(record.value) for record in db.scan()) == 5_000_000
            assert tracemalloc.get_traced_memory()[1] < 1_000_000
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("ordered", [True, False])
def test_limit_is_met_though_records_go_before_their_turn(path, ordered, monkeypatch):
    with vershm.open(path, codec="json", ordered=ordered) as db:
        keys, sizes, found = fill(db, 3000), batches(monkeypatch), []
        for record in db.scan(limit=5):
            found.append(record.key)
            db.delete_prefix(record.key[:-2])
        assert found == keys[:500:100]
        if not ordered:
            assert len(sizes) == 2
            assert len(list(db.scan())) == 2500 and len(sizes) == 3


def test_long_scan_lets_threads_tasks_and_signal_handlers_run(db):
    keys = fill(db, 3000)
    assert lets_another_thread_run(lambda: list(db.scan()), PATIENCE)

    async def main():
        other = asyncio.create_task(asyncio.sleep(0))
        return [other.done() async for _ in vershm.aio.Store(db).scan()][-1]

    assert asyncio.run(main())

    def stop_if_halfway(*_):
        if 0 < len(found) < len(keys):
            raise KeyboardInterrupt
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.001)

    before, found = signal.signal(signal.SIGVTALRM, stop_if_halfway), []
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.001)
            until(lambda: found.clear() or found.extend(db.scan()))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def test_of_six_processes_that_book_a_room_exactly_three_succeed(db):
    have_looked = [Flag() for _ in range(6)]

    def book(guest):
        def attempt(txn):
            bookings = len(list(txn.scan("room/1/")))
            # So each has seen an empty room before any of them commits.
            have_looked[guest].set()
            for flag in have_looked:
                flag.wait()
            if bookings < 3:
                txn[f"room/1/{guest}"] = guest
            return bookings < 3

        return db.transact(attempt)

    booked = race(Child, *(lambda guest=guest: book(guest) for guest in range(6)))
    assert [record.value for record in db.scan()] == [g for g in range(6) if booked[g]]
    assert sum(booked) == 3


@each(
    "read",
    {
        "limit": lambda txn: list(txn.scan(limit=5)),
        "early stop": lambda txn: list(itertools.islice(txn.scan(), 5)),
    },
)
def test_commit_checks_the_part_that_was_read_and_little_more(db, read):
    keys = fill(db, 100)
    with db.transaction() as txn:
        assert keys_of(read(txn)) == keys[:5]
        db[keys[10]] = 1
    # The third lies between two batches.
    for change in keys[4], "a", keys[2] + "x":
        with pytest.raises(vershm.ConflictError), db.transaction() as txn:
            read(txn)
            db[change] = 1
        if change not in keys:
            del db[change]


def test_scan_cannot_outlive_its_transaction(db):
    fill(db, 3)
    with db.transaction() as txn:
        records = txn.scan()
    with pytest.raises(vershm.InvalidError, match="ended"):
        next(records)
    with pytest.raises(TypeError, match="generator"):
        db.transact(vershm.Transaction.scan)


@pytest.mark.parametrize("call", ["scan", "lock_next"])
def test_bad_ranges_are_refused(db, call):
    with db.transaction() as txn:
        for arguments in {"prefix": None}, {"start": 1}, {"stop": 0}, {"limit": 1.5}:
            with pytest.raises(TypeError):
                getattr(txn, call)(**arguments)
        with pytest.raises(vershm.InvalidError):
            getattr(txn, call)(limit=-1)


def test_lock_next_takes_the_first_free_record_of_its_range(db):
    db.put_many(dict.fromkeys(["a", "k/1", "k/2", "k/3", "k/\udcff", "z"], 0))
    holder = db.transaction()
    assert holder.lock_next("k/") == "k/1"
    with db.transaction() as txn:
        for empty in {"prefix": "none"}, {"prefix": "k/", "limit": 1}, {"limit": 0}, {"stop": ""}:
            for timeout in 0, 0.001:
                with pytest.raises(vershm.LockTimeoutError):
                    txn.lock_next(**empty, timeout=timeout)
        assert txn.lock_next(b"k/", reverse=True) == "k/\udcff"
        assert [txn.lock_next(start="b", stop="l") for _ in range(2)] == ["k/2", "k/3"]
        with pytest.raises(vershm.DeadlockError):
            db["k/2"] = 1


def test_lock_next_waits_for_a_new_record_an_unlock_or_a_close(db):
    first, second = db.transaction(), db.transaction()
    waiter = Thread(first.lock_next, "k/").waiting()
    db["k/1"] = 0
    assert waiter.result() == "k/1"
    waiter = Thread(second.lock_next, "k/").waiting()
    first.abort()
    assert waiter.result() == "k/1"
    waiter = Thread(second.lock_next, "k/").waiting()
    db.close()
    with pytest.raises(vershm.ClosedError):
        waiter.result()


def test_transaction_is_usable_after_a_cancelled_lock_next(db):
    async def main(tasks):
        async with tasks.transaction() as txn:
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(0.001):
                    await txn.lock_next("k/")
            key, _ = await asyncio.gather(txn.lock_next("k/"), tasks.put("k/1", 0))
            del txn[key]

    asyncio.run(main(vershm.aio.Store(db)))
    assert not db
