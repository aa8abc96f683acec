"""The storage for limits, under the installed release and called as later ones call it."""

import asyncio
import math
import os
import random
import time

import flask
import flask_limiter
import limits
import limits.aio.strategies
import limits.strategies
import pytest
from limits.errors import ConfigurationError
from limits.storage import storage_from_string

import vershm
import vershm.limits
from adapter_support import ODD_KEYS, deadlines, race, run_python, wait_until
from support import SEED

HOUR = 3600

# A hit under each strategy: (storage, key, limit, seconds, cost) -> whether it is granted.
HITS = {
    "fixed": lambda s, key, limit, expiry, cost=1: s.incr(key, expiry, amount=cost) <= limit,
    "elastic": lambda s, key, limit, expiry, cost=1: s.incr(key, expiry, True, cost) <= limit,
    "moving": vershm.limits.Storage.acquire_entry,
    "sliding": vershm.limits.Storage.acquire_sliding_window_entry,
}
each_hit = pytest.mark.parametrize("hit", HITS.values(), ids=HITS)


@pytest.fixture
def storage(path):
    return storage_from_string(f"vershm://{path}")


@pytest.fixture
def clock(monkeypatch):
    """The time that the windows see. The store's own clock goes on, and is far from expiring."""

    class Clock:
        seconds = 1_000_000

    monkeypatch.setattr("vershm.limits.time_ns", lambda: Clock.seconds * 10**9)
    return Clock


@pytest.mark.parametrize("strategy", limits.strategies.STRATEGIES)
def test_each_strategy_grants_its_limit(storage, strategy):
    limiter, item = limits.strategies.STRATEGIES[strategy](storage), limits.parse("5/hour")
    start = time.time()
    assert limiter.get_window_stats(item, "ann")[1] == 5
    assert limiter.hit(item, "ann", cost=3) and limiter.test(item, "ann")
    reset, remaining = limiter.get_window_stats(item, "ann")
    assert remaining == 2 and start - 1 < reset - HOUR < time.time() + 1
    assert [limiter.hit(item, "ann") for _ in range(3)] == [True, True, False]
    assert not limiter.test(item, "ann") and limiter.hit(item, "bob")
    limiter.clear(item, "ann")
    assert limiter.hit(item, "ann", cost=5)
    assert not limiter.hit(item, "eve", cost=6)


@pytest.mark.parametrize("strategy", limits.aio.strategies.STRATEGIES)
def test_each_async_strategy_grants_its_limit(path, strategy):
    storage = storage_from_string(f"async+vershm://{path}", max_size="4M")
    limiter, item = limits.aio.strategies.STRATEGIES[strategy](storage), limits.parse("5/hour")

    async def use():
        assert sum(await asyncio.gather(*(limiter.hit(item, cost=2) for _ in range(9)))) == 2
        reset, remaining = await limiter.get_window_stats(item)
        assert reset > time.time() and remaining < 2
        await limiter.clear(item)
        assert await limiter.hit(item) and await storage.check()
        assert await storage.reset() == 1

    asyncio.run(use())


@each_hit
def test_forked_workers_are_granted_exactly_the_limit(storage, hit):
    def visit():
        return [sum(hit(storage, f"user{i}", 150, HOUR) for _ in range(100)) for i in range(20)]

    assert list(map(sum, zip(*race(*[visit] * 4)))) == [150] * 20
    storage.store.check()


@pytest.mark.parametrize("hit", [HITS["moving"], HITS["sliding"]], ids=["moving", "sliding"])
def test_hit_that_is_overtaken_looks_again(storage, hit, monkeypatch):
    def overtake():  # The clock is read between the read of the record and its write.
        monkeypatch.setattr("vershm.limits.time_ns", time.time_ns)
        assert race(lambda: hit(storage, "key", 1, HOUR)) == [True]
        return time.time_ns()

    monkeypatch.setattr("vershm.limits.time_ns", overtake)
    assert not hit(storage, "key", 1, HOUR)


@each_hit
def test_any_string_is_a_limit_of_its_own(storage, hit):
    assert all(hit(storage, key, 1, HOUR) for key in ODD_KEYS)
    assert not any(hit(storage, key, 1, HOUR) for key in ODD_KEYS)
    assert storage.reset() == len(ODD_KEYS)


@each_hit
def test_endless_fresh_keys_fit_and_push_out_no_count(path, hit):
    storage = storage_from_string(f"vershm://{path}", max_size="4M")
    assert hit(storage, "regular", 1, HOUR)
    for wave in range(30):  # Together, more than three times the store's size.
        assert all(hit(storage, f"{wave}/{i:0950}", 1, 0.001) for i in range(500))
        wait_until(lambda: len(storage.store) == 1)
    assert not hit(storage, "regular", 1, HOUR)
    assert os.path.getsize(path) <= 4 << 20


