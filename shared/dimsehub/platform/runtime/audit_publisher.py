"""Put this process's entries into the log. Every process runs this beside its services."""

import asyncio
import os
import socket
from collections.abc import AsyncGenerator
from contextlib import suppress

import structlog
from prometheus_client import Gauge

from dimsehub.contracts.calls.console import RECORD, Actions, Entries, Recorded
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.errors import Unavailable
from dimsehub.platform.audit import Entry, acting, record
from dimsehub.platform.audit.associations import MEETINGS, Meeting, described
from dimsehub.platform.audit.entry_buffer import PENDING
from dimsehub.platform.event_log.attachments import attach
from dimsehub.platform.event_log.outbox import flush_audit_entries
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import Check
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import Background

log = structlog.get_logger()

LOST = Gauge("dimsehub_audit_entries_lost", "Entries dropped while the log was away.")
LOST.set_function(lambda: PENDING.lost)

_EVERY, _AT_STOP, _AT_ONCE = 1.0, 3.0, 2000


class AuditPublisher:
    def __init__(self, ports: Ports, name: str) -> None:
        self._ports, self._key = ports, new_id().hex
        self._process = f"{name} on {socket.gethostname()}, process {os.getpid()}"
        self._background, self._alone = Background(), asyncio.Lock()
        self._taken: list[Entry] = []
        self._meetings: list[Meeting] = []
        self._blob = ""  # of the first of those, until its event is in the log
        self.checks: dict[str, Check] = {}
        self.handlers = RECORD.handled_by(self._record)

    async def start(self) -> None:
        self._blobs, self._log = self._ports.blobs(), self._ports.log()
        record(Entry(kind="start", detail=self._process))
        self._background.run("audit", self._keep_flushing)

    async def stop(self) -> None:
        await self._background.stop()
        record(Entry(kind="stop", detail=self._process))
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_AT_STOP):
                return await self.flush()
        log.error("audit entries lost, since the log is away", count=len(self._taken))
        return None

    async def flush(self, *, everything: bool = True) -> None:
        async with self._alone:
            for _ in range(2):  # what an outage has left over, and then the rest
                if not (self._taken or self._meetings):
                    self._taken = PENDING.take(everything=everything)
                    self._meetings = MEETINGS.take()
                while self._taken or self._meetings:
                    self._blob = self._blob or await asyncio.to_thread(self._attach)
                    # One key for each process keeps its associations in their order.
                    event = ActionsRecorded(correlation_id=self._key, attachment=self._blob)
                    await self._log.append([event.to_record()])
                    self._taken, self._meetings, self._blob = self._taken[_AT_ONCE:], [], ""
        if everything:
            await flush_audit_entries()

    def _attach(self) -> str:
        actions = Actions(entries=self._taken[:_AT_ONCE], associations=described(self._meetings))
        return attach(self._blobs, actions)

    async def _keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(_EVERY)
            await self.flush(everything=False)

    async def _record(self, question: Entries) -> AsyncGenerator[Recorded]:
        for entry in question.entries:
            record(Entry(**entry.model_dump(exclude={"id", "by"}), by=acting.get()))
        yield Recorded()
