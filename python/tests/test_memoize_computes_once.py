import asyncio
import dataclasses
import functools
import inspect
import threading

import pytest
from support import Child, Flag, Thread, queueing, run_python

import vershm


@pytest.fixture(params=["def", "async def"])
def memoized(request, db):
    """Memoizes a function as it is, or as an async one. The result is called plainly."""

    def plain(function, **options):
        return vershm.memoize(db, **options)(function)

    def awaited(function, **options):
        @vershm.memoize(vershm.aio.Store(db), **options)
        @functools.wraps(function)
        async def coroutine(*args, **kwargs):
            await asyncio.sleep(0)
            return function(*args, **kwargs)

        assert inspect.iscoroutinefunction(coroutine)
        return lambda *args, **kwargs: asyncio.run(coroutine(*args, **kwargs))

    return plain if request.param == "def" else awaited


@pytest.mark.parametrize("kind", [Thread, Child])
def test_one_computes_while_the_others_wait(db, memoized, kind):
    go = Flag()
    report = memoized(lambda: go.wait() or (db.add("runs"),))
    with queueing(db, 2):
        callers = [kind(report) for _ in range(3)]
    go.set()
    assert [caller.result() for caller in callers] == [[1]] * 3
    assert db["runs"] == 1


@pytest.mark.parametrize("end", ["death", "exception"])
def test_one_waiter_takes_over(db, memoized, end):
    computing, fail = Flag(), Flag()

    @memoized
    def report():
        if (run := db.add("runs")) == 1:
            computing.set()
            fail.wait()
            raise LookupError("the first run fails")
        return run

    first = Child(report)
    computing.wait()
    with queueing(db, 2):
        waiters = [Child(report) for _ in range(2)]
    if end == "death":
        first.kill()
    else:
        fail.set()
        with pytest.raises(AssertionError, match="LookupError: the first run fails"):
            first.result()
    assert [waiter.result() for waiter in waiters] == [2, 2]
    assert db["runs"] == 2


def test_tasks_compute_once_and_take_over_from_a_cancelled_one(db):
    @vershm.memoize(db)
    async def report():
        await asyncio.sleep(1000 if db.add("runs") == 1 else 0)
        return db["runs"]

    async def main():
        first, *rest = [asyncio.create_task(report()) for _ in range(20)]
        await asyncio.sleep(0)
        first.cancel()
        return await asyncio.gather(*rest)

    assert asyncio.run(main()) == [2] * 19


def test_none_is_kept_until_its_record_goes(db, memoized):
    def report():
        db.add("runs")

    kept = memoized(report, ttl=3600)
    assert (kept(), kept(), db["runs"]) == (None, None, 1)
    (record,) = db.scan(f"memoize/{__name__}.{report.__qualname__}/")
    assert 1800 < db.ttl(record.key) <= 3600
    db.touch(record.key, 0)
    assert (kept(), db["runs"]) == (None, 2)


def test_key_and_timeout_may_be_given(db, memoized):
    report = memoized(lambda day, ignored: day, key=lambda day, ignored: f"day/{day}", timeout=0)
    assert report(1, ignored=threading.Lock()) == db["day/1"] == 1
    holder = Thread(db.lock("day/2").__enter__).result()
    with pytest.raises(vershm.LockTimeoutError):
        report(2, None)
    holder.__exit__()
    assert report(2, None) == 2


def test_function_may_recurse_but_not_into_itself(db):
    @vershm.memoize(db)
    def fibonacci(n):
        """Its own docstring."""
        db.add("runs")
        return n if n in (0, 1) else fibonacci(n) if n < 0 else fibonacci(n - 1) + fibonacci(n - 2)

    assert (fibonacci(40), db["runs"]) == (102334155, 41)
    assert (fibonacci.__name__, fibonacci.__doc__) == ("fibonacci", "Its own docstring.")
    with pytest.raises(vershm.DeadlockError):
        fibonacci(-1)


@dataclasses.dataclass
class Point:
    x: int

    def get(self):
        return self.x


class Page(Point):
    def __init__(self, x, number):
        self.x, self.number = x, number


def test_equal_calls_share_a_result_and_others_do_not(db):
    @vershm.memoize(db)
    def count(a, b=2, **rest):
        return db.add("runs")

    assert count(1) == count(1, 2) == count(b=2, a=1)
    assert count(1, x=1) == count(x=1, a=1) != count(1, y=1)
    different = [1, 1.0, True, "1", b"1", (1,), [1], {1}, {1: 1}, Point(1), Point(2), range(1)]
    different += [("a", "b"), ("a','b",), (("a",), "b"), "\udcff", "\ud800", None]
    different += [Page(1, 1), Page(1, 2), {1: 1, 2: 2}, {2: 2, 1: 1}, 10**5000]
    assert len(set(map(count, different))) == len(different)


def test_functions_and_bound_objects_are_kept_apart(db):
    memoize = vershm.memoize(db)
    first, second = memoize(lambda: 1), memoize(lambda: 2)
    assert (first(), second(), memoize(Point(3).get)(), memoize(Point(4).get)()) == (1, 2, 3, 4)


def test_what_cannot_be_named_is_refused(db):
    with pytest.raises(TypeError, match="key="):
        vershm.memoize(db)(lambda lock: 1)(threading.Lock())
    with pytest.raises(TypeError, match="key="):
        vershm.memoize(db)(functools.partial(abs, 1))
    with pytest.raises(TypeError, match="needs a store"):
        vershm.memoize(abs)


SEEDED = """
import sys, vershm

@vershm.memoize(vershm.open(sys.argv[1], codec="text"))
def first_caller(*arguments):
    return sys.argv[2]

words = "one two three four five six".split()
twin = words[0] if sys.argv[2] == "1" else "".join("one")
print(first_caller(set(words), {word: frozenset(words) for word in words}, [words[0], twin]))
"""


def test_key_is_the_same_under_any_hash_seed(path):
    assert [run_python("-c", SEEDED, path, n, PYTHONHASHSEED=n) for n in "12"] == ["1\n"] * 2