@each_hit
def test_full_store_fails_rather_than_forgets(path, hit):
    storage = storage_from_string(f"vershm://{path}", max_size="4M")
    granted = 0
    with pytest.raises(storage.base_exceptions) as caught:
        while granted < 12_000:
            granted += hit(storage, f"{granted:0950}", 1, HOUR)
    assert caught.type is vershm.FullError
    assert len(storage.store) == granted > 1000


def test_only_an_elastic_hit_extends_the_window(storage):
    storage.incr("key", HOUR)
    end = storage.get_expiry("key")
    assert storage.incr("key", 2 * HOUR) == 2 and storage.get_expiry("key") == end
    assert storage.incr("key", 2 * HOUR, elastic_expiry=True) == 3
    assert storage.get_expiry("key") >= end + HOUR - 1


def test_fixed_window_starts_again_when_it_ends(storage):
    storage.incr("key", 0.01, amount=9)
    wait_until(lambda: storage.get("key") == 0)
    start = time.time()
    assert start - 1 < storage.get_expiry("key") <= time.time()
    assert storage.incr("key", HOUR) == 1


def test_incr_takes_the_arguments_of_each_release(storage):
    assert storage.incr("key", HOUR, elastic_expiry=False, amount=2) == 2  # 2.8 to 4
    assert storage.incr("key", HOUR, False, 3) == 5
    end = storage.get_expiry("key")
    assert storage.incr("key", 2 * HOUR, amount=4) == 9  # 5
    assert storage.incr("key", 2 * HOUR, 5) == 14
    assert storage.get_expiry("key") == end


def test_moving_window_matches_a_list_of_hits(storage, clock):
    choose, hits = random.Random(SEED), []
    for _ in range(2000):
        clock.seconds += choose.choice([0, 0, 60, 600, HOUR])
        hits = [at for at in hits if at > clock.seconds - HOUR]
        oldest = min(hits, default=clock.seconds)
        assert storage.get_moving_window("key", 10, HOUR) == (oldest, len(hits))
        cost = choose.choice([0, 1, 1, 2, 5, 11])
        granted = storage.acquire_entry("key", 10, HOUR, amount=cost)
        assert granted == (len(hits) + cost <= 10)
        hits += [clock.seconds] * cost * granted
        assert all(len(log) <= 8 + 16 * 10 for log in storage.store.values())


def test_large_cost_takes_no_more_room(storage):
    assert storage.acquire_entry("bytes", 10**12, HOUR, amount=10**11)
    assert storage.get_moving_window("bytes", 10**12, HOUR)[1] == 10**11


@pytest.mark.parametrize("hit", [HITS["moving"], HITS["sliding"]], ids=["moving", "sliding"])
def test_setting_the_clock_back_grants_nothing_more(storage, clock, hit):
    assert hit(storage, "key", 2, HOUR)
    clock.seconds -= 5 * HOUR
    assert [hit(storage, "key", 2, HOUR) for _ in range(2)] == [True, False]
    clock.seconds += 5 * HOUR
    assert not hit(storage, "key", 2, HOUR)


@pytest.mark.parametrize("strategy, windows", [("moving", 1), ("sliding", 2)])
def test_record_lasts_as_long_as_its_hits_count(storage, strategy, windows):
    start = time.time()
    HITS[strategy](storage, "key", 1, HOUR)
    assert start <= deadlines(storage.store)[0] - windows * HOUR < time.time() + 1


def test_sliding_window_weighs_the_previous_count(storage, clock):
    def grants():
        previous, previous_ttl, current, _ = storage.get_sliding_window("key", HOUR)
        remaining = 100 - math.floor(previous * previous_ttl / HOUR + current)  # As limits does.
        granted = sum(storage.acquire_sliding_window_entry("key", 100, HOUR, 1) for _ in range(150))
        assert granted == remaining
        return granted

    assert storage.get_sliding_window("key", HOUR) == (0, 0, 0, 0)
    assert grants() == 100
    clock.seconds += 600
    assert storage.get_sliding_window("key", HOUR) == (0, 0, 100, 2 * HOUR - 600)
    clock.seconds += HOUR - 600
    assert grants() == 0
    clock.seconds += 900
    assert grants() == 25
    assert storage.get_sliding_window("key", HOUR) == (100, 2700, 25, HOUR + 2700)
    clock.seconds += HOUR
    assert grants() == 100 - 18
    clock.seconds += 2 * HOUR
    assert grants() == 100
    storage.clear_sliding_window("key", HOUR)
    assert grants() == 100


