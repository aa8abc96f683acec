"""A queue of jobs in an ordered store.

A job is the record NAME/NUMBER, with 20 digits, and NAME#last counts the numbers that have been
given out. That counter is no part of any transaction, so producers never conflict. A taker is a
transaction that has locked the first free job and deleted it, and has yet to commit.
"""

import contextlib
import re
import time
from typing import Any, Self

from . import _native, owners, ranges, waiting
from .constants import MISSING, Key, LockMode
from .errors import Error, IncompatibleError, InvalidError
from .store import Store
from .transaction import Transaction

_DIGITS = 20
_NUMBER = f"[0-9]{{{_DIGITS}}}"
_LONGEST_NAME = _native.MAX_KEY_SIZE - len("/") - _DIGITS
_EXCLUSIVE = LockMode.PESSIMISTIC_WRITE


class _Bytes(_native.Store):
    """The store without its codec. Its calls return a Pending instead of waiting."""

    def _finish(self, pending: _native.Pending) -> _native.Pending:
        return pending


def _check_name(name: Key) -> str:
    if not isinstance(name, str | bytes):
        raise TypeError(f"a queue's name must be str or bytes, not {type(name).__name__}")
    encoded = name.encode("utf-8", "surrogateescape") if isinstance(name, str) else name
    if not 0 < len(encoded) <= _LONGEST_NAME:
        raise InvalidError(f"a queue's name must have 1 to {_LONGEST_NAME} bytes")
    if b"/" in encoded:
        raise InvalidError(
            f"a queue's name cannot contain '/', or one queue could lie inside another: {name!r}"
        )
    return encoded.decode("utf-8", "surrogateescape")


class QueueBase:
    """What the queues of vershm and vershm.aio share. Nothing here waits."""

    name: str
    """Its jobs are the records whose keys begin with this and a slash."""

    def __init__(self, store: Store, name: Key) -> None:
        self.name = _check_name(name)
        if not store.ordered:
            raise IncompatibleError(
                f"a queue needs an ordered store: make {store.path} with ordered=True, "
                "or change it with vershm.convert()"
            )
        if store.evict is True:
            raise IncompatibleError(
                f"{store.path} evicts, and could drop jobs: a queue needs a store "
                "with evict=False or evict='expiring'"
            )
        self._store = store
        self._bytes = store._handle.new_store(_Bytes, _native.CODEC_BYTES, None, None)
        self._prefix = self.name + "/"
        self._counter = self.name + "#last"
        self._range = ranges.pack(self._prefix)

    def _check_transaction(self, txn: _native.Transaction) -> None:
        if txn._store_id() != self._store.id:
            raise InvalidError(f"the transaction is not one of {self._store.path}")

    def _place(self, number: int) -> tuple[str, int]:
        """Return the key for a number from the counter, and 0; or else what to add to the counter.

        The counter is behind the jobs if it has been deleted, or they were written without it.
        """
        key = self._prefix + str(number).zfill(_DIGITS)
        if number > 1 and key not in self._bytes:
            return key, 0
        # The counter cannot reach a number that fills all of the digits.
        later = ranges.pack(self._prefix + "0", start=key, reverse=True)
        for other in ranges.Cursor.of_store(self._bytes, later, ordered=True).keys():
            digits = other.removeprefix(self._prefix)
            if re.fullmatch(_NUMBER, digits):
                return key, int(digits) - number + 1
        return key, 0

    def _draw_key(self, store: _native.Store) -> str | None:
        """Return a key at the back, or None if the store's add() is pending."""
        step = 1
        while step:
            number: object = store.add(self._counter, step)
            if not isinstance(number, int):
                return None
            key, step = self._place(number)
        return key

    def _draw_last_key(self) -> str | None:
        """The same, but also behind any job that somebody has put under a key of their own."""
        key = self._draw_key(self._bytes)
        if key is None:
            return None
        later = ranges.pack(self._prefix, start=key, reverse=True, limit=1)
        last = next(iter(self._bytes._keys(later, False)), None)
        if last is None or re.fullmatch(_NUMBER, last.removeprefix(self._prefix)):
            return key
        behind = re.sub(rf"\+{_NUMBER}\Z", "", last) + "+" + key[-_DIGITS:]
        fits = len(behind.encode("utf-8", "surrogateescape")) <= _native.MAX_KEY_SIZE
        return behind if fits else key


