"""Wait until the index has every instance that has been acknowledged."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import structlog

from dimsehub.errors import Unavailable
from dimsehub.events import InstanceReceived
from dimsehub.platform.event_log.consumer import has_caught_up
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.util.tasks import with_timeout

log = structlog.get_logger()

INDEX_GROUP = "storage.index"


class IndexReadiness:
    """Tells whether the index is complete: the first sweep has ended, and no event is pending.

    The sweep is needed because only it notices an index that was lost, or restored from an older
    backup. `wait_for_pending` waits for the copies that must be prepared before they are indexed.
    """

    def __init__(
        self,
        event_log: EventLog,
        timeout: float,
        wait_for_pending: Callable[[float], Awaitable[bool]],
    ) -> None:
        self._wait_for_pending = wait_for_pending
        self._event_log = event_log
        self._timeout = timeout
        self.swept = asyncio.Event()

    async def has_handled_events(self, timeout: float | None = None) -> bool:
        seconds = timeout or self._timeout
        return await has_caught_up(self._event_log, InstanceReceived, INDEX_GROUP, seconds)

    async def has_been_swept(self, timeout: float) -> bool:
        with suppress(TimeoutError):
            await with_timeout(timeout, self.swept.wait())
        return self.swept.is_set()

    async def is_complete(self) -> bool:
        """Wait until the index is complete. Return False if the timeout passes first."""
        deadline = time.monotonic() + self._timeout
        if not (self.swept.is_set() or await self.has_been_swept(self._timeout)):
            log.warning("the index is still being compared with the blob store")
            return False
        for wait in (self.has_handled_events, self._wait_for_pending):
            if not await wait(max(deadline - time.monotonic(), self._timeout / 10)):
                return False
        return True

    async def require_complete(self) -> None:
        """Wait until the index is complete, or raise `Unavailable`.

        Use this where an instance that has just arrived must never be reported as missing.
        """
        if not await self.is_complete():
            raise Unavailable("The index is behind")
