"""Threads for the trips that every store makes, to the blob store and to the tables.

`asyncio.to_thread` passes each result through two futures and their locks, which costs a store as
much as reading its header does.
"""

import asyncio
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

_Job = tuple[Callable[[], Any], asyncio.Future[Any]]


class Threads:
    """Starts a thread when all are busy, up to `most`. Work runs even if its caller gives up."""

    def __init__(self, most: int, name: str) -> None:
        self._most, self._name = most, name
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._started = self._unfinished = 0

    def run(self, work: Callable[[], T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._unfinished += 1
        if self._started < min(self._unfinished, self._most):
            self._started += 1
            threading.Thread(target=self._work, name=self._name, daemon=True).start()
        self._jobs.put((partial(copy_context().run, work), future))  # it says who is acting
        return future

    async def close(self) -> None:
        """Give the work in hand a moment to end. What hangs on a dead server is left behind."""
        for _ in range(100):
            await asyncio.sleep(0.02 if self._unfinished else 0)
        for _ in range(self._started):
            self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            work, future = job
            outcome: tuple[object, Exception | None]
            try:
                outcome = work(), None
            except Exception as error:
                outcome = None, error
            with suppress(RuntimeError):  # the loop has closed
                future.get_loop().call_soon_threadsafe(self._finish, future, *outcome)
            del job, work, future, outcome  # or an idle thread would hold its last instance

    def _finish(self, future: asyncio.Future[Any], result: object, error: Exception | None) -> None:
        self._unfinished -= 1
        if not future.cancelled():
            future.set_exception(error) if error else future.set_result(result)
