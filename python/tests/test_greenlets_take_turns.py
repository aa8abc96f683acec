"""What the manual says of gevent. It patches its process for good, so each test has its own."""

import importlib.util

import pytest
from support import run_python

pytestmark = [
    pytest.mark.outside,
    pytest.mark.skipif(not importlib.util.find_spec("gevent"), reason="needs gevent"),
]

PATCHED = """
import sys
if sys.argv[2] == "before":
    import vershm
from gevent import monkey
monkey.patch_all()
import gevent, vershm

db = vershm.open(sys.argv[1], codec="json", lock_timeout=None)

def results(*functions):
    return [greenlet.get() for greenlet in list(map(gevent.spawn, functions))]

def count():
    with db.lock("name"), db.transaction() as txn:
        txn.lock("n")
        value = txn.get("n", 0)
        gevent.sleep(0.001)
        txn["n"] = value + 1

def nest(first, second):
    with db.lock(first):
        gevent.sleep(0)
        try:
            with db.lock(second):
                return "done"
        except vershm.DeadlockError:
            return "deadlock"

@vershm.memoize(db)
def report():
    gevent.sleep(0.001)
    return db.add("runs")

results(*[count, lambda: db.add("n")] * 10)
print("counted", db["n"])
print("woken", *results(lambda: db.wait("news", 0), lambda: db.put("news", 1)))
print("memoized", *results(report, report, report))
print("crossed", *sorted(results(lambda: nest("a", "b"), lambda: nest("b", "a"))))
print("own", *results(lambda: nest("a", "a")))

with db.lock("name"):
    killed = gevent.spawn(count)
    gevent.sleep(0)
    killed.kill()
    print("timed out", *results(lambda: gevent.with_timeout(0.002, count, timeout_value=True)))
with db.lock("name", timeout=0):
    print("still", db["n"])
"""


@pytest.mark.parametrize("imported", ["before", "after"])
def test_waits_let_other_greenlets_run_and_locks_are_their_own(path, imported):
    assert run_python("-c", PATCHED, path, imported).splitlines() == [
        "counted 20",
        "woken 1 1",
        "memoized 1 1 1",
        "crossed deadlock done",
        "own deadlock",
        "timed out True",
        "still 20",
    ]


UNPATCHED = """
import sys, gevent, vershm

db = vershm.open(sys.argv[1])
writer = gevent.spawn(db.add, "news")
try:
    db.wait("news", 0, timeout=0.01)
except TimeoutError:
    print("held up", writer.get())
"""


def test_wait_holds_up_all_greenlets_unless_time_is_patched(path):
    assert run_python("-c", UNPATCHED, path) == "held up 1\n"
