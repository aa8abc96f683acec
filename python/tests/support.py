"""What the package's tests share: other threads and processes, and each kind of wait."""

import contextlib
import ctypes
import lzma
import multiprocessing
import os
import platform
import signal
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import Future
from pathlib import Path

import pytest

import vershm
from vershm import waiting

ROOT = Path(__file__).resolve().parents[2]
SEED = int(os.environ.get("VERSHM_SEED") or 1)
COMMAND = os.environ.get("VERSHM")
SANITIZED = hasattr(ctypes.CDLL(None), "__asan_init")

PATIENCE = 120
"""Seconds after which something that should have happened at once is taken to hang."""

LARGE = bytes(256 << 10)
"""A value that is read and written without the GIL."""


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.001)


def is_waiting(thread):
    """Whether the thread is asleep in one of the store's waits, or in open()."""
    frame = sys._current_frames().get(thread.ident)
    sleepers = (waiting._sleep_until_due.__code__, vershm.store._open_handle.__code__)
    return frame is not None and frame.f_code in sleepers


class Thread(threading.Thread):
    """Calls a function on a new thread."""

    def __init__(self, function, *arguments):
        super().__init__(daemon=True)
        self._call = (function, arguments)
        self._outcome = Future()
        self.start()

    def run(self):
        function, arguments = self._call
        del self._call
        try:
            self._outcome.set_result(function(*arguments))
        except BaseException as error:
            self._outcome.set_exception(error)

    def waiting(self):
        """Return once it waits in the store, and fail if it ends instead."""
        until(lambda: is_waiting(self) or self._outcome.done())
        assert not self._outcome.done(), f"it did not wait: {self._outcome.result()!r}"
        return self

    def result(self):
        self.join(PATIENCE)
        assert not self.is_alive(), "the thread hangs"
        return self._outcome.result()


def no_thread_is_exiting():
    """join() returns before that. AddressSanitizer would leave a child its allocator locked."""
    running = {str(thread.native_id) for thread in threading.enumerate()}
    running.add(str(threading.get_native_id()))  # A fork leaves its Thread with the old one.
    try:
        # The library's own thread, on overlayfs, sleeps.
        others = set(os.listdir("/proc/self/task")) - running
        return all(") S " in Path(f"/proc/self/task/{id}/stat").read_text() for id in others)
    except OSError:
        return False


class Child:
    """Calls a function in a forked process. The fixture `path` kills those that are left."""

    living = set()

    def __init__(self, function, *arguments):
        self._pipe, theirs = multiprocessing.Pipe(duplex=False)
        if SANITIZED:
            until(no_thread_is_exiting)
        self.pid = os.fork()
        if self.pid == 0:
            try:
                Child.living.clear()
                theirs.send((None, function(*arguments)))
            except BaseException:
                theirs.send((traceback.format_exc(), None))
            finally:
                try:
                    Child.kill_all()
                finally:
                    os._exit(0)
        theirs.close()
        Child.living.add(self)

    def _reap(self):
        Child.living.remove(self)
        self._pipe.close()
        return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])

    def result(self):
        assert self._pipe.poll(PATIENCE), "the child hangs"
        try:
            failure, result = self._pipe.recv()
        except EOFError:
            failure = "the child died"
        assert self._reap() == 0
        assert failure is None, failure
        return result

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        self._reap()

    @staticmethod
    def kill_all():
        for child in list(Child.living):
            child.kill()


class Flag:
    """An event for threads and forked processes, which a kill cannot leave locked."""

    def __init__(self):
        self._ours, self._theirs = multiprocessing.Pipe(duplex=False)

    def set(self):
        self._theirs.send_bytes(b"")

    def wait(self):
        assert self._ours.poll(PATIENCE), "the flag was never set"


def race(kind, *jobs):
    """Start the jobs together, each in a Thread or a Child, and return their results."""
    go = Flag()
    workers = [kind(lambda job=job: go.wait() or job()) for job in jobs]
    go.set()
    return [worker.result() for worker in workers]


