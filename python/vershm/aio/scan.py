"""Scans for asyncio."""

import asyncio
from collections.abc import AsyncIterator, Callable, Generator, Iterable
from typing import Any, TypeVar

from .._native import Record
from ..ranges import Cursor

T = TypeVar("T")

_RECORDS_PER_TURN = 1000


async def in_turns(items: Iterable[T]) -> AsyncIterator[T]:
    """Let other tasks run now and then."""
    for count, item in enumerate(items, 1):
        yield item
        if count % _RECORDS_PER_TURN == 0:
            await asyncio.sleep(0)


class Scan:
    """The records of a scan(). Use `async for`, or await it for a list."""

    def __init__(self, begin: Callable[[], Cursor]) -> None:
        self._begin = begin

    async def __aiter__(self) -> AsyncIterator[Record]:
        cursor = self._begin()
        while not cursor.done:
            keys = await asyncio.to_thread(cursor.fetch) if cursor.walks else cursor.fetch()
            async for record in in_turns(cursor.read(keys)):
                yield record

    async def _as_list(self) -> list[Record]:
        return [record async for record in self]

    def __await__(self) -> Generator[Any, None, list[Record]]:
        return self._as_list().__await__()
