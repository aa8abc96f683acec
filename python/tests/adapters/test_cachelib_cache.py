"""cachelib's conventions, and Flask-Caching on top of them."""

import os
import sys
import time
from datetime import timedelta

import cachelib
import flask
import flask_caching
import pytest

from adapter_support import ODD_KEYS, deadlines, race, run_python
from vershm.cachelib import Cache


@pytest.fixture
def cache(path):
    return Cache(path)


def test_results_follow_cachelib(cache):
    assert isinstance(cache, cachelib.BaseCache)
    assert cache.set("a", 1) is True
    assert cache.set_many({"b": 2, "c": None}) == ["b", "c"]
    assert cache.get_many("b", "missing", "a") == [2, None, 1]
    assert cache.get_dict("a", "missing") == {"a": 1, "missing": None}
    assert (cache.has("c"), cache.has("missing")) == (True, False)
    assert (cache.delete("a"), cache.delete("a")) == (True, False)
    assert cache.delete_many("missing", "b") == ["missing", "b"]
    assert list(cache.store) == ["c"]
    assert cache.clear() is True
    assert len(cache.store) == 0


@pytest.mark.parametrize(
    "default, timeout, seconds",
    [(900, None, 900), (900, 3600, 3600), (0, timedelta(days=2), 172_800)]
    + [(timedelta(hours=1), None, 3600)],
)
def test_timeout_is_seconds_or_a_timedelta(path, default, timeout, seconds):
    cache, start = Cache(path, default), time.time()
    cache.set("key", "value", timeout)
    assert start - 1 < deadlines(cache.store)[0] - seconds < time.time() + 1


def test_timeout_of_zero_is_for_ever_and_a_negative_one_is_over(cache):
    cache.set("key", "value", 0)
    assert deadlines(cache.store) == [None]
    cache.set("key", "value", -1)
    assert not cache.has("key")


def test_counter_starts_at_zero_with_the_default_timeout(cache):
    race(*[lambda: [(cache.inc(f"n{i}", 3), cache.dec(f"n{i}")) for i in range(500)]] * 4)
    assert list(cache.store.values()) == [8] * 500
    assert None not in deadlines(cache.store)


def test_set_many_leaves_out_what_did_not_fit(path):
    cache = Cache(path, max_size="4M")
    assert cache.set("large", bytes(5 << 20)) is False
    assert cache.set_many({"a": 1, "large": bytes(5 << 20), "z": 2}) == ["a", "z"]


def test_clear_keeps_to_its_prefix_even_for_long_keys(path):
    mine, other = Cache(path, key_prefix="é" * 450), Cache(path, key_prefix="other/")
    for cache in mine, other:
        cache.set_many(dict.fromkeys(ODD_KEYS, 1))
    mine.clear()
    assert not any(map(mine.has, ODD_KEYS))
    assert all(map(other.has, ODD_KEYS))
    with pytest.raises(ValueError, match="key_prefix"):
        Cache(path, key_prefix="é" * 451)


class Renamed:
    pass


def test_value_of_a_class_that_is_gone_is_a_miss(cache, monkeypatch, caplog):
    cache.set("key", Renamed())
    monkeypatch.delattr(sys.modules[__name__], "Renamed")
    assert cache.get("key") is None
    assert "cannot unpickle 'key'" in caplog.text


def test_cache_works_without_flask_caching(path):
    program = """
import sys
sys.modules["flask_caching"] = None
from vershm.cachelib import Cache
print(Cache(sys.argv[1]).inc("n"), "flask" in sys.modules)
"""
    assert run_python("-c", program, path) == "1 False\n"


def flask_cache(**config):
    app = flask.Flask(__name__)
    app.debug = True  # Otherwise Flask-Caching hides the backend's errors.
    return app, flask_caching.Cache(app, config={"CACHE_TYPE": "vershm.cachelib.Cache", **config})


def test_flask_workers_share_a_cached_view(path):
    app, cache = flask_cache(CACHE_OPTIONS={"path": path})

    @app.route("/")
    @cache.cached()
    def view():
        return str(os.getpid())

    def visit():
        return app.test_client().get("/").text

    assert race(visit) == race(visit) == [visit()] != [str(os.getpid())]
    race(cache.clear)
    assert visit() == str(os.getpid())


def test_flask_worker_can_forget_what_another_memoized(path):
    app, cache = flask_cache(CACHE_ARGS=[path], CACHE_DEFAULT_TIMEOUT=0)
    calls = []

    @cache.memoize()
    def square(number):
        calls.append(number)
        return number * number

    assert [square(3), square(3), square(4)] == [9, 9, 16]
    race(lambda: cache.delete_memoized(square, 3))
    assert [square(3), square(4)] == [9, 16]
    assert calls == [3, 4, 3]
    assert set(deadlines(cache.cache.store)) == {None}


def test_flask_without_a_path_is_told_what_to_set():
    with pytest.raises(ValueError, match="CACHE_OPTIONS"):
        flask_cache()


def test_factory_takes_the_calls_of_each_release_of_flask_caching(path):
    options = {"default_timeout": 900, "key_prefix": "app/"}
    newer = {**options, "ignore_delete_many_errors": False}
    for cache in (
        Cache.factory(flask.Flask(__name__), {}, [], {**options, "path": path}),
        Cache.factory(path=path, **newer),
        Cache.factory(path, **newer),
    ):
        assert cache.default_timeout == 900
        cache.inc("calls")
    assert dict(cache.store) == {"app/calls": 3}
