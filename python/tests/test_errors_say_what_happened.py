import errno
import pickle

import pytest
from support import each

import vershm


def stale_in_transaction(db):
    db.transaction().put("a", 1, if_version=7)


def conflict(db):
    with db.transaction() as txn:
        txn["a"] += 1
        db.add("a")


def deadlock(db):
    with db.lock("name"), db.lock("name"):
        pass


def not_integer(db):
    db["text"] = "x"
    db.add("text")


def full(db):
    vershm.open(db.path + ".small", max_size="2M")["a"] = bytes(4 << 20)


def incompatible(db):
    with open(db.path + ".text", "w") as file:
        file.write("no store\n" * 1000)
    vershm.open(file.name)


def corrupt(db):
    db.backup(db.path + ".backup")
    with open(db.path + ".backup", "r+b") as file:
        file.truncate(file.seek(-1, 2))
    vershm.restore(file.name, db.path + ".new")


def closed(db):
    db.close()
    db.get("a")


STALE = (vershm.StaleError, {"expected": 7, "actual": 1})
FAILURES = {
    "stale put": (lambda db: db.put("a", 1, if_version=7), *STALE),
    "stale delete": (lambda db: db.delete("a", if_version=7), *STALE),
    "stale touch": (lambda db: db.touch("a", 1, if_version=7), *STALE),
    "stale txn.put": (stale_in_transaction, *STALE),
    "stale txn.delete": (lambda db: db.transaction().delete("a", if_version=7), *STALE),
    "exists": (
        lambda db: db.put("a", 1, if_version=0),
        vershm.StaleError,
        {"expected": 0, "actual": 1},
    ),
    "absent": (
        lambda db: db.put("b", 1, if_version=1),
        vershm.StaleError,
        {"expected": 1, "actual": 0},
    ),
    "conflict": (conflict, vershm.ConflictError, {}),
    "deadlock": (deadlock, vershm.DeadlockError, {"retryable": False}),
    "timeout": (lambda db: db.wait("a", 1, 0), vershm.LockTimeoutError, {}),
    "range": (lambda db: db.add("a", -6, min=0), vershm.OutOfRangeError, {"value": 5}),
    "txn range": (
        lambda db: db.transaction().add("a", max=5),
        vershm.OutOfRangeError,
        {"value": 5},
    ),
    "not integer": (not_integer, vershm.NotIntegerError, {}),
    "full": (full, vershm.FullError, {}),
    "incompatible": (incompatible, vershm.IncompatibleError, {}),
    "corrupt": (corrupt, vershm.CorruptError, {}),
    "read only": (
        lambda db: vershm.open(db.path, readonly=True).add("a"),
        vershm.ReadOnlyError,
        {},
    ),
    "invalid": (lambda db: db.get(""), vershm.InvalidError, {}),
    "closed": (closed, vershm.ClosedError, {}),
}


@each("failure", FAILURES)
def test_error_keeps_its_class_text_and_details_through_pickle(db, failure):
    cause, kind, details = failure
    db["a"] = 5
    with pytest.raises(vershm.Error) as caught:
        cause(db)
    assert str(caught.value)
    for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
        assert (type(error), str(error), vars(error)) == (kind, str(caught.value), details)


def test_errors_have_the_usual_bases():
    assert issubclass(vershm.Error, Exception)
    assert issubclass(vershm.LockTimeoutError, TimeoutError)
    for kind in vershm.InvalidError, vershm.ClosedError, vershm.NotIntegerError:
        assert issubclass(kind, ValueError)


def test_text_names_the_key_and_the_versions(db):
    db["a"] = 5
    for cause, *_ in (FAILURES[name] for name in FAILURES if name.startswith("stale")):
        with pytest.raises(vershm.StaleError, match='"a" at version 7.* version 1'):
            cause(db)


def test_system_error_is_the_usual_oserror_and_names_the_path(path):
    path.touch()
    for name, kind, number in [
        (path.parent / "no\udcff" / "store", FileNotFoundError, errno.ENOENT),
        (path / "store", NotADirectoryError, errno.ENOTDIR),
    ]:
        with pytest.raises(kind, match=path.parent.name) as caught:
            vershm.open(name)
        assert caught.value.errno == number
        assert not isinstance(caught.value, vershm.Error)
