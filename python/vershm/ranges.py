"""Reading a range of keys, for a store or a transaction.

The library lists the keys in batches, and each record is read when its turn comes. So a scan holds
one value at a time, and nothing in the store while its caller runs.
"""

import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import Self, TypeAlias

from . import _native
from ._native import Record
from .constants import Key
from .errors import InvalidError

Range: TypeAlias = tuple[Key, Key, Key, bool, int]
"""As the extension takes it: prefix, start, stop, reverse and limit. Empty or 0 is no bound."""

_LEAST_KEY = b"\0"
_NO_LIMIT = 2**62
_FIRST_BATCH = 16
_LARGEST_BATCH = 1024


def _count_of(limit: int | None) -> int:
    count = _NO_LIMIT if limit is None else operator.index(limit)
    if count < 0:
        raise InvalidError(f"limit cannot be negative: {limit!r}")
    return min(count, _NO_LIMIT)


def pack(
    prefix: Key,
    start: Key | None = None,
    stop: Key | None = None,
    reverse: bool = False,
    limit: int | None = None,
) -> Range:
    """Give the arguments of a scan the form that the extension takes, which checks the keys."""
    count = _count_of(limit)
    if count == 0 or (isinstance(stop, str | bytes) and not stop):
        stop = _LEAST_KEY
    return (
        prefix,
        b"" if start is None else start,
        b"" if stop is None else stop,
        bool(reverse),
        0 if count == _NO_LIMIT else count,
    )


def _growing(size: int, factor: int) -> Iterator[int]:
    while True:
        yield size
        size = min(size * factor, _LARGEST_BATCH)


class Cursor:
    """What is left of a scan."""

    def __init__(
        self,
        source: _native.Store | _native.Transaction,
        bounds: Range,
        sizes: Iterator[int],
        walks: bool = False,
    ) -> None:
        self._source = source
        self._prefix, self._start, self._stop, self._reverse, limit = bounds
        self._left = limit or _NO_LIMIT
        self._sizes = sizes
        self.walks = walks  # Whether a batch takes a walk of the whole store.
        self.done = False

    @classmethod
    def of_store(cls, store: _native.Store, bounds: Range, ordered: bool) -> Self:
        limit = bounds[-1]
        if ordered:
            return cls(store, bounds, _growing(min(limit, _LARGEST_BATCH) or _FIRST_BATCH, 4))
        # A second walk is needed only if over half of the first's keys go before their turn.
        return cls(store, bounds, iter((2 * limit, 0)), walks=True)

    @classmethod
    def of_transaction(cls, txn: _native.Transaction, bounds: Range) -> Self:
        # Whatever is listed can fail the commit, so it lists less than twice what is used.
        return cls(txn, bounds, _growing(1, 2))

    def fetch(self) -> list[str]:
        """Return the next batch of keys."""
        size = next(self._sizes)
        if not self.walks:
            size = min(size, self._left)
        batch = (self._prefix, self._start, self._stop, self._reverse, size)
        keys = self._source._keys(batch, self.walks)
        if not size or len(keys) < size:
            self.done = True
        elif self._reverse:
            self._stop = keys[-1]
        else:
            self._start = keys[-1] + "\0"
        return keys

    def read(self, keys: Iterable[str]) -> Iterator[Record]:
        """Iterate over those records of a batch that are still there, up to the limit."""
        for record in filter(None, map(self._source.read, keys)):
            self._left -= 1
            yield record
            if not self._left:
                self.done = True
                return

    def _batches_from(self, first: list[str]) -> Iterator[list[str]]:
        yield first
        while not self.done:
            yield self.fetch()

    def keys(self) -> Iterator[str]:
        """Iterate over the keys of a range that has no limit."""
        return itertools.chain.from_iterable(self._batches_from(self.fetch()))

    def records(self) -> Iterator[Record]:
        """Iterate over the records. The first batch is listed at once, so misuse raises here."""
        return (record for keys in self._batches_from(self.fetch()) for record in self.read(keys))
