"""A light thread pool for the blob and database work that every C-STORE needs.

`asyncio.to_thread` passes each result through two futures and their locks. For one C-STORE, that
costs as much as parsing the header.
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


class WorkerThreads:
    """A pool that starts another thread whenever all are busy, up to `max_threads`.

    Submitted work always runs, even if its caller is cancelled.
    """

    def __init__(self, max_threads: int, name: str) -> None:
        self._max_threads = max_threads
        self._name = name
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._started = self._unfinished = 0

    def run(self, work: Callable[[], T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._unfinished += 1
        if self._started < min(self._unfinished, self._max_threads):
            self._started += 1
            threading.Thread(target=self._work, name=self._name, daemon=True).start()
        # The context carries the audit buffers and the acting user into the thread.
        self._jobs.put((partial(copy_context().run, work), future))
        return future

    async def close(self) -> None:
        """Wait up to two seconds for unfinished work, and then tell the threads to end.

        A thread that hangs on an unresponsive server is abandoned.
        """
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
            del job, work, future, outcome  # an idle thread must not keep an image in memory

    def _finish(self, future: asyncio.Future[Any], result: object, error: Exception | None) -> None:
        self._unfinished -= 1
        if future.cancelled():
            return
        if error:
            future.set_exception(error)
        else:
            future.set_result(result)
