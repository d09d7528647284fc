"""Prepare the next instances in a thread, while the peer is still receiving earlier ones."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Self

from dimsehub.platform.peers.outgoing import OutgoingInstance, PreparedInstance

# Handing work to a thread costs more than preparing a small instance, so they go in batches. The
# time limit of a batch also limits its memory.
_MAX_BATCH_SIZE = 16
_MAX_BATCH_SECONDS = 0.002

Result = PreparedInstance | Exception


class ReadAhead:
    """Prepares the instances at the front of `waiting`. Each stays there until it is taken.

    Leaving the context closes the files of those that were prepared but not taken.
    """

    def __init__(
        self,
        waiting: deque[OutgoingInstance],
        prepare: Callable[[OutgoingInstance], PreparedInstance],
    ) -> None:
        self._waiting = waiting
        self._prepare = prepare
        self._ready: deque[Result] = deque()
        self._batch: asyncio.Task[list[Result]] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _close(self._ready)
        if self._batch:
            self._batch.add_done_callback(
                lambda task: _close([] if task.cancelled() else task.result())
            )

    async def take(self) -> tuple[OutgoingInstance, Result]:
        """Remove the next instance from `waiting`, and return it with its data or its error."""
        if not self._ready:
            self._ready += await asyncio.shield(self._batch or self._start_batch())
            self._batch = None
        return self._waiting.popleft(), self._ready.popleft()

    def prefetch(self) -> None:
        """Start to prepare further instances in the background."""
        if not self._batch and len(self._waiting) > len(self._ready):
            self._start_batch()

    def _start_batch(self) -> asyncio.Task[list[Result]]:
        instances = [*islice(self._waiting, len(self._ready), len(self._ready) + _MAX_BATCH_SIZE)]
        self._batch = asyncio.create_task(asyncio.to_thread(self._prepare_batch, instances))
        return self._batch

    def _prepare_batch(self, instances: list[OutgoingInstance]) -> list[Result]:
        results: list[Result] = []
        deadline = time.monotonic() + _MAX_BATCH_SECONDS
        for instance in instances:
            try:
                results.append(self._prepare(instance))
            except Exception as error:
                results.append(error)
            if time.monotonic() > deadline:
                break
        return results


def _close(results: Iterable[Result]) -> None:
    for result in results:
        if isinstance(result, PreparedInstance):
            result.close()
