"""Keys, sizes and codecs."""

import array
import json
import marshal
import math
import pickle
import random
import types
from decimal import Decimal

import pytest
from support import SEED, Child, Flag, run_command

import vershm

SIZES = [0, 1, 4095, 4096, 4097, (128 << 10) - 1, 128 << 10, (128 << 10) + 1, 16 << 20]


@pytest.fixture
def raw(path):
    with vershm.open(path) as store:
        yield store


@pytest.mark.parametrize(
    "text, encoded",
    [
        ("a", b"a"),
        ("\0a\0", b"\0a\0"),
        ("é清", b"\xc3\xa9\xe6\xb8\x85"),
        ("\udcff/\udc80", b"\xff/\x80"),
        pytest.param("é" * 512, b"\xc3\xa9" * 512, id="longest"),
    ],
)
def test_key_is_the_same_as_text_and_as_bytes(db, text, encoded):
    db[encoded] = 1
    assert db[text] == 1
    assert list(db) == [db.read(encoded).key] == [r.key for r in db.scan(text)] == [text]
    with db.transaction() as txn:
        assert txn.lock_any(text) == text
        txn[text] = 2
    assert db.popitem() == (text, 2)


@pytest.mark.parametrize(
    "key, error",
    [
        ("", vershm.InvalidError),
        pytest.param("é" * 512 + "x", vershm.InvalidError, id="too long"),
        ("\ud800", UnicodeEncodeError),
        (1, TypeError),
        (None, TypeError),
        (bytearray(b"a"), TypeError),
    ],
)
def test_bad_key_is_refused(db, key, error):
    with db.transaction() as txn:
        for call in db.get, db.read, db.add, db.delete, db.ttl, txn.get, txn.lock, txn.lock_name:
            with pytest.raises(error):
                call(key)


@pytest.mark.parametrize("size", SIZES)
def test_value_of_any_size(raw, size):
    value = (random.Random(SEED).randbytes(4099) * (size // 4099 + 1))[:size]
    raw["a"] = value
    assert [raw["a"], raw.read("a").value].count(value) == 2
    with raw.transaction() as txn:
        txn["b"] = txn.read("a").value
        assert [txn["b"]].count(value) == 1
    assert [raw.pop("b")].count(value) == 1


def test_value_above_the_limit_is_refused(raw):
    assert (vershm.MAX_KEY_SIZE, vershm.MAX_VALUE_SIZE) == (1024, 16 << 20)
    with raw.transaction() as txn:
        for put in raw.put, txn.put:
            with pytest.raises(vershm.InvalidError):
                put("a", bytes(vershm.MAX_VALUE_SIZE + 1))
    assert not raw


def test_value_that_changes_size_under_its_reader_is_never_torn(raw):
    values = [bytes([n]) * size for n, size in enumerate([10, 5000, 300_000, 140_000, 9000])]
    raw["a"] = values[0]
    writing = Flag()

    def write():
        writing.set()
        while True:
            for value in values:
                raw["a"] = value

    Child(write)
    writing.wait()
    version = 0
    for _ in range(20):
        version = raw.wait("a", version)
        assert all(raw["a"] in values for _ in range(50))


def test_bytes_codec_takes_any_buffer_and_text(raw):
    for value in "aé", bytearray(b"a\xc3\xa9"), memoryview(b"a.\xc3.\xa9")[::2]:
        raw["a"] = value
        assert type(raw["a"]) is bytes and raw["a"] == b"a\xc3\xa9"
    raw["a"] = array.array("h", [0, -1])
    assert raw["a"] == b"\0\0\xff\xff"


@pytest.mark.parametrize(
    "codec, value, error",
    [
        ("bytes", 5, TypeError),
        ("bytes", [1], TypeError),
        ("bytes", None, TypeError),
        ("bytes", "\udcff", UnicodeEncodeError),
        ("text", b"a", TypeError),
        ("text", "\ud800", UnicodeEncodeError),
        ("json", b"a", TypeError),
        ("json", math.nan, ValueError),
        ("json", [math.inf], ValueError),
        ("pickle", (n for n in ()), TypeError),
        (types.SimpleNamespace(dumps=id, loads=id), 5, TypeError),
    ],
)
def test_value_that_the_codec_cannot_store_is_refused(path, codec, value, error):
    with vershm.open(path, codec=codec) as db:
        with pytest.raises(error):
            db["a"] = value
        assert not db


@pytest.mark.parametrize(
    "codec, value, stored",
    [
        ("text", "", b""),
        ("text", "é\udcff", b"\xc3\xa9\xff"),
        ("json", {"é": [1, 2.5, None, True]}, '{"é":[1,2.5,null,true]}'.encode()),
        ("pickle", -(2**63), b"-9223372036854775808"),
        ("pickle", 2**63, pickle.dumps(2**63)),
        ("pickle", True, pickle.dumps(True)),
        ("pickle", "12", pickle.dumps("12")),
        ("pickle", (Decimal(1), {2}), pickle.dumps((Decimal(1), {2}))),
        (marshal, 1.5, marshal.dumps(1.5)[1:]),
        (json, "é", b'"\\u00e9"'),
    ],
    ids=lambda part: part if isinstance(part, str) and part.isalpha() else "",
)
def test_codec_gives_back_what_it_took(raw, codec, value, stored):
    with vershm.open(raw.path, codec=codec) as db:
        db["a"] = value
        db.transact(lambda txn: txn.put("b", txn["a"]))
        assert [(type(each), each) for each in db.values()] == [(type(value), value)] * 2
    assert raw["a"].endswith(stored) if codec is marshal else raw["a"] == stored


@pytest.mark.parametrize(
    "codec, start, end",
    [("bytes", b"4", b"5"), ("text", "4", "5"), ("json", 4, 5), ("pickle", 4, 5)],
)
def test_add_and_get_agree(path, codec, start, end):
    with vershm.open(path, codec=codec) as db:
        db["n"] = start
        assert (db.add("n"), db["n"]) == (5, end)


def test_record_that_does_not_decode_can_still_be_replaced(db, raw):
    raw.put_many({"a": b"{", "b": b"{"})
    with pytest.raises(json.JSONDecodeError):
        db.get("a")
    assert "a" in db and len(db) == 2
    db["a"] = 1
    del db["b"]
    assert db == {"a": 1}


def test_command_and_package_read_each_others_json(db):
    book = {"title": 'Æsop\n"清"', "sold": [1, 2.5, None]}
    db["ours"] = book
    assert json.loads(run_command("get", db.path, "ours")) == book
    version = run_command("put", db.path, "theirs", json.dumps(book, indent=1))
    assert db.read("theirs") == ("theirs", book, int(version), None)
    db["n"] = 41
    run_command("add", db.path, "n", "1")
    assert db["n"] == 42
