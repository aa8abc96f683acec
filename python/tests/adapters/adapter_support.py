"""What the adapters' tests share."""

import multiprocessing
import os
import subprocess
import sys
import time
import traceback
from pathlib import Path

import vershm

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
PATIENCE_S = 120
FORK = multiprocessing.get_context("fork")

ODD_KEYS = [
    "",
    "\0",
    "two words\n",
    "é",
    "\udcc3\udca9",  # The bytes of "é" under surrogateescape.
    "\ud800",
    "\udcff",
    "清" * 400,
    *("k" * size for size in (1000, 1021, 1024, 1025, 100_000)),
    "k" * 5000 + "a",
    "k" * 5000 + "b",
]


def race(*jobs):
    """Run each job in a forked process, all starting together, and return their results."""
    barrier = FORK.Barrier(len(jobs), timeout=PATIENCE_S)

    def work(job, pipe):
        try:
            barrier.wait()
            pipe.send((None, job()))
        except BaseException:
            pipe.send((traceback.format_exc(), None))

    workers, results = [], []
    try:
        for job in jobs:
            ours, theirs = FORK.Pipe(duplex=False)
            worker = FORK.Process(target=work, args=(job, theirs))
            worker.start()
            workers.append((worker, ours))
            theirs.close()
        for _, pipe in workers:
            assert pipe.poll(PATIENCE_S), "a worker hangs"
            failure, result = pipe.recv()
            assert failure is None, failure
            results.append(result)
        return results
    finally:
        for worker, pipe in workers:
            worker.kill()
            worker.join()
            pipe.close()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.002)


def environment(**variables):
    """The environment in which another interpreter finds this build of the package."""
    folders = [Path(vershm.__file__).parents[1], HERE, *filter(None, [os.getenv("PYTHONPATH")])]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, folders)), **variables}


def run_python(*arguments, **variables):
    """Run another interpreter, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-B", *map(str, arguments)],
        env=environment(**variables),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE_S,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def deadlines(store):
    """When each record expires, earliest first, with None for never."""
    return sorted((record.expires_at for record in store.scan()), key=lambda at: (at is None, at))


class Addend:
    """A delta that lets something else happen between an increment's read and its write."""

    def __init__(self, amount, interruption):
        self.amount = amount
        self.interruptions = [interruption]

    def __radd__(self, value):
        while self.interruptions:
            self.interruptions.pop()()
        return value + self.amount