class JobBase:
    """What the jobs of vershm and vershm.aio share. Nothing here waits."""

    _txn: owners.Ownable | None = None
    _record: _native.Record | None = None
    _value: Any = MISSING

    def __init__(self, queue: QueueBase, timeout: float | None) -> None:
        self._queue = queue
        self._timeout_ms = waiting.to_milliseconds(timeout)

    @property
    def key(self) -> str:
        """The key of the job's record. It gets another when it goes to the back."""
        return self._taken().key

    @property
    def data(self) -> bytes:
        """The value as it is stored, without the codec."""
        data: bytes = self._taken().value
        return data

    @property
    def value(self) -> Any:
        """What was put. It is decoded when first used, so the block can catch the codec's error."""
        if self._value is MISSING:
            self._value = self._queue._store._decode(self.data)
        return self._value

    def _taken(self) -> _native.Record:
        if self._record is None:
            raise InvalidError("no job has been taken: take() is for a `with` statement")
        return self._record

    def _lend(self) -> owners.Ownable:
        self._taken()
        assert self._txn is not None
        return self._txn

    def _request(self, txn: owners.Ownable) -> str:
        if self._txn is not None:
            raise InvalidError("each `with` statement needs a take() of its own")
        self._txn = txn
        txn._own()
        owners.prepare_to_lock(txn)
        return txn._lock_next(self._queue._range, _EXCLUSIVE, self._timeout_ms)

    def _accept(self, txn: owners.Ownable, key: str) -> None:
        self._record = self._queue._bytes.read(key)
        txn.delete(key)

    def _send_back(self, txn: owners.Ownable) -> None:
        """Move the job to the back, without what the block has written.

        If anything stands in the way, the job stays, and the block's own exception is what counts.
        """
        own_key, data, _, expires_at = self._taken()
        ttl = None if expires_at is None else expires_at - time.time()
        with contextlib.suppress(Error, OSError):
            if key := self._queue._draw_last_key():
                txn._reset()
                txn.delete(own_key)
                txn._put_bytes(key, data, ttl)
                txn._commit()


class Job(JobBase, _native.Job):
    """A job, which the caller has to itself inside `with`. See Queue.take()."""

    @property
    def txn(self) -> Transaction:
        """The transaction that removes the job. What the block writes in it commits with that."""
        txn = self._lend()
        assert isinstance(txn, Transaction)
        return txn

    def __enter__(self) -> Self:
        txn = self._queue._store._begin(Transaction)
        try:
            self._accept(txn, self._request(txn))
        except BaseException:
            txn._release()
            raise
        return self

    def _fail(self, txn: Transaction) -> None:
        if txn._is_held():
            self._send_back(txn)


class Queue(QueueBase):
    """Jobs for any process to take, first in, first out. Each is finished once.

    It needs an ordered store that cannot evict them. All queues of one name in one store are the
    same queue. Threads may share one, a forked child may go on using it, and it can be pickled.
    len() counts the jobs one by one, including those that are being worked on.
    """

    def __init__(self, db: Store, name: Key) -> None:
        if not isinstance(db, Store):
            raise TypeError(f"vershm.Queue needs a store from vershm.open(), not {db!r}")
        super().__init__(db, name)

    def put(self, value: Any, *, txn: Transaction | None = None) -> str:
        """Add a job at the back, and return its key. With txn, it appears when that commits."""
        if txn is not None:
            if not isinstance(txn, Transaction):
                raise TypeError(f"txn must be a vershm.Transaction, not {txn!r}")
            self._check_transaction(txn)
        key = self._draw_key(self._store)
        assert key is not None
        (self._store if txn is None else txn)[key] = value
        return key

    def take(self, timeout: float | None = None) -> Job:
        """Return the first job that nobody else has, for `with`.

        Entering waits for one, and raises LockTimeoutError, a TimeoutError, after timeout seconds.
        The end of the block removes the job. Any exception sends it to the back instead, if there
        is room. If the process dies, or the commit of job.txn fails, the job keeps its place.
        """
        return Job(self, timeout)

    def __len__(self) -> int:
        return self._store._handle.count(self._prefix)

    def __bool__(self) -> bool:
        return bool(self._store._keys(ranges.pack(self._prefix, limit=1), False))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._store, self.name)

    def __repr__(self) -> str:
        return f"<vershm.Queue {self.name!r} in {self._store.path!r}>"
