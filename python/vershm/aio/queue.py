"""vershm.Queue for asyncio."""

import asyncio
from typing import Any, Self

from ..constants import Key
from ..queue import JobBase, QueueBase
from .poller import announce, outcome
from .store import Store
from .transaction import Core, Transaction


class Job(JobBase):
    """A job, which the task has to itself inside `async with`. See Queue.take()."""

    _queue: "Queue"

    @property
    def txn(self) -> Transaction:
        """The transaction that removes the job. What the block writes in it commits with that."""
        core = self._lend()
        assert isinstance(core, Core)
        return Transaction(core)

    async def __aenter__(self) -> Self:
        core = self._queue._db._core._begin(Core)
        try:
            self._accept(core, await outcome(self._request(core)))
        except BaseException:
            core._release()
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if (core := self._txn) is None or not core._is_held():
            return
        try:
            if kind is None:
                await outcome(core._commit())
                return
            self._send_back(core)
        finally:
            core._release()
            announce()
        # Or a job that keeps failing would stop all other tasks.
        if not issubclass(kind, GeneratorExit):
            await asyncio.sleep(0)


class Queue(QueueBase):
    """vershm.Queue for asyncio. The two can serve the same jobs."""

    def __init__(self, db: Store, name: Key) -> None:
        if not isinstance(db, Store):
            raise TypeError(f"vershm.aio.Queue needs a store from vershm.aio.open(), not {db!r}")
        super().__init__(db.sync, name)
        self._db = db

    async def put(self, value: Any, *, txn: Transaction | None = None) -> str:
        """Add a job at the back, and return its key. With txn, it appears when that commits."""
        if txn is not None:
            if not isinstance(txn, Transaction):
                raise TypeError(f"txn must be a vershm.aio.Transaction, not {txn!r}")
            self._check_transaction(txn._core)
        step = 1
        while step:
            key, step = self._place(await self._db.add(self._counter, step))
        await (self._db.put(key, value) if txn is None else txn.put(key, value))
        return key

    def take(self, timeout: float | None = None) -> Job:
        """Return the first job that nobody else has, for `async with`.

        Cancelling the wait takes nothing. Cancelling the block sends the job to the back.
        """
        return Job(self, timeout)

    async def count(self) -> int:
        """Return the number of jobs, including those that are being worked on."""
        return await asyncio.to_thread(self._store._handle.count, self._prefix)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._db, self.name)

    def __repr__(self) -> str:
        return f"<vershm.aio.Queue {self.name!r} in {self._store.path!r}>"
