"""Limit the rate at which data sets are sent."""

import asyncio
import time
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable

Pieces = AsyncIterable[tuple[bytes, bool]]  # the pieces of a data set, each with "is the last"

_SLICE_SECONDS = 0.05
_MAX_SAVED_SECONDS = 0.25  # this much of the time spent waiting for the peer is made up for


class BandwidthLimit:
    """One limit that all associations or requests of a transfer share.

    Each slice waits for its share of time before it is sent, and a new limit has no time saved.
    Transfers that follow each other therefore keep to the rate too, even in different processes.
    """

    def __init__(
        self,
        bytes_per_second: float,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        self._rate = bytes_per_second
        self._clock = clock
        self._sleep = sleep
        self._used_until = clock()
        # Some peers need each fragment of a message to have an even length.
        self._slice_size = max(int(bytes_per_second * _SLICE_SECONDS) // 2 * 2, 2)

    async def pace(self, pieces: Pieces) -> AsyncIterator[tuple[bytes, bool]]:
        """Yield the same bytes in smaller pieces, no faster than the limit allows."""
        async for piece, is_last in pieces:
            for start in range(0, len(piece) or 1, self._slice_size):
                end = min(start + self._slice_size, len(piece))
                now = self._clock()
                self._used_until = max(self._used_until, now - _MAX_SAVED_SECONDS)
                self._used_until += (end - start) / self._rate
                if self._used_until > now:
                    await self._sleep(self._used_until - now)
                yield piece[start:end], is_last and end == len(piece)


def paced(pieces: Pieces, limit: BandwidthLimit | None) -> Pieces:
    return limit.pace(pieces) if limit else pieces
