"""Each call on records, with each of its arguments."""

import math
import pickle
import time
from collections.abc import MutableMapping

import pytest
from support import TIMED_WAITS, WAITS, WRITES, Thread, assert_unlocked, assert_untouched
from support import block, each, until

import vershm

HOUR = 3600


def keys(records):
    return [record.key for record in records]


def test_missing_record(db):
    assert (db.get("a"), db.get("a", 5), db.get(key="a", default=6)) == (None, 5, 6)
    assert db.read("a") is None
    assert "a" not in db
    assert db.delete("a") is False
    assert db.touch("a", HOUR) is False
    assert db.pop("a", None) is None
    for call in db.__getitem__, db.__delitem__, db.pop, db.ttl, lambda key: db.modify(key, str):
        with pytest.raises(KeyError) as caught:
            call(b"a")
        assert caught.value.args == (b"a",)
    with pytest.raises(KeyError):
        db.popitem()


def test_record_has_key_value_version_and_deadline(db):
    assert db.put("a", [1]) == 1
    record = db.read(b"a")
    assert isinstance(record, vershm.Record)
    assert (record.key, record.value, record.version, record.expires_at) == ("a", [1], 1, None)
    assert tuple(record) == ("a", [1], 1, None)
    assert pickle.loads(pickle.dumps(record)) == record


def test_stored_none_is_not_a_missing_record(db):
    db["a"] = None
    assert db.get("a", 5) is None
    assert db.get_many(["a"]) == {"a": None}
    assert db.setdefault("a", 5) is None
    assert db.popitem() == ("a", None)


def test_if_version_guards_each_write(db):
    assert db.put("a", 1, if_version=0) == 1
    assert db.put("a", 2, if_version=1) == 2
    assert db.touch("a", HOUR, if_version=2) is True
    assert db.delete("a", if_version=2) is True
    assert db.delete("a", if_version=0) is False
    assert db.put("a", 3) > 2


def test_add_counts_within_its_bounds(db):
    assert db.add("n") == 1
    assert db.add("n", 9, max=10) == 10
    assert db.add("n", delta=-10, min=0) == 0
    assert db.add("n", -(2**63)) == db["n"] == -(2**63)
    with pytest.raises(vershm.OutOfRangeError):
        db.add("n", -1)
    with pytest.raises(vershm.OutOfRangeError):
        db.add("new", 1, max=0)
    assert dict(db) == {"n": -(2**63)}


@each(
    "create",
    {
        "put": lambda db, ttl: db.put("a", 1, ttl=ttl),
        "add": lambda db, ttl: db.add("a", ttl=ttl),
        "put_many": lambda db, ttl: db.put_many({"a": 1}, ttl=ttl),
        "setdefault": lambda db, ttl: db.setdefault("a", 1, ttl=ttl),
        "modify": lambda db, ttl: db.modify("a", abs, default=1, ttl=ttl),
        "touch": lambda db, ttl: db.put("a", 1) and db.touch("a", ttl),
        "txn.put": lambda db, ttl: db.transact(lambda txn: txn.put("a", 1, ttl=ttl)),
        "txn.add": lambda db, ttl: db.transact(lambda txn: txn.add("a", ttl=ttl)),
    },
)
def test_ttl_is_in_seconds(db, create):
    before = time.time()
    create(db, HOUR + 0.5)
    assert before - 0.1 <= db.read("a").expires_at - HOUR - 0.5 <= time.time() + 0.1
    assert HOUR / 2 < db.ttl("a") <= HOUR + 0.6
    for ttl in 0, -1, -math.inf, 0.0001:
        db.clear()
        create(db, ttl)
        until(lambda: "a" not in db)
    for ttl in None, math.inf, 1e300:
        db.clear()
        create(db, ttl)
        assert db.ttl("a") is None


def test_only_a_plain_put_and_touch_replace_the_expiry(db):
    db.put("a", 1, ttl=HOUR)
    deadline = db.read("a").expires_at
    db.add("a", ttl=9 * HOUR)
    db.modify("a", abs, ttl=9 * HOUR)
    db.setdefault("a", 0, ttl=9 * HOUR)
    db.put("a", 5, ttl=vershm.KEEP_EXPIRY)
    assert db.read("a") == ("a", 5, 4, deadline)
    db.touch("a", None)
    assert db.read("a") == ("a", 5, 4, None)
    db.touch("a", HOUR)
    db["a"] = 6
    assert db.ttl("a") is None


def test_modify_starts_over_with_the_newer_value(db):
    seen = []

    def change(value):
        seen.append(list(value))
        value.append("mine")
        if len(seen) == 1:
            db["a"] = ["theirs"]
        if len(seen) == 2:
            del db["a"]
        return value

    default = []
    assert db.modify("a", change, default=default) == db["a"] == ["mine"]
    assert seen == [[], ["theirs"], []]
    assert default == []


def test_modify_that_raises_changes_nothing(db):
    db["a"] = 0
    with pytest.raises(ZeroDivisionError):
        db.modify("a", lambda value: 1 / value)
    assert db.read("a").version == 1


