"""The promises that the Django backend and the cachelib cache both keep."""

import os
import pickle
import threading
import time
from functools import partial

import pytest

import vershm
import vershm.cachelib
import vershm.django
from adapter_support import FORK, ODD_KEYS, Addend, deadlines, race, run_python, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::django.core.cache.CacheKeyWarning")


def django_cache(path, **options):
    cache = vershm.django.Cache(path, {"OPTIONS": {k.upper(): v for k, v in options.items()}})
    cache.inc, cache.has = cache.incr, cache.has_key
    return cache


@pytest.fixture(params=[django_cache, vershm.cachelib.Cache], ids=["django", "cachelib"])
def make(request, path):
    return partial(request.param, path)


@pytest.fixture
def cache(make):
    return make()


@pytest.mark.parametrize("start", [0, 0.5, 2**63 - 1000], ids=["int", "float", "past 64 bits"])
def test_forked_workers_lose_no_increment(cache, start):
    cache.set("hits", start, 3600)
    before = deadlines(cache.store)
    seen = race(*[lambda: [cache.inc("hits") for _ in range(2000)]] * 4)
    assert sorted(sum(seen, [])) == [start + i for i in range(1, 8001)]
    assert cache.get("hits") == start + 8000
    assert deadlines(cache.store) == before
    cache.store.check()


def test_increment_sees_a_write_that_overtakes_it(cache):
    cache.set("hits", 1)
    assert cache.inc("hits", Addend(1, lambda: race(lambda: cache.set("hits", 50)))) == 51


def test_exactly_one_add_wins(cache):
    def claim():
        return [(i, os.getpid()) for i in range(1000) if cache.add(f"job{i}", os.getpid())]

    winners = sorted(sum(race(*[claim] * 4), []))
    assert winners == [(i, cache.get(f"job{i}")) for i in range(1000)]


def test_losing_add_leaves_the_value_and_its_expiry(cache):
    start = time.time()
    assert cache.add("lease", "first", 3600) is True
    before = deadlines(cache.store)
    assert start + 3599 < before[0] < time.time() + 3601
    assert cache.add("lease", "second", 7200) is False
    assert (cache.get("lease"), deadlines(cache.store)) == ("first", before)


def test_add_takes_the_place_of_an_expired_value(cache):
    cache.set("lease", "first", 0.01)
    wait_until(lambda: not cache.has("lease"))
    assert cache.add("lease", "second") is True


def test_clear_works_while_others_write(cache):
    done, writes = FORK.RawValue("b"), FORK.RawArray("q", 2)

    def write(number):
        while not done.value:
            key = f"busy{number}/{writes[number] % 500}"
            cache.set(key, [key] * 5)
            assert cache.get(key) in (None, [key] * 5)
            writes[number] += 1

    def clear():
        try:
            for _ in range(10):
                keys, before = [f"old{i}" for i in range(200)], list(writes)
                cache.set_many(dict.fromkeys(keys, 1))
                wait_until(lambda: all(now > then for now, then in zip(writes, before)))
                cache.clear()
                assert not any(map(cache.has, keys))
        finally:
            done.value = 1

    race(clear, partial(write, 0), partial(write, 1))
    cache.store.check()


def test_any_string_is_a_key_of_its_own(cache):
    cache.key_func = lambda key, prefix, version: key  # Django's would hide the empty key.
    for number, key in enumerate(ODD_KEYS):
        assert cache.add(key, number)
    assert [cache.inc(key, 100) for key in ODD_KEYS] == [100 + i for i in range(len(ODD_KEYS))]
    assert all(map(cache.delete, ODD_KEYS))
    assert len(cache.store) == 0


def test_values_keep_their_types(cache):
    for value in [7, "7", b"7", 7.0, True, -(2**63), 2**63, None, "", {"a": [1]}]:
        cache.set("key", value)
        assert cache.has("key")
        assert repr(cache.get("key")) == repr(value)


@pytest.mark.parametrize("size", [5 << 20, 17 << 20], ids=["for the store", "for any record"])
def test_value_that_is_too_large_leaves_no_older_one(make, size, caplog):
    cache = make(max_size="4M")
    cache.set_many({"page": "old", "other": "kept"})
    assert not cache.set("page", bytes(size))
    assert not cache.has("page")
    assert "not caching" in caplog.text
    assert cache.add("page", bytes(size)) is False
    assert cache.add("other", bytes(size)) is False
    assert cache.get("other") == "kept"


def test_mistakes_are_not_taken_for_lack_of_room(cache):
    cache.set("key", "old")
    with pytest.raises((pickle.PicklingError, TypeError)):
        cache.set("key", threading.Lock())
    with pytest.raises(TypeError):
        cache.set("key", "new", "soon")
    with pytest.raises(ValueError):
        cache.set("key", "new", float("nan"))
    assert cache.get("key") == "old"


def test_full_cache_evicts(make, path):
    cache = make(max_size="4M")
    for i in range(10_000):
        cache.set(f"page{i}", bytes(1000))
    assert cache.has("page9999")
    assert cache.store.stat()["evictions"] > 0
    assert os.path.getsize(path) <= 4 << 20


def test_cache_is_bounded_and_private_by_default(cache, path):
    assert cache.store.stat()["max_bytes"] == 64 << 20
    assert os.stat(path).st_mode & 0o777 == 0o600


def test_objects_for_one_path_share_one_store(make):
    stores = [make().store]
    thread = threading.Thread(target=lambda: stores.append(make().store))
    thread.start()
    thread.join()
    assert stores[0] is stores[1]


def test_file_that_anyone_may_write_needs_trust(make, path):
    make(trust=True, mode=0o666).set("key", "value")
    with pytest.raises(PermissionError):
        make().get("key")
    assert make(trust=True).get("key") == "value"


def test_store_that_does_not_evict_is_refused(make, path):
    vershm.open(path).close()
    with pytest.raises(vershm.IncompatibleError):
        make().get("key")


@pytest.fixture
def follow_at_once(monkeypatch):
    monkeypatch.setattr("vershm._adapters.FOLLOW_INTERVAL_S", 0.01)


def test_workers_meet_again_after_the_file_is_removed(follow_at_once, cache, path):
    cache.set("key", "old")
    os.unlink(path)
    wait_until(lambda: cache.get("key") is None)
    cache.set("key", "new")
    with vershm.open(path, create=False, codec="pickle") as newcomer:
        assert list(newcomer.values()) == ["new"]


def test_replacement_is_checked_like_the_first_file(follow_at_once, cache, path):
    cache.set("key", "old")
    vershm.open(f"{path}.new", evict=True, max_size="4M", mode=0o666).close()
    os.rename(f"{path}.new", path)
    with pytest.raises(PermissionError):
        wait_until(lambda: cache.get("key") != "old")
    with pytest.raises(PermissionError):
        cache.get("key")
    os.chmod(path, 0o600)
    assert cache.get("key") is None


def test_importing_vershm_imports_no_framework():
    loaded = run_python("-c", "import sys, vershm; print(*sys.modules)").split()
    assert "vershm" in loaded
    assert not {"django", "asgiref", "cachelib", "flask", "limits"} & set(loaded)
