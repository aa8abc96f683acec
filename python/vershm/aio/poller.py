"""Waiting for pending calls in an event loop.

A futex has no descriptor that a loop could watch. So one timer for each loop asks all of its
pending calls whether they are due, which takes no system call. It runs often while things are
moving and seldom while they are not, and at once after the loop's own tasks write or unlock.
"""

import asyncio
import contextvars
from typing import TypeVar, cast

from .. import _native, owners, waiting

T = TypeVar("T")


class _Poller:
    """Exists while its loop has pending calls."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._sleepers: dict[_native.Pending, asyncio.Future[None]] = {}
        self._next_poll: asyncio.TimerHandle | None = None
        self._moved_at = 0.0
        self._calls = 0

    def poll_within(self, delay: float) -> None:
        when = self._loop.time() + delay
        if self._next_poll:
            if self._next_poll.when() <= when:
                return
            self._next_poll.cancel()
        # In no task's context, whose variables the timer would keep alive.
        self._next_poll = self._loop.call_at(when, self._poll, context=contextvars.Context())

    def _poll(self) -> None:
        self._next_poll = None
        for pending in [pending for pending in self._sleepers if pending.is_due()]:
            woken = self._sleepers.pop(pending)
            if not woken.done():
                woken.set_result(None)
        self.poll_within(waiting.poll_interval(self._loop.time() - self._moved_at))

    async def finish(self, pending: _native.Pending) -> object:
        self._calls += 1
        self._moved_at = self._loop.time()
        self.poll_within(waiting.poll_interval(0))
        try:
            owners.prepare_to_wait(pending)
            result: object = pending
            while result is pending:
                if not pending.is_due():
                    self._sleepers[pending] = self._loop.create_future()
                    await self._sleepers[pending]
                result = pending.resume()
            return result
        finally:
            pending.cancel()
            self._sleepers.pop(pending, None)
            self._leave()

    def _leave(self) -> None:
        self._calls -= 1
        if self._calls and not self._loop.is_closed():
            # The next in line may be here too.
            self._moved_at = self._loop.time()
            self.poll_within(0)
        elif not self._calls:
            _pollers.pop(self._loop, None)
            if self._next_poll:
                self._next_poll.cancel()


_pollers: dict[asyncio.AbstractEventLoop, _Poller] = {}


def announce() -> None:
    """Have the running loop look at its pending calls soon, since something has changed."""
    if not _pollers:
        return
    try:
        poller = _pollers.get(asyncio.get_running_loop())
    except RuntimeError:
        return
    if poller:
        poller.poll_within(0)


async def outcome(result: T) -> T:
    """Return a call's result, after waiting for it if the call is pending."""
    if isinstance(result, _native.Pending):
        loop = asyncio.get_running_loop()
        if loop not in _pollers:
            _forget_closed_loops()
            _pollers[loop] = _Poller(loop)
        return cast(T, await _pollers[loop].finish(result))
    announce()
    return result


def _forget_closed_loops() -> None:
    """Let go of tasks that were left waiting there, and so of their locks and slots."""
    for loop in list(_pollers):
        if loop.is_closed():
            _pollers.pop(loop, None)