@contextlib.contextmanager
def queueing(db, count=1):
    """End the block only when that many more requests have had to queue, in any process."""
    before = db.stat(quick=True)["lock_waits"]
    yield
    until(lambda: db.stat(quick=True)["lock_waits"] >= before + count)


@contextlib.contextmanager
def no_forced_switches():
    """In the block, a thread keeps the GIL until it lets go by itself."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(10 * PATIENCE)
    try:
        yield
    finally:
        sys.setswitchinterval(before)


def block(db):
    """Return a transaction of nobody's, which makes each of WAITS wait until it commits."""
    db["key"] = 1
    txn = db.transaction()
    txn.lock("key")
    txn.lock_name("name")
    txn["news"] = 1
    return txn


def _lock(db, timeout=None):
    with db.lock("name", timeout=timeout):
        pass


def _lock_keys(db, timeout=None):
    with db.transaction() as txn:
        txn.lock("a", "key", "z", timeout=timeout)


def _lock_name(db, timeout=None):
    with db.transaction() as txn:
        txn.lock_name("name", timeout=timeout)


def _commit(db):
    with db.transaction() as txn:
        txn["key"] = 2


def _memoize(db, timeout=None):
    return vershm.memoize(db, key=lambda: "name", timeout=timeout)(lambda: 2)()


TIMED_WAITS = {
    "lock": _lock,
    "txn.lock": _lock_keys,
    "txn.lock_name": _lock_name,
    "wait": lambda db, timeout=None: db.wait("news", 0, timeout),
    "memoize": _memoize,
}
WRITES = {
    "put": lambda db: db.put("key", 2),
    "large put": lambda db: db.put("key", "x" * len(LARGE)),
    "subscript": lambda db: db.__setitem__("key", 2),
    "add": lambda db: db.add("key"),
    "delete": lambda db: db.delete("key"),
    "touch": lambda db: db.touch("key", 1000),
    "modify": lambda db: db.modify("key", lambda value: 2),
    "delete_prefix": lambda db: db.delete_prefix("k"),
    "commit": _commit,
    "transact": lambda db: db.transact(lambda txn: txn.put("key", 2)),
}
WAITS = TIMED_WAITS | WRITES


def each(name, cases):
    """Run a test with each value of a dict, under its key."""
    return pytest.mark.parametrize(name, cases.values(), ids=cases)


def assert_untouched(db):
    """Nothing of WAITS has taken effect."""
    assert [(r.key, r.value, r.expires_at) for r in db.scan()] == [("key", 1, None)]


def assert_unlocked(db):
    """Nobody holds what block() and WAITS lock, or is ahead in the queue for it."""

    def take():
        with db.transaction() as txn:
            txn.lock("a", "key", "z", timeout=0)
            txn.lock_name("name", timeout=0)

    Thread(take).result()


def assert_let_go(path):
    """This process no longer has the store open."""
    assert str(path) not in Path("/proc/self/maps").read_text(errors="replace")


def run_command(*arguments):
    if not COMMAND:
        pytest.skip("VERSHM does not name the command")
    # The command brings its own sanitizer, if any.
    variables = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    return _run([COMMAND, *arguments], variables)


def run_python(*arguments, **variables):
    """Run another interpreter with this build of the package, and return what it printed."""
    folder = str(Path(vershm.__file__).parents[1])
    return _run([sys.executable, *arguments], {**os.environ, "PYTHONPATH": folder, **variables})


def _run(command, variables):
    done = subprocess.run(
        command, env=variables, capture_output=True, encoding="utf-8", timeout=PATIENCE
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


def unpack_format_1(kind, path):
    """Write the "store" or the "backup" that release 1.0 made."""
    if kind == "store" and (platform.machine(), platform.libc_ver()[0]) != ("x86_64", "glibc"):
        pytest.skip("the store was made on x86-64 with glibc")
    packed = ROOT / f"tests/release/fixtures/format-1.{kind}.xz"
    path.write_bytes(lzma.decompress(packed.read_bytes()))
