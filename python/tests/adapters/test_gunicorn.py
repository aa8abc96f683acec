"""Flask-Limiter and Flask-Caching under a real gunicorn, whose workers may be killed."""

import contextlib
import ctypes
import http.client
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest

import vershm.cachelib
from adapter_support import PATIENCE_S, environment

pytestmark = pytest.mark.outside

WORKERS = 4
LIMIT = 300
REQUESTS = 500
CLIENTS = 8
PR_SET_PDEATHSIG = 1


class Reply(NamedTuple):
    status: int
    worker: int
    body: bytes


def stop_with_parent():
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


@contextlib.contextmanager
def gunicorn(path, strategy, *options):
    """Yield the address of a server. It takes connections at once, and answers when it is up."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-B", "-m", "gunicorn", f"--bind=fd://{listener.fileno()}"]
        command += [f"--workers={WORKERS}", f"--timeout={PATIENCE_S}", *options]
        command += [f"limited_app:create({str(path)!r}, {strategy!r}, {LIMIT})"]
        server = subprocess.Popen(
            command,
            env=environment(),
            pass_fds=[listener.fileno()],
            start_new_session=True,
            preexec_fn=stop_with_parent,
        )
        address = listener.getsockname()
    try:
        yield address
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def connect(address):
    connection = http.client.HTTPConnection(*address, timeout=PATIENCE_S)
    connection.connect()
    return connection


def ask(connection):
    """Return the reply, or None if the worker died before it had sent it all."""
    with contextlib.closing(connection):
        try:
            connection.request("GET", "/")
            response = connection.getresponse()
            return Reply(response.status, int(response.headers["Worker"]), response.read())
        except (ConnectionError, http.client.IncompleteRead):
            return None


def ask_every_worker(address):
    """A worker waits for its connection's request, so asking the newest first takes them all."""
    connections = [connect(address) for _ in range(WORKERS)]
    replies = [ask(connection) for connection in reversed(connections)]
    assert len({reply.worker for reply in replies}) == WORKERS
    return replies


def load(address, kill_at=()):
    """Return all the replies. After the requests numbered in kill_at, a worker is killed."""
    replies = ask_every_worker(address)
    victims = dict(zip(kill_at, [reply.worker for reply in replies]))

    def visit(number):
        if number in victims:
            os.kill(victims[number], signal.SIGKILL)
        return ask(connect(address))

    with ThreadPoolExecutor(CLIENTS) as clients:
        replies += clients.map(visit, range(REQUESTS))
    last_replies = ask_every_worker(address)
    assert not {reply.worker for reply in last_replies} & set(victims.values())
    assert {reply.status for reply in last_replies} == {429}
    return replies


def tickets(replies):
    assert {reply.status for reply in replies if reply} == {200, 429}
    return sorted(int(reply.body) for reply in replies if reply and reply.status == 200)


@pytest.mark.parametrize(
    "strategy, options", [("fixed-window", []), ("moving-window", ["--preload"])]
)
def test_four_workers_grant_exactly_the_limit(path, strategy, options):
    with gunicorn(path, strategy, *options) as address:
        replies = load(address)
    assert None not in replies
    assert tickets(replies) == list(range(1, LIMIT + 1))


@pytest.mark.parametrize("strategy", ["fixed-window", "moving-window"])
def test_killed_workers_never_let_more_through(path, strategy):
    kill_at = (40, 120, 200, LIMIT - CLIENTS)
    with gunicorn(path, strategy, "--preload") as address:
        granted = tickets(load(address, kill_at))
    cache = vershm.cachelib.Cache(f"{path}.cache")
    # A worker dies with at most one request, which it may have counted and not answered.
    assert LIMIT - len(kill_at) <= len(granted) <= cache.get("served") <= LIMIT
    assert len(set(granted)) == len(granted)
    cache.store.check()
    with vershm.open(path) as counts:
        counts.check()
