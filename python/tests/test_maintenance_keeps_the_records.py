"""Backups, conversions, stores of format 1, and the calls on a store as a whole."""

import shutil

import pytest
from support import unpack_format_1

import vershm

FORMAT_1_RECORDS = 2572


def test_restore_brings_back_values_versions_and_deadlines(db, path):
    db.put_many([("a", 1), ("a", 2), ("\udcff", None)], ttl=3600)
    records = list(db.scan())
    db.backup(path.with_name("backup"))
    db.clear()
    new = path.with_name("new")
    vershm.restore(path.with_name("backup"), new, max_size="4M", mode=0o640, evict="expiring")
    with vershm.open(new, codec="json", max_size="4M", evict="expiring") as restored:
        assert list(restored.scan()) == records
        assert restored.id != db.id
        assert (restored.stat()["max_bytes"], new.stat().st_mode & 0o777) == (4 << 20, 0o640)


def test_restore_replaces_nothing_and_needs_a_backup(db, path):
    backup, new = path.with_name("backup"), path.with_name("new")
    with pytest.raises(FileNotFoundError):
        vershm.restore(backup, new)
    with pytest.raises(vershm.IncompatibleError):
        vershm.restore(path, new)
    db.backup(backup)
    with pytest.raises(FileExistsError):
        vershm.restore(backup, path)
    assert not new.exists()


def test_convert_changes_only_what_it_is_asked_to(path):
    with vershm.open(path, max_size="2M", evict=True) as db:
        db["a"] = b"1"
        identity = db.id
        with pytest.raises(vershm.LockTimeoutError):
            vershm.convert(path)
    vershm.convert(path, max_size="4M")
    with vershm.open(path, max_size="2M", evict=True) as db:
        assert (db.id, db["a"], db.stat()["max_bytes"]) == (identity, b"1", 4 << 20)
    vershm.convert(path, evict=False)
    with pytest.raises(vershm.IncompatibleError):
        vershm.open(path, max_size="2M", evict=True)


def test_format_1_store_does_all_but_expire(path):
    unpack_format_1("store", path)
    with vershm.open(path, codec="text") as db:
        assert (db.stat()["format"], len(db)) == (1, FORMAT_1_RECORDS)
        assert db.read(b"\0\1") == ("\0\1", "\0\1\2\3\4\5", 2, None)
        db.put_many({"a": "1"})
        db.add("a")
        db.modify("a", lambda value: value + "0")
        with db.lock("name"), db.transaction() as txn:
            txn["b"] = txn.read("a").value
            txn.add("b")
        assert (db.setdefault("b"), db.ttl("b"), db.pop("a")) == ("21", None, "20")
        for call in lambda: db.put("a", "", ttl=5), lambda: db.touch("b", 5), db.trim:
            with pytest.raises(vershm.IncompatibleError):
                call()
        db.check()


def test_format_1_store_can_expire_after_a_conversion(path):
    unpack_format_1("store", path)
    records = list(vershm.open(path, readonly=True).scan())
    vershm.convert(path)
    with vershm.open(path) as db:
        assert list(db.scan()) == records
        assert db.touch(b"\0\1", 3600) and db.ttl(b"\0\1") > 0


def test_format_1_backup_is_restored(path):
    unpack_format_1("backup", path.with_name("backup"))
    vershm.restore(path.with_name("backup"), path)
    with vershm.open(path) as db:
        assert (len(db), db[b"\0\1"]) == (FORMAT_1_RECORDS, bytes(range(6)))


def test_copy_of_a_store_in_use_is_refused(db, path):
    db["a"] = 1
    with pytest.raises(vershm.CorruptError):
        vershm.open(shutil.copy(path, path.with_name("copy")))


def test_stat_counts_and_leaves_the_walk_out_if_asked(db):
    db.put_many({"a": 1, "b": 2})
    figures, quick = db.stat(), db.stat(quick=True)
    assert (figures["records"], figures["commits"], figures["clients"]) == (2, 2, 1)
    assert figures["used_bytes"] + figures["free_bytes"] == figures["file_bytes"]
    assert quick.items() < figures.items()
    assert "records" not in quick and "evictions" in quick


def test_trim_gives_memory_back(db, path):
    db.put_many({"kept": 1} | {f"large/{n}": "x" * 500_000 for n in range(8)})
    db.delete_prefix("large/")
    before = path.stat().st_blocks
    db.trim()
    assert path.stat().st_blocks < before
    assert db == {"kept": 1}
