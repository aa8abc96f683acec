"""The benchmark in bench/python runs, and notices an engine that cheats."""

import os
import re
import shutil

import pytest

from adapter_support import ROOT, run_python

pytestmark = pytest.mark.outside

BENCH = ROOT / "bench/python"


def test_benchmark_fills_its_tables_and_leaves_no_file(path):
    for peer in "lmdb", "redis", "diskcache":
        pytest.importorskip(peer)
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    options = ["--keys=200", "--repeats=1", "--seconds=0.001", f"--directory={path.parent}"]
    output = run_python(BENCH / "main.py", *options)
    rows = re.findall(r"^\| +(\w+) \| +(\d) \|.*× \|.*× \|$", output, re.MULTILINE)
    calls = ["get", "put", "add", "get", "set", "incr"]
    assert rows == [(call, processes) for call in calls for processes in "12"]
    assert re.findall(r"^\| put, take and finish \| +(\d) \|.*× \|$", output, re.M) == ["1", "2"]
    assert os.listdir(path.parent) == []


def test_benchmark_notices_lost_adds():
    program = """
import contextlib, sys
sys.path.insert(0, sys.argv[1])
from trial import Crew, Engine, WrongResult

class Forgetful(Engine):
    name, version, connect, put, add = "forgetful", *[lambda *_: None] * 4
    get = lambda self, keys: [0] * len(keys)

with contextlib.ExitStack() as stack:
    crew = Crew(Forgetful(None), 2, 200, stack)
    crew.measure("add", 2, 0.001)
    try:
        crew.verify_adds()
    except WrongResult as error:
        print(error)
"""
    assert run_python("-c", program, BENCH).startswith("forgetful counted [0] of")