def test_async_storage_has_the_sliding_window(path, clock):
    storage = storage_from_string(f"async+vershm://{path}")

    async def use():
        assert await storage.acquire_sliding_window_entry("key", 5, HOUR, 4)
        assert not await storage.acquire_sliding_window_entry("key", 5, HOUR, 2)
        assert await storage.get_sliding_window("key", HOUR) == (0, 0, 4, 2 * HOUR)
        await storage.clear_sliding_window("key", HOUR)
        assert await storage.acquire_sliding_window_entry("key", 5, HOUR, 5)

    asyncio.run(use())


def test_strategies_do_not_mix_and_reset_leaves_other_records(storage):
    storage.store["config"] = b"kept"
    for forget in lambda: storage.clear("key"), storage.reset:
        assert all(HITS[name](storage, "key", 1, HOUR) for name in ("fixed", "moving", "sliding"))
        forget()
        assert list(storage.store) == ["config"]


def test_storage_fits_the_base_classes_of_later_releases(path):
    """These wrap errors only for a subclass, and only if the constructor passes the option on."""
    program = """
import abc, sys, limits.storage, limits.aio.storage

def abstract(*names):
    return abc.ABCMeta("Base", (), {name: abc.abstractmethod(lambda: 0) for name in names})

def init(self, uri=None, wrap_exceptions=False, **options):
    self.wrap_exceptions = wrap_exceptions

for module in limits.storage, limits.aio.storage:
    module.Storage = abstract(
        "base_exceptions", "incr", "get", "get_expiry", "check", "reset", "clear"
    )
    module.Storage.__init__ = init
    module.SlidingWindowCounterSupport = abstract(
        "acquire_sliding_window_entry", "get_sliding_window", "clear_sliding_window"
    )

from vershm.limits import AsyncStorage, Storage

for kind, module in (Storage, limits.storage), (AsyncStorage, limits.aio.storage):
    storage = kind(sys.argv[1], wrap_exceptions=True)
    print(isinstance(storage, module.SlidingWindowCounterSupport), storage.wrap_exceptions)
"""
    assert run_python("-c", program, f"vershm://{path}").split() == ["True"] * 4


@pytest.mark.parametrize("evict", [True, "expiring"])
def test_store_that_evicts_is_refused(path, evict):
    vershm.open(path, evict=evict, max_size="4M").close()
    with pytest.raises(ConfigurationError, match="could lose counts"):
        storage_from_string(f"vershm://{path}")


def test_check_fails_while_the_path_is_unusable(path, monkeypatch):
    monkeypatch.setattr("vershm._adapters.FOLLOW_INTERVAL_S", 0.01)
    storage = storage_from_string(f"vershm://{path}")
    assert storage.check()
    vershm.open(f"{path}.new", evict=True, max_size="4M").close()
    os.rename(f"{path}.new", path)
    wait_until(lambda: not storage.check())
    os.unlink(path)
    assert storage.check()


@pytest.mark.parametrize(
    "uri, options, message",
    [
        ("vershm://", {}, "three slashes"),
        ("vershm:/{}", {}, "three slashes"),
        ("vershm://{}?max_size=4M", {}, "three slashes"),
        ("vershm://{}/no/such/folder", {}, "no/such/folder"),
        ("vershm://{}", {"maxsize": "4M"}, "no option 'maxsize'"),
        ("vershm://{}", {"max_size": "plenty"}, "plenty"),
        ("vershm://{}", {"private": True, "mode": 0o666}, "anyone"),
    ],
)
def test_bad_setting_is_named(path, uri, options, message):
    with pytest.raises(ConfigurationError, match=message):
        storage_from_string(uri.format(path), **options)


@pytest.mark.parametrize("strategy", limits.strategies.STRATEGIES)
def test_flask_limiter_counts_across_workers(path, strategy):
    app = flask.Flask(__name__)
    limiter = flask_limiter.Limiter(
        lambda: "ann",
        app=app,
        storage_uri=f"vershm://{path}",
        strategy=strategy,
        headers_enabled=True,
        default_limits=["2/hour"],
    )
    app.add_url_rule("/", "home", lambda: "welcome")

    def visit():
        response = app.test_client().get("/")
        assert HOUR / 2 < int(response.headers["Retry-After"]) <= HOUR + 1
        return response.status_code, response.headers["X-RateLimit-Remaining"]

    assert race(visit) + race(visit) + race(visit) == [(200, "1"), (200, "0"), (429, "0")]
    limiter.reset()
    assert visit() == (200, "1")
