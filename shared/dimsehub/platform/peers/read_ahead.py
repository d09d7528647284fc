"""Prepare the next instances in a thread, while the peer is still busy with those before."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Self

from dimsehub.platform.peers.outgoing import Outgoing, Prepared

# A trip to a thread costs more than a small instance does. Its time bounds its memory too.
_MOST_IN_A_TRIP, _LONGEST_TRIP = 16, 0.002

Result = Prepared | Exception


class ReadAhead:
    """An instance stays in `waiting` until it is taken."""

    def __init__(self, waiting: deque[Outgoing], prepare: Callable[[Outgoing], Prepared]) -> None:
        self._waiting, self._prepare = waiting, prepare
        self._ready: deque[Result] = deque()
        self._trip: asyncio.Task[list[Result]] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _close(self._ready)
        if self._trip:
            self._trip.add_done_callback(lambda t: _close([] if t.cancelled() else t.result()))

    async def take(self) -> tuple[Outgoing, Result]:
        if not self._ready:
            self._ready += await asyncio.shield(self._trip or self._begin_trip())
            self._trip = None
        return self._waiting.popleft(), self._ready.popleft()

    def go_on(self) -> None:
        if not self._trip and len(self._waiting) > len(self._ready):
            self._begin_trip()

    def _begin_trip(self) -> asyncio.Task[list[Result]]:
        some = [*islice(self._waiting, len(self._ready), len(self._ready) + _MOST_IN_A_TRIP)]
        self._trip = asyncio.create_task(asyncio.to_thread(self._prepare_some, some))
        return self._trip

    def _prepare_some(self, instances: list[Outgoing]) -> list[Result]:
        results: list[Result] = []
        ends = time.monotonic() + _LONGEST_TRIP
        for instance in instances:
            try:
                results.append(self._prepare(instance))
            except Exception as error:
                results.append(error)
            if time.monotonic() > ends:
                break
        return results


def _close(results: Iterable[Result]) -> None:
    for each in results:
        if isinstance(each, Prepared):
            each.close()
