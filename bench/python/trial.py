"""An engine's worker processes, their timed runs, and the checks of what they did."""

from __future__ import annotations

import contextlib
import itertools
import multiprocessing
import os
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

Operation = Literal["get", "put", "add", "job"]

KEY_SIZE = 40
VALUE_SIZE = 100
BATCH = 100  # Calls between two looks at the clock.
HEAD_START_S = 0.003  # For all workers to get the order before they begin.
FORK = multiprocessing.get_context("fork")


class WrongResult(Exception):
    """An engine lost or changed something."""


class Engine(ABC):
    """A store. Each operation loops over keys itself, so that no wrapper is in the timing."""

    name: ClassVar[str]
    shared: ClassVar[bool] = True  # Whether processes see each other's writes.
    text_keys: ClassVar[bool] = False
    zero: ClassVar[Any] = b"0"  # A new counter's value.

    def __init__(self, path: Path) -> None:
        self.path = path

    @staticmethod
    @abstractmethod
    def version() -> str:
        """Name the releases that are measured."""

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Keep up what the workers need, such as a server."""
        yield

    @abstractmethod
    def connect(self) -> None:
        """Open the store in a worker."""

    @abstractmethod
    def get(self, keys: Sequence[Any]) -> list[Any]:
        """Read each key with a call of its own."""

    @abstractmethod
    def put(self, keys: Sequence[Any], value: Any) -> None:
        """Write each key with a call of its own."""

    @abstractmethod
    def add(self, keys: Sequence[Any]) -> None:
        """Add 1 to each key, atomically and with a call of its own."""

    def pass_jobs(self, values: Sequence[bytes]) -> list[bytes]:
        """Put each value in the queue of all workers. Then take and finish as many jobs."""
        raise NotImplementedError(f"{self.name} has no queue")

    def count_jobs(self) -> int:
        """Return how many jobs are not finished."""
        return 0


class Run(NamedTuple):
    calls: int
    start: float
    end: float


class Worker:
    """What one process does. Half of the keys have values, and the others are counters."""

    def __init__(self, engine: Engine, number: int, key_count: int) -> None:
        self.engine = engine
        self.number = number
        self.values = self.make_keys("value:", key_count // 2)
        self.counters = self.make_keys("count:", key_count // 2)
        self.value_batches = self.make_batches(self.values)
        self.counter_batches = self.make_batches(self.counters)

    def make_keys(self, prefix: str, count: int) -> list[Any]:
        numbers = random.Random(self.number).sample(range(count), count)
        keys = (prefix + str(number).zfill(KEY_SIZE - len(prefix)) for number in numbers)
        return [key if self.engine.text_keys else key.encode() for key in keys]

    @staticmethod
    def make_batches(keys: list[Any]) -> Iterator[list[Any]]:
        return itertools.cycle([keys[i : i + BATCH] for i in range(0, len(keys), BATCH)])

    def load(self) -> None:
        self.engine.connect()
        if self.number == 0 or not self.engine.shared:
            self.engine.put(self.values, bytes(VALUE_SIZE))
            self.engine.put(self.counters, self.engine.zero)

    def run(self, operation: Operation, value: bytes, start_at: float, seconds: float) -> Run:
        engine, calls = self.engine, 0
        while (start := time.monotonic()) < start_at:
            pass
        for batch in self.counter_batches if operation == "add" else self.value_batches:
            if operation == "get":
                found = engine.get(batch)
            elif operation == "put":
                engine.put(batch, value)
            elif operation == "job":
                found = engine.pass_jobs([value] * len(batch))
            else:
                engine.add(batch)
            calls += len(batch)
            if (end := time.monotonic()) >= start + seconds:
                break
        if operation == "get" and not all(got and got == got[:1] * VALUE_SIZE for got in found):
            raise WrongResult(f"{engine.name} returned a value that nobody put")
        if operation == "put" and engine.get(batch) != [value] * len(batch):
            raise WrongResult(f"{engine.name} lost a put")
        if operation == "job" and found != [value] * len(batch):
            raise WrongResult(f"{engine.name} lost a job, or handed one out twice")
        return Run(calls, start, end)

    def count(self) -> int:
        return sum(map(int, self.engine.get(self.counters)))

    def count_jobs(self) -> int:
        return self.engine.count_jobs()


def serve(engine: Engine, number: int, key_count: int, pipe: Connection) -> None:
    """Call the worker's methods as the parent orders."""
    # Otherwise workers that wake together may share a core for the whole of a short run.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[number % len(cores)]})
    worker, parent = Worker(engine, number, key_count), multiprocessing.parent_process()
    assert parent is not None
    while pipe in multiprocessing.connection.wait([pipe, parent.sentinel]):
        method, *arguments = pipe.recv()
        pipe.send(method(worker, *arguments))


class Crew:
    """An engine's workers. They sleep while other engines run, and end with the stack."""

    def __init__(
        self, engine: Engine, size: int, key_count: int, stack: contextlib.ExitStack
    ) -> None:
        self.engine = engine
        self.pipes: list[Connection] = []
        self.adds = [0] * size
        self.stamps = itertools.cycle(range(1, 256))
        stack.enter_context(engine.running())
        for number in range(size):
            ours, theirs = FORK.Pipe()
            process = FORK.Process(target=serve, args=(engine, number, key_count, theirs))
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
            theirs.close()
            self.pipes.append(ours)
            self.order([ours], Worker.load)

    def order(self, pipes: list[Connection], *call: Any) -> list[Any]:
        for pipe in pipes:
            pipe.send(call)
        try:
            return [pipe.recv() for pipe in pipes]
        except EOFError:
            raise WrongResult(f"a worker of {self.engine.name} failed") from None

    def measure(self, operation: Operation, processes: int, seconds: float) -> float:
        """Return the calls a second of that many workers together."""
        value, start_at = bytes([next(self.stamps)]) * VALUE_SIZE, time.monotonic() + HEAD_START_S
        pipes = self.pipes[:processes]
        runs: list[Run] = self.order(pipes, Worker.run, operation, value, start_at, seconds)
        if operation == "add":
            for number, run in enumerate(runs):
                self.adds[number] += run.calls
        if operation == "job" and self.order(pipes[:1], Worker.count_jobs) != [0]:
            raise WrongResult(f"{self.engine.name} left jobs unfinished")
        elapsed = max(run.end for run in runs) - min(run.start for run in runs)
        return sum(run.calls for run in runs) / elapsed

    def verify_adds(self) -> None:
        """Raise WrongResult unless the counters hold every add so far."""
        expected = [sum(self.adds)] if self.engine.shared else self.adds
        counted = self.order(self.pipes[: len(expected)], Worker.count)
        if counted != expected:
            raise WrongResult(f"{self.engine.name} counted {counted} of {expected} adds")
