"""Random calls, on the store and in a transaction, against a dict of values and versions."""

from typing import NamedTuple

import pytest
from support import SEED

import vershm

pytest.importorskip("hypothesis")

from hypothesis import HealthCheck, seed, settings  # noqa: E402
from hypothesis import strategies as st  # noqa: E402
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule  # noqa: E402
from hypothesis.stateful import run_state_machine_as_test  # noqa: E402

KEYS = st.sampled_from(["a", "a/1", "a/\U0001f600", "a/\udcff", "b"])
PREFIXES = st.sampled_from(["", "a", "a/", "b", "c"])
VALUES = st.sampled_from([0, 1, -3, 2**64, None, "", "x" * 5000, (1, b"2")])
TTLS = st.sampled_from([None, None, 3600, 0, vershm.KEEP_EXPIRY])
GUESSES = st.sampled_from(["none", "right", "wrong"])
DELETED = object()


class Entry(NamedTuple):
    value: object
    version: int
    expires: bool


def encoded(key):
    return key.encode("utf-8", "surrogateescape")


class Machine(RuleBasedStateMachine):
    def __init__(self, path):
        super().__init__()
        path.unlink(missing_ok=True)
        self.db = vershm.open(path, codec="pickle")
        self.model = {}
        self.highest = {}
        self.begin()

    def teardown(self):
        self.db.check()
        self.db.close()

    def begin(self):
        self.txn = self.db.transaction()
        self.reads, self.writes = {}, {}
        self.changed = set()  # Since the transaction read them.

    def version(self, key):
        return self.model[key].version if key in self.model else 0

    def note(self, key, value, ttl=None):
        """Bring the model up to a write that has happened."""
        old = self.model.pop(key, None)
        self.changed |= {key} & set(self.reads)
        if value is DELETED or ttl == 0:
            return
        version = self.db.read(key).version
        assert version == old.version + 1 if old else version > self.highest.get(key, 0)
        self.highest[key] = version
        expires = bool(old and old.expires) if ttl is vershm.KEEP_EXPIRY else bool(ttl)
        self.model[key] = Entry(value, version, expires)

    def guarded(self, call, key, guess, *arguments, **options):
        """Make the call with a guess at the version. Return None if that was rightly refused."""
        actual = self.version(key)
        expected = {"none": None, "right": actual, "wrong": actual + 1}[guess]
        if guess != "wrong":
            return call(key, *arguments, if_version=expected, **options)
        with pytest.raises(vershm.StaleError) as caught:
            call(key, *arguments, if_version=expected, **options)
        assert (caught.value.expected, caught.value.actual) == (expected, actual)

    @rule(key=KEYS, value=VALUES, guess=GUESSES, ttl=TTLS)
    def put(self, key, value, guess, ttl):
        if version := self.guarded(self.db.put, key, guess, value, ttl=ttl):
            self.note(key, value, ttl)
            assert ttl == 0 or version == self.version(key)

    @rule(key=KEYS, guess=GUESSES)
    def delete(self, key, guess):
        if (found := self.guarded(self.db.delete, key, guess)) is not None:
            assert found == (key in self.model)
        if found:
            self.note(key, DELETED)

    @rule(key=KEYS, ttl=st.sampled_from([None, 3600]))
    def touch(self, key, ttl):
        assert self.db.touch(key, ttl) == (key in self.model)
        if key in self.model:
            self.model[key] = self.model[key]._replace(expires=bool(ttl))

    @rule(key=KEYS, delta=st.integers(-2, 2))
    def add(self, key, delta):
        old = self.model[key].value if key in self.model else 0
        if type(old) is not int or old == 2**64:
            pytest.raises(vershm.NotIntegerError, self.db.add, key, delta)
        elif not -2 <= old + delta <= 2:
            caught = pytest.raises(vershm.OutOfRangeError, self.db.add, key, delta, min=-2, max=2)
            assert caught.value.value == old
        else:
            assert self.db.add(key, delta, min=-2, max=2) == old + delta
            self.note(key, old + delta, vershm.KEEP_EXPIRY)

    @rule(key=KEYS)
    def modify(self, key):
        new = [self.model[key].value if key in self.model else "new"]
        assert self.db.modify(key, lambda value: [value], default="new") == new
        self.note(key, new, vershm.KEEP_EXPIRY)

    @rule(key=KEYS, value=VALUES)
    def setdefault_or_pop(self, key, value):
        if key in self.model:
            assert self.db.setdefault(key, value) == self.db.pop(key) == self.model[key].value
            self.note(key, DELETED)
        else:
            assert self.db.pop(key, value) == self.db.setdefault(key, value) == value
            self.note(key, value)

    @rule(prefix=PREFIXES)
    def delete_prefix(self, prefix):
        keys = [key for key in self.model if key.startswith(prefix)]
        assert self.db.delete_prefix(prefix) == len(keys)
        for key in keys:
            self.note(key, DELETED)

    @rule(
        prefix=PREFIXES,
        start=st.none() | KEYS,
        stop=st.none() | KEYS,
        reverse=st.booleans(),
        limit=st.none() | st.integers(0, 3),
    )
    def scan(self, prefix, start, stop, reverse, limit):
        low, high = encoded(start or ""), encoded(stop or "z")
        keys = [key for key in self.model if key.startswith(prefix) and low <= encoded(key) < high]
        found = self.db.scan(prefix, start=start, stop=stop, reverse=reverse, limit=limit)
        assert [r.key for r in found] == sorted(keys, key=encoded, reverse=reverse)[:limit]

    def is_outdated(self, keys):
        return any(self.reads[key] != self.version(key) for key in keys if key in self.reads)

    @rule(key=KEYS, value=VALUES, action=st.sampled_from(["read", "put", "delete"]))
    def use_the_transaction(self, key, value, action):
        try:
            seen = self.txn.get(key, DELETED)
        except vershm.ConflictError:
            assert key in self.changed
            return self.begin()
        stored = self.model[key].value if key in self.model else DELETED
        if not self.is_outdated([key]) or key in self.writes:
            assert seen == self.writes.get(key, stored)
        self.reads.setdefault(key, self.version(key))
        if action == "put":
            self.txn[key] = self.writes[key] = value
        elif action == "delete" and seen is not DELETED and key not in self.changed:
            del self.txn[key]
            self.writes[key] = DELETED

    @rule()
    def commit(self):
        try:
            self.txn.commit()
        except vershm.ConflictError:
            assert self.changed
        else:
            assert not self.is_outdated(self.reads)
            for key, value in self.writes.items():
                self.note(key, value)
        self.begin()

    @invariant()
    def holds_what_the_model_holds(self):
        found = {r.key: (r.value, r.version, r.expires_at is not None) for r in self.db.scan()}
        assert found == self.model
        assert len(self.db) == len(self.model)


def test_random_calls_agree_with_the_model(path):
    run_state_machine_as_test(
        seed(SEED)(lambda: Machine(path)),
        settings=settings(
            max_examples=20,
            stateful_step_count=50,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
