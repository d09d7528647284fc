"""Whether the index has every instance that has been acknowledged."""

import asyncio
import time
from contextlib import suppress

import structlog

from dimsehub.errors import Unavailable
from dimsehub.events import InstanceReceived
from dimsehub.platform.event_log.consumer import has_caught_up
from dimsehub.platform.ports.event_log import EventLog
from dimsehub.util.tasks import within

log = structlog.get_logger()

INDEX_GROUP = "storage.index"


class IndexReadiness:
    """The index is complete once the first sweep has ended and the events have been handled.

    The sweep is what notices an index that was lost, or restored from an older backup.
    """

    def __init__(self, event_log: EventLog, timeout: float) -> None:
        self._log, self._timeout = event_log, timeout
        self.swept = asyncio.Event()

    async def has_handled_events(self, timeout: float | None = None) -> bool:
        seconds = timeout or self._timeout
        return await has_caught_up(self._log, InstanceReceived, INDEX_GROUP, seconds)

    async def has_been_swept(self, timeout: float) -> bool:
        with suppress(TimeoutError):
            await within(timeout, self.swept.wait())
        return self.swept.is_set()

    async def is_complete(self) -> bool:
        """Waits for that, at most for the timeout."""
        deadline = time.monotonic() + self._timeout
        if not await self.has_been_swept(self._timeout):
            log.warning("the index is still being compared with the blob store")
            return False
        return await self.has_handled_events(max(deadline - time.monotonic(), self._timeout / 10))

    async def require_complete(self) -> None:
        """For those who would otherwise call an instance missing that has just arrived."""
        if not await self.is_complete():
            raise Unavailable("The index is behind")
