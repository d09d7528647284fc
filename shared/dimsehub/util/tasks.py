"""Helpers for asyncio tasks that retry, time out or restart after a failure."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

import structlog

from dimsehub.errors import DimsehubError, Unavailable

T = TypeVar("T")

log = structlog.get_logger()

_STABLE_AFTER = 60  # a task that ran for this many seconds restarts with the shortest pause


def back_off(first: float = 0.25, longest: float = 4) -> Iterator[float]:
    """Yield pauses in seconds that double each time, from `first` up to `longest`."""
    pause = first
    while True:
        yield pause
        pause = min(pause * 2, longest)


async def with_timeout(seconds: float | None, work: Awaitable[T]) -> T:
    """Await `work`, and raise `TimeoutError` if it takes longer than `seconds`.

    Use this instead of `asyncio.wait_for`. In Python 3.11 that can swallow a cancellation which
    arrives just as the work ends, so that a service fails to stop.
    """
    async with asyncio.timeout(seconds):
        return await work


async def retry_during_outages(name: str, work: Callable[[], Awaitable[T]]) -> T:
    """Run `work` again for as long as it raises `Unavailable`. `name` is for the log."""
    pauses = back_off()
    while True:
        try:
            return await work()
        except Unavailable as error:
            log.warning("waiting for an outage to end", task=name, reason=str(error))
            await asyncio.sleep(next(pauses))


class BackgroundTasks:
    """A group of endless tasks. A task that fails is logged and started again."""

    def __init__(self) -> None:
        self._tasks: list[asyncio.Task[None]] = []

    def run(self, name: str, work: Callable[[], Awaitable[None]]) -> None:
        self._tasks.append(asyncio.create_task(_keep_running(name, work), name=name))

    def repeat(self, name: str, work: Callable[[], Awaitable[None]], pause: float) -> None:
        """Run `work` now, and again `pause` seconds after each run has ended."""

        async def repeat_forever() -> None:
            while True:
                await work()
                await asyncio.sleep(pause)

        self.run(name, repeat_forever)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)


async def _keep_running(name: str, work: Callable[[], Awaitable[None]]) -> None:
    clock = asyncio.get_running_loop().time
    pauses = back_off()
    while True:
        started = clock()
        try:
            await work()
        except DimsehubError as error:
            log.warning("task interrupted", task=name, reason=str(error))
        except Exception:
            log.exception("task failed", task=name)
        if clock() - started > _STABLE_AFTER:
            pauses = back_off()
        await asyncio.sleep(next(pauses))
