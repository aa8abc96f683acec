"""Transactions, their retries and their locks."""

import pytest
from support import Thread, assert_unlocked, block

import vershm
from vershm import LockMode


def is_free(db, lock):
    """Whether somebody else could do lock(txn) now."""
    try:
        Thread(db.transact, lock).result()
    except vershm.LockTimeoutError:
        return False
    return True


def test_writes_show_together_at_the_end(db):
    db.put_many({"a": 1, "b": 2, "c": 3}, ttl=3600)
    stored = db.read("a")
    with db.transaction() as txn:
        assert txn.read("a") == stored
        assert txn.put("a", 10, if_version=1) is None
        assert txn.add("n", 5, min=0, max=5) == 5
        assert (txn.delete("b", if_version=1), txn.delete("b")) == (True, False)
        del txn["c"]
        assert txn.read("a") == ("a", 10, 1, stored.expires_at)
        assert (txn.get("b", 0), txn.read("b"), "c" in txn, "n" in txn) == (0, None, False, True)
        with pytest.raises(KeyError):
            txn["c"]
        assert db == {"a": 1, "b": 2, "c": 3}
    assert db == {"a": 10, "n": 5}


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_exception_aborts(db, error):
    def fail(txn):
        txn.lock("key")
        txn["key"] = 1
        raise error

    with pytest.raises(error), db.transaction() as txn:
        fail(txn)
    with pytest.raises(error):
        db.transact(fail)
    assert not db
    assert_unlocked(db)


def test_transaction_may_be_ended_inside_its_block(db):
    with db.transaction() as txn:
        txn["aborted"] = 1
        txn.abort()
    with db.transaction() as txn:
        txn["committed"] = 1
        txn.commit()
    db.transact(lambda txn: txn.put("aborted", 1) or txn.abort())
    assert list(db) == ["committed"]


def test_dropped_transaction_is_aborted(db):
    txn = db.transaction()
    txn.lock("key")
    txn["key"] = 1
    del txn
    assert not db
    assert_unlocked(db)


def test_changed_read_is_a_conflict(db):
    txn = db.transaction()
    txn["b"] = txn.get("a")
    txn.validate()
    db["a"] = 1
    for call in txn.validate, lambda: txn.lock("a"), txn.commit:
        with pytest.raises(vershm.ConflictError):
            call()
    assert "b" not in db


def test_transaction_may_pass_to_another_thread(db):
    txn = Thread(db.transaction).result()
    Thread(txn.lock, "key").result()
    txn["key"] = 1
    Thread(txn.commit).result()
    assert db["key"] == 1
    assert_unlocked(db)


def losing(db, times):
    """A function for transact() that loses so many races, and counts its runs in "runs"."""

    def function(txn):
        txn["result"] = runs = txn.get("runs", 0)
        if runs < times:
            db.add("runs")
        return runs

    return function


def test_transact_retries_and_returns_the_result(db):
    assert db.transact(losing(db, 3)) == db["result"] == 3


@pytest.mark.parametrize(
    "limit, runs", [({"attempts": 1}, 1), ({"attempts": 3}, 3), ({"timeout": 0}, 1)]
)
def test_transact_gives_up_at_its_limit(db, limit, runs):
    with pytest.raises(vershm.ConflictError):
        db.transact(losing(db, 100), **limit)
    assert db == {"runs": runs}


def test_exception_from_a_mix_of_two_states_never_comes_out(db):
    db.put_many({"a": 0, "b": 0})

    def compare(txn):
        first = txn["a"]
        if first == 0:
            db.put_many({"a": 1, "b": 1})
        assert txn["b"] == first
        return first

    assert db.transact(compare) == 1


def test_transact_refuses_an_async_function(db):
    async def function(txn):
        txn["a"] = 1

    with pytest.raises(TypeError, match="aio"):
        db.transact(function)


def test_transact_refuses_a_generator(db):
    with pytest.raises(TypeError, match="generator"):
        db.transact(lambda txn: (txn.add(key) for key in "ab"))


@pytest.mark.parametrize(
    "mode, admits_sharers, admits_writers, version",
    [
        (LockMode.OPTIMISTIC, True, True, 1),
        (LockMode.OPTIMISTIC_FORCE_INCREMENT, True, True, 2),
        (LockMode.PESSIMISTIC_READ, True, False, 1),
        (LockMode.PESSIMISTIC_WRITE, False, False, 1),
        (LockMode.PESSIMISTIC_FORCE_INCREMENT, False, False, 2),
    ],
)
def test_lock_mode(db, mode, admits_sharers, admits_writers, version):
    db["a"] = 1
    with db.transaction() as txn:
        txn.lock("a", mode=mode)
        assert db["a"] == 1
        shared = LockMode.PESSIMISTIC_READ
        assert is_free(db, lambda other: other.lock("a", mode=shared, timeout=0)) == admits_sharers
        assert is_free(db, lambda other: other.lock("a", timeout=0)) == admits_writers
    assert db.read("a").version == version


@pytest.mark.parametrize("count", [0, 5, 300])
def test_lock_takes_all_of_its_keys_or_none(db, count):
    others = [f"other/{n}" for n in range(count)]
    holder = block(db)
    with db.transaction() as txn:
        with pytest.raises(vershm.LockTimeoutError):
            txn.lock("key", *others, timeout=0.001)
        assert is_free(db, lambda other: other.lock(*others, timeout=0))
        holder.abort()
        txn.lock("key", *others)
        assert not is_free(db, lambda other: other.lock(["key", *others][-1], timeout=0))


def test_lock_any_skips_locked_and_missing_keys(db):
    db.put_many({"a": 1, "b": 2})
    takers = [db.transaction() for _ in range(3)]
    assert [txn.lock_any("missing", "a", b"b") for txn in takers] == ["a", b"b", None]
    assert db.transaction().lock_any("missing") is None


@pytest.mark.parametrize("shared", [False, True])
def test_advisory_lock_keeps_out_only_other_lockers(db, shared):
    lock = db.lock("name", shared=shared)
    for _ in range(2):
        with pytest.raises(ZeroDivisionError), lock as entered:
            assert entered is lock
            assert is_free(db, lambda txn: txn.lock_name("name", shared=True, timeout=0)) == shared
            assert not is_free(db, lambda txn: txn.lock_name("name", timeout=0))
            db.transact(lambda txn: txn.lock("name") or txn.add("name"))
            1 / 0
        assert_unlocked(db)
    assert db["name"] == 2


def test_lock_may_be_left_on_another_thread(db):
    lock = db.lock("name")
    Thread(lock.__enter__).result()
    lock.__exit__(None, None, None)
    assert_unlocked(db)


def test_earlier_attempt_cannot_write_into_a_later_one(db):
    attempts, lose = [], losing(db, 1)

    def function(txn):
        for earlier in attempts:
            with pytest.raises(vershm.InvalidError):
                earlier["stray"] = 1
        attempts.append(txn)
        return lose(txn)

    assert db.transact(function) == 1
    assert "stray" not in db
