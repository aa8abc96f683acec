"""What Django's own tests of a cache backend leave out."""

import asyncio
import os
import time
import warnings

import pytest
from django.core.cache import CacheKeyWarning
from django.core.cache.backends.base import BaseCache
from django.core.exceptions import ImproperlyConfigured

from adapter_support import ODD_KEYS, Addend, deadlines, race
from vershm.django import Cache


@pytest.fixture
def cache(path):
    return Cache(str(path), {})


def test_increment_never_brings_back_a_deleted_key(cache):
    cache.set("hits", 1)
    with pytest.raises(ValueError, match="'hits' not found"):
        cache.incr("hits", Addend(1, lambda: race(lambda: cache.delete("hits"))))
    assert "hits" not in cache


def test_increment_keeps_an_expiry_that_is_set_meanwhile(cache):
    cache.set("hits", 1, 3600)
    assert cache.incr("hits", Addend(1, lambda: race(lambda: cache.touch("hits", None)))) == 2
    assert deadlines(cache.store) == [None]


def test_workers_agree_on_get_or_set(cache):
    seen = race(*[lambda: [cache.get_or_set(f"key{i}", os.getpid) for i in range(500)]] * 4)
    assert seen == [seen[0]] * 4


def test_moving_to_a_new_version_loses_no_increment(cache):
    cache.set("hits", 0, None)

    def count():
        version, counted = 1, 0
        while counted < 5000:
            try:
                cache.incr("hits", version=version)
                counted += 1
            except ValueError:
                version += 1
                assert version <= 1001

    race(count, count, lambda: [cache.incr_version("hits", version=v) for v in range(1, 1001)])
    assert dict(cache.store) == {":1001:hits": 10_000}


def test_moving_to_a_new_version_keeps_the_expiry(cache):
    cache.set("key", "value", 3600)
    [before] = deadlines(cache.store)
    start = time.time()
    assert cache.incr_version("key") == 2
    assert deadlines(cache.store) == [pytest.approx(before, abs=time.time() - start + 0.01)]


def test_set_many_returns_the_keys_that_did_not_fit(path):
    cache = Cache(path, {"OPTIONS": {"MAX_SIZE": 4 << 20}})
    cache.set("large", "old")
    assert cache.set_many({"a": 1, "large": bytes(5 << 20), "z": 2}) == ["large"]
    assert cache.get_many(["a", "large", "z"]) == {"a": 1, "z": 2}


def test_touch_without_room_leaves_no_value_with_the_old_expiry(path):
    cache = Cache(path, {"OPTIONS": {"MAX_SIZE": "8M"}})
    cache.set("large", bytes(4 << 20), None)
    assert "large" in cache
    assert cache.touch("large", 60) is False
    assert "large" not in cache


@pytest.mark.filterwarnings("ignore::django.core.cache.CacheKeyWarning")
def test_get_many_returns_the_keys_as_they_were_given(cache):
    data = {key: number for number, key in enumerate([*ODD_KEYS, 42])}
    assert cache.set_many(data) == []
    assert cache.get_many(iter([*data, "missing"])) == data


def test_keys_get_the_same_warnings_as_from_django(cache):
    def warnings_of(validate, key):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CacheKeyWarning)
            validate(cache, key)
        return [str(warning.message) for warning in caught]

    for key in [*map(chr, range(256)), "k" * 250, "k" * 251, *ODD_KEYS]:
        assert warnings_of(Cache.validate_key, key) == warnings_of(BaseCache.validate_key, key)


def test_subclass_may_make_its_own_keys(path):
    class TenantCache(Cache):
        def make_key(self, key, version=None):
            return "tenant " + super().make_key(key, version)

        def validate_key(self, key):
            assert key.startswith("tenant ")

    cache = TenantCache(path, {"KEY_PREFIX": "site"})
    cache.set("key", 1)
    assert list(cache.store) == [cache.make_and_validate_key("key")] == ["tenant site:1:key"]


def test_end_of_a_request_leaves_the_store_open(cache):
    store = cache.store
    cache.close(signal=None, sender=None)
    assert not store.closed and cache.store is store


def test_constructing_the_backend_creates_no_file(cache, path):
    assert not os.path.exists(path)


def test_async_increments_are_atomic(cache):
    async def count():
        await asyncio.gather(*(cache.aincr("hits", 2, version=None) for _ in range(100)))

    cache.set("hits", 0, 3600)
    before = deadlines(cache.store)
    race(*[lambda: asyncio.run(count())] * 3)
    assert (cache.get("hits"), deadlines(cache.store)) == (600, before)


def test_async_methods_match_the_plain_ones(path):
    cache = Cache(path, {"OPTIONS": {"MAX_SIZE": "4M"}})

    async def use():
        assert await cache.aset_many({"a": 1, "b": bytes(5 << 20)}, None, 3) == ["b"]
        assert await cache.aincr_version("a", -1, 3) == 2
        assert await cache.aget_many(["a", "b"], version=2) == {"a": 1}

    race(lambda: asyncio.run(use()))  # There, asgiref's thread ends with the process.
    assert deadlines(cache.store) == [None]


def test_arguments_may_come_by_position_as_from_inherited_async_methods(cache):
    assert cache.add("key", 1, 3600, 7) is True
    assert cache.set("key", 2, 3600, 7) is None
    assert cache.touch("key", None, 7) is True
    assert cache.has_key("key", 7) is True  # noqa: W601
    assert cache.get("key", "default", 7) == 2
    assert cache.delete("key", 7) is True


@pytest.mark.parametrize("location", ["", "unique-snowflake", "redis://cache", ["/a", "/b"]])
def test_location_must_be_an_absolute_path(location):
    with pytest.raises(ImproperlyConfigured, match="absolute path"):
        Cache(location, {})


@pytest.mark.parametrize(
    "options, message",
    [
        ({"max_size": "4M"}, "no option 'max_size'.*MAX_SIZE"),
        ({"MAX_SIZE": None}, "max_size"),
        ({"MAX_SIZE": "plenty"}, "plenty"),
        ({"MAX_SIZE": 64}, "max_size"),
        ({"MODE": "600"}, "mode"),
        ({"TRUST": "False"}, "trust"),
    ],
)
def test_bad_option_is_named(path, options, message):
    with pytest.raises(ImproperlyConfigured, match=message):
        Cache(path, {"OPTIONS": options}).get("key")


def test_options_for_culling_are_ignored(path):
    cache = Cache(path, {"OPTIONS": {"MAX_ENTRIES": 3, "CULL_FREQUENCY": 0}})
    cache.set_many(dict.fromkeys(range(10)))
    assert len(cache.store) == 10
