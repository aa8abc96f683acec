"""vershm and its peers, each in its fastest ordinary use that keeps every call atomic."""

from __future__ import annotations

import contextlib
import os
import subprocess
import time
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import diskcache
import django
import lmdb
import redis
from django.utils.module_loading import import_string

import vershm
from trial import Engine

PATIENCE_S = 60


class Vershm(Engine):
    name = "vershm"

    @staticmethod
    def version() -> str:
        return f"vershm {vershm.__version__}"

    def connect(self) -> None:
        self.db = vershm.open(self.path)

    def get(self, keys: Sequence[Any]) -> list[Any]:
        get = self.db.get
        return [get(key) for key in keys]

    def put(self, keys: Sequence[Any], value: Any) -> None:
        put = self.db.put
        for key in keys:
            put(key, value)

    def add(self, keys: Sequence[Any]) -> None:
        add = self.db.add
        for key in keys:
            add(key)


class VershmQueue(Vershm):
    def connect(self) -> None:
        self.db = vershm.open(self.path, ordered=True)
        self.jobs = vershm.Queue(self.db, "jobs")

    def pass_jobs(self, values: Sequence[bytes]) -> list[bytes]:
        put, take, taken = self.jobs.put, self.jobs.take, []
        for value in values:
            put(value)
        for _ in values:
            with take(PATIENCE_S) as job:
                taken.append(job.value)
        return taken

    def count_jobs(self) -> int:
        return len(self.jobs)


class Lmdb(Engine):
    """A transaction for each call: a longer one would read old values, or block other writers.

    The map is writable and never synced, and py-lmdb reuses a spare read transaction.
    """

    name = "py-lmdb"

    @staticmethod
    def version() -> str:
        return f"py-lmdb {lmdb.__version__}"

    def connect(self) -> None:
        self.environment = lmdb.open(
            str(self.path),
            map_size=1 << 32,
            sync=False,
            metasync=False,
            writemap=True,
            meminit=False,
            max_spare_txns=1,
        )

    def get(self, keys: Sequence[Any]) -> list[Any]:
        begin = self.environment.begin
        return [begin().get(key) for key in keys]  # Dropping it is quicker than "with".

    def put(self, keys: Sequence[Any], value: Any) -> None:
        begin = self.environment.begin
        for key in keys:
            txn = begin(None, None, True)  # For writing; keywords are slower.
            txn.put(key, value)
            txn.commit()

    def add(self, keys: Sequence[Any]) -> None:
        begin = self.environment.begin
        for key in keys:
            txn = begin(None, None, True)
            txn.put(key, b"%d" % (int(txn.get(key)) + 1))
            txn.commit()


class LmdbWith(Lmdb):
    """The same, written as py-lmdb's manual has it."""

    name = "py-lmdb, with"

    def get(self, keys: Sequence[Any]) -> list[Any]:
        begin, values = self.environment.begin, []
        for key in keys:
            with begin() as txn:
                values.append(txn.get(key))
        return values

    def put(self, keys: Sequence[Any], value: Any) -> None:
        begin = self.environment.begin
        for key in keys:
            with begin(write=True) as txn:
                txn.put(key, value)

    def add(self, keys: Sequence[Any]) -> None:
        begin = self.environment.begin
        for key in keys:
            with begin(write=True) as txn:
                txn.put(key, b"%d" % (int(txn.get(key)) + 1))


class Redis(Engine):
    """A private server on a unix socket, with no persistence, and one round trip for each call."""

    name = "redis-py"

    @staticmethod
    def version() -> str:
        words = subprocess.check_output(["redis-server", "--version"], text=True).split()
        server = next(word[2:] for word in words if word.startswith("v="))
        parser = "with" if redis.utils.HIREDIS_AVAILABLE else "without"
        return f"redis-py {redis.__version__} {parser} hiredis, Redis {server}"

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        command = ["redis-server", "--port", "0", "--unixsocket", str(self.path), "--save", ""]
        with subprocess.Popen(command, cwd=self.path.parent, stdout=subprocess.DEVNULL) as server:
            try:
                deadline = time.monotonic() + PATIENCE_S
                while not self.path.exists():
                    if server.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError("redis-server did not start")
                    time.sleep(0.01)
                yield
            finally:
                server.kill()

    def connect(self) -> None:
        self.client = redis.Redis(unix_socket_path=str(self.path), single_connection_client=True)

    def get(self, keys: Sequence[Any]) -> list[Any]:
        get = self.client.get
        return [get(key) for key in keys]

    def put(self, keys: Sequence[Any], value: Any) -> None:
        put = self.client.set
        for key in keys:
            put(key, value)

    def add(self, keys: Sequence[Any]) -> None:
        add = self.client.incr
        for key in keys:
            add(key)


class RedisQueue(Redis):
    """A job waits in its taker's own list until it is finished, so that a death cannot lose it."""

    def connect(self) -> None:
        super().connect()
        self.taken = f"jobs:{os.getpid()}"

    def pass_jobs(self, values: Sequence[bytes]) -> list[bytes]:
        client, taken = self.client, []
        for value in values:
            client.lpush("jobs", value)
        for _ in values:
            taken.append(client.brpoplpush("jobs", self.taken, PATIENCE_S))
            client.lpop(self.taken)
        return taken

    def count_jobs(self) -> int:
        return self.client.llen("jobs") + self.client.llen(self.taken)


class RedisPop(RedisQueue):
    """One round trip fewer, but a job dies with its taker."""

    name = "redis-py, lossy"

    def pass_jobs(self, values: Sequence[bytes]) -> list[bytes]:
        client = self.client
        for value in values:
            client.lpush("jobs", value)
        return [client.brpop("jobs", PATIENCE_S)[1] for _ in values]


class DjangoBackend(Engine):
    """A cache backend, called directly: django.core.cache.cache adds the same cost to each."""

    text_keys = True
    zero = 0
    backend: ClassVar[str]
    parameters: ClassVar[dict[str, Any]] = {}

    def connect(self) -> None:
        parameters = {"TIMEOUT": 24 * 3600, **self.parameters}
        self.cache = import_string(self.backend)(str(self.path), parameters)

    def get(self, keys: Sequence[Any]) -> list[Any]:
        get = self.cache.get
        return [get(key) for key in keys]

    def put(self, keys: Sequence[Any], value: Any) -> None:
        put = self.cache.set
        for key in keys:
            put(key, value)

    def add(self, keys: Sequence[Any]) -> None:
        add = self.cache.incr
        for key in keys:
            add(key)


class DjangoVershm(DjangoBackend):
    name = "vershm"
    backend = "vershm.django.Cache"
    parameters = {"OPTIONS": {"MAX_SIZE": "4G"}}
    version = staticmethod(Vershm.version)


class DjangoLocMem(DjangoBackend):
    name = "LocMemCache"
    backend = "django.core.cache.backends.locmem.LocMemCache"
    parameters = {"OPTIONS": {"MAX_ENTRIES": 10**9}}
    shared = False

    @staticmethod
    def version() -> str:
        return f"Django {django.__version__}"


class DjangoDiskCache(DjangoBackend):
    """Its default of 8 shards, with no syncing."""

    name = "diskcache"
    backend = "diskcache.DjangoCache"
    # With the default of 10 ms, a get that meets a busy database reports a miss.
    parameters = {"DATABASE_TIMEOUT": PATIENCE_S, "OPTIONS": {"sqlite_synchronous": 0}}

    @staticmethod
    def version() -> str:
        return f"diskcache {diskcache.__version__}"
