"""Measures vershm from Python beside its peers, and prints the results as Markdown tables.

Every engine gets the same 40-byte keys and 100-byte values, and makes one atomic call for each
operation. In the queue's table, the operation is a job's whole life. Nothing is synced, and the
files are on tmpfs. The engines take turns in each repeat, so that a change in the machine's speed
reaches all of them.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import platform
import signal
import statistics
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import engines
from trial import KEY_SIZE, VALUE_SIZE, Crew, Engine, Operation, WrongResult

Rates = dict[tuple[Operation, int, str], list[float]]


@dataclass(frozen=True)
class Contest:
    """vershm, which comes first, and its peers."""

    title: str
    calls: dict[Operation, str]  # What this API calls each operation.
    engines: tuple[type[Engine], ...]


CONTESTS = {
    "store": Contest(
        "The store",
        {"get": "get", "put": "put", "add": "add"},
        (engines.Vershm, engines.Lmdb, engines.LmdbWith, engines.Redis),
    ),
    "django": Contest(
        "Django's cache",
        {"get": "get", "put": "set", "add": "incr"},
        (engines.DjangoVershm, engines.DjangoLocMem, engines.DjangoDiskCache),
    ),
    "queue": Contest(
        "A job queue",
        {"job": "put, take and finish"},
        (engines.VershmQueue, engines.RedisQueue, engines.RedisPop),
    ),
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CONTESTS, help="run one of the tables")
    parser.add_argument("--processes", type=int, nargs="+", default=[1, 2], metavar="N")
    parser.add_argument("--keys", type=int, default=20_000, help="in each store (20000)")
    parser.add_argument("--repeats", type=int, default=11, help="runs for each figure (11)")
    parser.add_argument("--seconds", type=float, default=0.2, help="the length of a run (0.2)")
    parser.add_argument("--quick", action="store_true", help="2000 keys, 3 runs of 0.02 seconds")
    parser.add_argument("--directory", default="/dev/shm", help="where the files go (/dev/shm)")
    if parser.parse_args().quick:
        parser.set_defaults(keys=2000, repeats=3, seconds=0.02)
    arguments = parser.parse_args()
    if min(arguments.keys - 1, arguments.repeats, arguments.seconds, *arguments.processes) <= 0:
        parser.error("--keys must be above 1, and --processes, --repeats and --seconds above 0")
    return arguments


def run(contest: Contest, arguments: argparse.Namespace) -> Rates:
    rates: Rates = defaultdict(list)
    with contextlib.ExitStack() as stack:
        directory = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="vershm-bench-", dir=arguments.directory)
        )
        size = max(arguments.processes)
        crews = [
            Crew(kind(Path(directory, kind.name)), size, arguments.keys, stack)
            for kind in contest.engines
        ]
        for repeat in range(arguments.repeats):
            print(f"{contest.title}: run {repeat + 1} of {arguments.repeats}", file=sys.stderr)
            for operation in contest.calls:
                for processes in arguments.processes:
                    for crew in crews:
                        rate = crew.measure(operation, processes, arguments.seconds)
                        rates[operation, processes, crew.engine.name].append(rate)
            crews.append(crews.pop(0))
        for crew in crews:
            crew.verify_adds()
    return rates


def figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 99.95 else f"{number:#.3g}"


def summary(rates: list[float]) -> str:
    median = statistics.median(rates)
    return f"{figure(median / 1000)} ±{(max(rates) - min(rates)) / 2 / median:.0%}"


def table(contest: Contest, rates: Rates, process_counts: list[int]) -> str:
    names = [engine.name for engine in contest.engines]
    rows = [["call", "processes", *names, *(f"lead over {name}" for name in names[1:])]]
    for operation, call in contest.calls.items():
        for processes in process_counts:
            samples = [rates[operation, processes, name] for name in names]
            ours, *peers = (statistics.median(sample) for sample in samples)
            leads = [f"{figure(ours / peer)}×" for peer in peers]
            rows.append([call, str(processes), *map(summary, samples), *leads])
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ["-" * (width - 1) + ":" for width in widths])
    return "\n".join(f"| {' | '.join(map(str.rjust, row, widths))} |" for row in rows)


def main() -> None:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # So that Redis stops and the files go.
    print(
        f"- Python {platform.python_version()} on {len(os.sched_getaffinity(0))} cores; "
        f"{arguments.keys:,} keys of {KEY_SIZE} bytes, used in random order. Half have values of "
        f"{VALUE_SIZE} bytes, and half are counters.\n"
        "- Each figure: thousands of calls a second by all processes together; the median of "
        f"{arguments.repeats} runs of {arguments.seconds:g} s, ± half their range."
    )
    for contest in [CONTESTS[arguments.only]] if arguments.only else CONTESTS.values():
        try:
            rates = run(contest, arguments)
        except WrongResult as error:
            sys.exit(f"wrong result: {error}")
        versions = "; ".join(dict.fromkeys(engine.version() for engine in contest.engines))
        print(f"\n{contest.title} ({versions}):\n\n{table(contest, rates, arguments.processes)}")


if __name__ == "__main__":
    main()
