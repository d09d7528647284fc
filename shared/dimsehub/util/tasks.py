"""Work that outlives failures."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

import structlog

from dimsehub.errors import DimsehubError, Unavailable

T = TypeVar("T")

log = structlog.get_logger()


def back_off(first: float = 0.25, longest: float = 10) -> Iterator[float]:
    pause = first
    while True:
        yield pause
        pause = min(pause * 2, longest)


async def within(seconds: float | None, work: Awaitable[T]) -> T:
    """Python 3.11's `wait_for` drops a cancellation that comes as the work ends, and so a stop."""
    async with asyncio.timeout(seconds):
        return await work


async def through_outages(what: str, work: Callable[[], Awaitable[T]]) -> T:
    pauses = back_off()
    while True:
        try:
            return await work()
        except Unavailable as error:
            log.warning("waiting for an outage to end", task=what, reason=str(error))
            await asyncio.sleep(next(pauses))


class Background:
    """Endless tasks. One that fails is logged and started again."""

    def __init__(self) -> None:
        self._tasks: list[asyncio.Task[None]] = []

    def run(self, what: str, work: Callable[[], Awaitable[None]]) -> None:
        self._tasks.append(asyncio.create_task(_keep_running(what, work), name=what))

    def repeat(self, what: str, work: Callable[[], Awaitable[None]], pause: float) -> None:
        """Now, and again after each pause."""

        async def rounds() -> None:
            while True:
                await work()
                await asyncio.sleep(pause)

        self.run(what, rounds)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


async def _keep_running(what: str, work: Callable[[], Awaitable[None]]) -> None:
    clock, pauses = asyncio.get_running_loop().time, back_off()
    while True:
        started = clock()
        try:
            await work()
        except DimsehubError as error:
            log.warning("task interrupted", task=what, reason=str(error))
        except Exception:
            log.exception("task failed", task=what)
        if clock() - started > 60:
            pauses = back_off()
        await asyncio.sleep(next(pauses))
