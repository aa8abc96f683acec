import copy
import os
import pickle
import stat

import pytest
from support import WRITES, Thread, each

import vershm

KIB = bytes(1024)


def test_path_may_be_text_bytes_or_relative(path, monkeypatch):
    odd = path.with_name("\udcff")
    monkeypatch.chdir(path.parent)
    stores = [vershm.open(name) for name in (odd, str(odd), bytes(odd), odd.name)]
    assert {(store.path, store.id) for store in stores} == {(str(odd), stores[0].id)}
    assert vershm.open(path).id != stores[0].id


def test_with_closes_the_store(path):
    with vershm.open(path) as db:
        assert not db.closed and repr(db) == f"<vershm.Store {str(path)!r}>"
    assert db.closed and "closed" in repr(db)
    db.close()


@pytest.mark.parametrize("options", [{"create": False}, {"readonly": True}], ids=str)
def test_missing_store_is_not_created(path, options):
    with pytest.raises(FileNotFoundError):
        vershm.open(path, **options)
    assert not path.exists()


def test_removed_store_goes_on_working(path):
    with vershm.open(path) as db:
        assert not db.unlinked
        path.unlink()
        assert db.unlinked and db.add("n") == 1


@pytest.mark.parametrize("options, mode", [({}, 0o600), ({"mode": 0o666}, 0o666)])
def test_mode_overrules_the_umask(path, options, mode):
    vershm.open(path, **options).close()
    assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parametrize(
    "given, size",
    [(4 << 20, 4 << 20), ("64M", 64 << 20), ("1.5 GiB", 3 << 29), ("4096kb", 4 << 20)]
    + [(unlimited, 256 << 30) for unlimited in (None, 10**30)],
)
def test_max_size_is_bytes_or_text(path, given, size):
    with vershm.open(path, max_size=given) as db:
        assert db.stat()["max_bytes"] == size


@pytest.mark.parametrize(
    "options, error",
    [
        ({"max_size": "lots"}, vershm.InvalidError),
        ({"max_size": -1}, vershm.InvalidError),
        ({"max_size": 1000}, vershm.InvalidError),
        ({"max_size": 1e9}, TypeError),
        ({"mode": 0o4755}, vershm.InvalidError),
        ({"mode": "600"}, TypeError),
        ({"evict": "sometimes", "max_size": "4M"}, vershm.InvalidError),
        ({"evict": True}, vershm.InvalidError),
        ({"lock_timeout": -1}, vershm.InvalidError),
        ({"codec": "yaml"}, vershm.InvalidError),
        ({"codec": None}, TypeError),
    ],
    ids=str,
)
def test_bad_option_creates_nothing(path, options, error):
    with pytest.raises(error):
        vershm.open(path, **options)
    assert not list(path.parent.iterdir())


@each("write", WRITES | {"lock": lambda db: db.lock("a").__enter__(), "trim": vershm.Store.trim})
def test_readonly_store_refuses_to_write(db, write):
    db["key"] = 1
    with vershm.open(db.path, readonly=True, codec="json") as reader:
        with pytest.raises(vershm.ReadOnlyError):
            write(reader)
        assert list(reader.scan()) == [("key", 1, 1, None)]


def test_readonly_store_follows_the_writer(db):
    with vershm.open(db.path, readonly=True, codec="json") as reader:
        waiter = Thread(reader.wait, "a", 0).waiting()
        db["a"] = 5
        assert waiter.result() == 1
        assert reader.transact(lambda txn: txn["a"]) == 5
        with db.lock("name"), pytest.raises(vershm.LockTimeoutError):
            reader.wait("a", 1, timeout=0.001)


def fill(db, ttl=None):
    for number in range(4000):
        db.put(f"key/{number}", KIB, ttl=ttl)


def test_full_store_refuses_writes_until_there_is_room(path):
    with vershm.open(path, max_size="2M") as db:
        with pytest.raises(vershm.FullError):
            fill(db)
        count = len(db)
        with pytest.raises(vershm.FullError), db.transaction() as txn:
            txn["key/0"] = b"changed"
            txn["large"] = KIB * 1024
        assert list(db.values()) == [KIB] * count
        db.clear()
        db["key/0"] = KIB
        db.check()


def test_cache_evicts_to_make_room(path):
    with vershm.open(path, max_size="2M", evict=True) as db:
        fill(db)
        assert db.stat()["evictions"] == 4000 - len(db) > 0


def test_expiring_cache_keeps_records_without_an_expiry(path):
    with vershm.open(path, max_size="2M", evict="expiring") as db:
        db["kept"] = KIB
        fill(db, ttl=3600)
        assert db["kept"] == KIB
        with pytest.raises(vershm.FullError):
            fill(db)


@pytest.mark.parametrize("made", [False, True, "expiring"])
@pytest.mark.parametrize("asked", [False, True, "expiring"])
def test_existing_store_must_evict_as_asked(path, made, asked):
    vershm.open(path, max_size="2M", evict=made).close()
    if asked in (False, made):
        with vershm.open(path, max_size="2M", evict=asked) as db:
            assert db.evict == made
    else:
        with pytest.raises(vershm.IncompatibleError):
            vershm.open(path, max_size="2M", evict=asked)


@pytest.fixture(params=["anyone may write it", "it is another user's"])
def planted(request, path):
    vershm.open(path).close()
    if request.param == "anyone may write it":
        path.chmod(0o666)
        return path
    try:
        os.chown(path, os.geteuid() + 1, -1)
    except OSError:
        pytest.skip("only root can give a file away")
    return path


def test_whatever_unpickles_refuses_a_planted_file(planted):
    for options in {"codec": "pickle"}, {"codec": pickle}, {"private": True, "trust": True}:
        for opener in vershm.open, vershm.aio.open:
            for readonly in False, True:
                with pytest.raises(PermissionError):
                    opener(planted, readonly=readonly, **options)


def test_other_codecs_and_trust_accept_a_planted_file(planted):
    for options in {}, {"codec": "json"}, {"codec": "pickle", "trust": True}:
        with vershm.open(planted, **options) as db:
            assert db.add("n")


def test_unpickled_store_checks_its_file_again(path):
    with vershm.open(path, codec="pickle") as db:
        pickled = pickle.dumps(db)
    path.chmod(0o666)
    with pytest.raises(PermissionError):
        pickle.loads(pickled)


@pytest.mark.parametrize("codec", ["pickle", pickle])
@each(
    "duplicate",
    {"pickle": lambda db: pickle.loads(pickle.dumps(db)), "copy": copy.copy, "deep": copy.deepcopy},
)
def test_copy_is_another_handle_with_the_same_options(db, duplicate, codec):
    vershm.open(db.path, codec=codec)["a"] = {1}
    with vershm.open(db.path, codec=codec, readonly=True) as reader:
        twin = duplicate(reader)
    assert twin["a"] == {1}
    with pytest.raises(vershm.ReadOnlyError):
        twin["a"] = 2