def test_many_records_go_one_by_one(db):
    db.put_many({"a": 1, b"b": 2})
    with pytest.raises(TypeError):
        db.put_many(iter([("c", 3), ("d", object()), ("e", 5)]))
    assert db.get_many(iter([b"a", "b", "c", "d", "e"])) == {b"a": 1, "b": 2, "c": 3}


def test_scan_orders_keys_by_their_bytes(db):
    db.put_many(dict.fromkeys(["b/\udcff", "b/\U0001f600", "b/2", "b/10", "a", "c"], 0))
    ordered = ["b/10", "b/2", "b/\U0001f600", "b/\udcff"]
    assert keys(db.scan()) == ["a", *ordered, "c"]
    assert keys(db.scan(b"b/")) == ordered
    assert keys(db.scan(prefix="b/", reverse=True, limit=3)) == ordered[:0:-1]
    assert keys(db.scan(start="b/2", stop=b"b/\xff")) == ordered[1:3]
    assert keys(db.scan(limit=0)) == []


def test_iteration_skips_what_is_deleted_meanwhile(db):
    for view in db.scan, db.items, db.values:
        db.put_many({"a": 1, "b": 2, "c": 3})
        records = iter(view())
        next(records)
        db.clear()
        assert list(records) == []


def test_store_is_a_mutable_mapping(db):
    assert isinstance(db, MutableMapping)
    assert not db
    db.update({"a/1": 1}, b=2)
    db.put("expired", 3, ttl=0)
    assert db and len(db) == 2
    assert db == {"a/1": 1, "b": 2}
    assert 2 in db.values() and 3 not in db.values()
    assert ("b", 2) in db.items()
    assert db.keys() & {"b", "c"} == {"b"}
    assert db.delete_prefix("a/") == 1
    assert list(db) == ["b"]


def test_wait_returns_the_other_version(db):
    assert db.wait("a", 7) == 0
    created = Thread(db.wait, "a", 0).waiting()
    db["a"] = 1
    assert created.result() == 1
    deleted = Thread(db.wait, "a", 1, 1e300).waiting()
    del db["a"]
    assert deleted.result() == 0
    assert db.wait("a", db.put("a", 1, ttl=0.01)) == 0


@each("call", WAITS)
def test_call_goes_on_when_the_holder_is_done(db, call):
    holder = block(db)
    waiter = Thread(call, db).waiting()
    assert_untouched(db)
    holder.commit()
    waiter.result()
    assert (db.read("key") != ("key", 1, 1, None)) == (call in WRITES.values())
    assert_unlocked(db)


@pytest.mark.parametrize("timeout", [0, 0.005])
@each("call", WAITS)
def test_call_that_times_out_has_changed_nothing(db, call, timeout):
    holder = block(db)
    with vershm.open(db.path, codec="json", lock_timeout=timeout) as hasty:
        began = time.monotonic()
        with pytest.raises(vershm.LockTimeoutError):
            call(db, timeout) if call in TIMED_WAITS.values() else call(hasty)
        assert time.monotonic() - began >= timeout - 0.001
        holder.abort()
        assert_untouched(db)
        assert_unlocked(db)


@pytest.mark.parametrize(
    "error, call",
    [
        (TypeError, "db.get()"),
        (TypeError, "db.get('a', 1, 2)"),
        (TypeError, "db.get('a', key='b')"),
        (TypeError, "db.get('a', fallback=1)"),
        (TypeError, "db.put('a')"),
        (TypeError, "db.put(value=1)"),
        (TypeError, "db.put('a', 1, 0)"),
        (TypeError, "db.put('a', 1, if_version=1.0)"),
        (ValueError, "db.put('a', 1, if_version=-1)"),
        (OverflowError, "db.put('a', 1, if_version=2**64)"),
        (TypeError, "db.put('a', 1, ttl='5')"),
        (ValueError, "db.put('a', 1, ttl=math.nan)"),
        (TypeError, "db.add('a', 1.5)"),
        (TypeError, "db.add('a', None)"),
        (OverflowError, "db.add('a', 2**63)"),
        (TypeError, "db.add('a', max='1')"),
        (TypeError, "db.touch('a')"),
        (TypeError, "db.get_many('ab')"),
        (TypeError, "db.delete_prefix(None)"),
        (TypeError, "db.scan(1)"),
        (TypeError, "db.scan(start=1)"),
        (ValueError, "db.scan(limit=-1)"),
        (TypeError, "db.wait('a', None)"),
        (ValueError, "db.wait('a', 0, -1)"),
        (ValueError, "db.wait('a', 0, math.nan)"),
        (TypeError, "db.lock('a', timeout='1')"),
        (TypeError, "db.lock(1).__enter__()"),
        (ValueError, "db.transact(id, attempts=0)"),
        (ValueError, "db.transact(id, timeout=-1)"),
        (ValueError, "db.transaction().lock('a', mode=9)"),
        (TypeError, "db.transaction().lock(['a', 'b'])"),
        (TypeError, "list(db.transaction())"),
        (ValueError, "db.backup('a\\0b')"),
    ],
)
def test_bad_argument_is_refused(db, error, call):
    with pytest.raises(error):
        eval(call)
    assert not db
