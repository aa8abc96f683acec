import _thread
import contextlib
import fcntl
import gc
import itertools
import os
import signal
import struct
import sys
import threading

import pytest
from support import COMMAND, WAITS, Thread, assert_unlocked, assert_untouched, block, each
from support import is_waiting, run_command, until

import vershm

MAIN = threading.main_thread()
INTERRUPTS = {
    "signal": lambda: signal.pthread_kill(MAIN.ident, signal.SIGINT),
    "signal to another thread": lambda: signal.raise_signal(signal.SIGINT),
    "interrupt_main": _thread.interrupt_main,
}


@pytest.fixture(autouse=True)
def usual_handler():
    """A job in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def once_waiting(action):
    return Thread(lambda: until(lambda: is_waiting(MAIN)) or action())


def assert_gone_without_trace(db, holder):
    if COMMAND:
        assert len(run_command("locks", "--json", db.path).splitlines()) == 2  # The holder's.
    holder.abort()
    assert_unlocked(db)
    assert_untouched(db)


@each("call", WAITS)
@each("interrupt", {name: INTERRUPTS[name] for name in ("signal", "interrupt_main")})
def test_interrupted_call_leaves_the_queue(db, call, interrupt):
    holder = block(db)
    with pytest.raises(KeyboardInterrupt) as caught:
        once_waiting(interrupt)
        call(db)
    assert_gone_without_trace(db, holder)
    assert caught.traceback  # Which has kept the call's objects alive.


@each("interrupt", INTERRUPTS)
def test_transaction_is_usable_after_an_interrupted_lock(db, interrupt):
    holder = block(db)
    with db.transaction() as txn:
        txn["mine"] = 1
        with pytest.raises(KeyboardInterrupt):
            once_waiting(interrupt)
            txn.lock("key")
        assert_gone_without_trace(db, holder)
        txn.lock("key")
    assert db["mine"] == 1


@each("call", WAITS)
def test_wait_goes_on_after_a_handler_that_returns(db, call):
    holder = block(db)
    signal.signal(signal.SIGINT, lambda *_: holder.commit())
    once_waiting(INTERRUPTS["signal"])
    call(db)
    assert db["news"] == 1


@each("interrupt", INTERRUPTS)
def test_open_waits_for_a_conversion_until_it_is_interrupted(path, interrupt):
    vershm.open(path).close()
    with open(path, "r+b") as file:
        # What a conversion does to keep writers out: a lock on each byte from the third on.
        lock = (fcntl.F_WRLCK, os.SEEK_SET, 2, 0, 0)
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", *lock))
        with pytest.raises(vershm.LockTimeoutError):
            vershm.open(path, lock_timeout=0.001)
        with pytest.raises(KeyboardInterrupt):
            once_waiting(interrupt)
            vershm.open(path, lock_timeout=None)
        opener = Thread(lambda: vershm.open(path, lock_timeout=None)).waiting()
    assert opener.result().add("n") == 1


def test_clear_can_be_stopped_halfway(db):
    commits = None  # Before the clear() that is under way.

    def stop_if_halfway(*_):
        if commits is None:
            return
        if db.stat(quick=True)["commits"] > commits and db:
            raise KeyboardInterrupt
        signal.setitimer(signal.ITIMER_REAL, 0.01)

    before = signal.signal(signal.SIGALRM, stop_if_halfway)
    try:
        # It looks for signals every 50 ms, so the store grows until it takes longer than that.
        with pytest.raises(KeyboardInterrupt):
            for count in (50_000 << power for power in range(7)):
                db.put_many((str(number), 0) for number in range(count))
                commits = db.stat(quick=True)["commits"]
                signal.setitimer(signal.ITIMER_REAL, 0.01)
                db.clear()
                commits = None
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert 0 < len(db) < count
    db.check()


def interrupt_at(step, call, db):
    """Raise KeyboardInterrupt where a signal could, on the call's way into its sleep.

    Return the exception, and whether that step was the last.
    """
    steps = itertools.count()
    reached = []

    def profile(frame, event, argument):
        if event == "call" and "vershm/" in frame.f_code.co_filename and next(steps) == step:
            reached.append(frame.f_code is vershm.waiting._sleep_until_due.__code__)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        gc.disable()  # A finalizer would count as a step, and swallow the exception.
        sys.setprofile(profile)
        try:
            call(db)
        finally:
            sys.setprofile(None)
            gc.enable()
    return caught, reached[0]


@each("call", {name: WAITS[name] for name in ("lock", "txn.lock", "put", "commit")})
def test_interrupt_just_before_the_sleep_leaves_the_queue_too(db, call):
    for step in itertools.count():
        holder = block(db)
        caught, was_last = interrupt_at(step, call, db)
        assert_gone_without_trace(db, holder)
        if was_last:
            break


@each("guard", {"lock": lambda db: db.lock("key"), "transaction": vershm.Store.transaction})
def test_interrupt_at_the_end_of_a_block_still_releases_its_locks(db, guard):
    def profile(frame, event, argument):
        if event == "call" and "vershm/" in frame.f_code.co_filename:
            raise KeyboardInterrupt

    # The guard stays alive, as it would in a traceback.
    with contextlib.suppress(KeyboardInterrupt), (entered := guard(db)):
        if isinstance(entered, vershm.Transaction):
            entered.lock_name("key")
        sys.setprofile(profile)
    sys.setprofile(None)
    with db.lock("key", timeout=0):
        assert entered
