"""The publisher that moves a process's audit entries from its buffers to the event log."""

import asyncio
import os
import socket
from collections.abc import AsyncGenerator

import structlog

from dimsehub.contracts.calls.console import (
    RECORD,
    AuditBatch,
    EntriesRecorded,
    RecordEntriesRequest,
)
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.errors import Unavailable
from dimsehub.platform.audit import (
    AuditEntry,
    acting,
    metrics,  # noqa: F401  # so that /metrics has it from the start
    record,
)
from dimsehub.platform.audit.association_views import describe_associations
from dimsehub.platform.audit.associations import AssociationRecord
from dimsehub.platform.audit.recorder import AuditBuffers
from dimsehub.platform.event_log.attachments import write_attachment
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import ReadinessCheck
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import BackgroundTasks

log = structlog.get_logger()

_FLUSH_INTERVAL = 1.0
_STOP_TIMEOUT = 3.0
_ENTRIES_PER_EVENT = 2000


class AuditPublisher:
    """Publishes the buffered audit entries. Every process runs one beside its services."""

    def __init__(self, ports: Ports, name: str, buffers: AuditBuffers) -> None:
        self._ports = ports
        self._buffers = buffers
        self._process = f"{name} on {socket.gethostname()}, process {os.getpid()}"
        # All events of a process have the same key, which keeps its associations in order.
        self._event_key = new_id().hex
        self._background = BackgroundTasks()
        self._flush_lock = asyncio.Lock()
        # These were taken from the buffers, and are not in the event log yet.
        self._entries: list[AuditEntry] = []
        self._associations: list[AssociationRecord] = []
        self._attachment = ""  # the blob of the next event, which a retry uses again
        self.checks: dict[str, ReadinessCheck] = {}
        self.handlers = RECORD.handled_by(self._record_for_client)

    async def start(self) -> None:
        self._blobs = self._ports.blobs()
        self._event_log = self._ports.log()
        record(AuditEntry(kind="start", detail=self._process))
        self._background.run("audit", self._flush_periodically)

    async def stop(self) -> None:
        await self._background.stop()
        record(AuditEntry(kind="stop", detail=self._process))
        try:
            async with asyncio.timeout(_STOP_TIMEOUT):
                await self.flush()
        except (Unavailable, TimeoutError):
            log.error(
                "audit entries lost because the event log is unavailable", count=len(self._entries)
            )

    async def flush(self, *, everything: bool = True) -> None:
        """Publish the entries that are due, or else all of them, including those in outboxes.

        A search of the audit trail flushes everything first, so that it finds what was just done.
        """
        async with self._flush_lock:
            await self._publish()  # what an outage has left over
            self._entries = self._buffers.entries.take(everything=everything)
            self._associations = self._buffers.associations.take()
            await self._publish()
        if everything:
            for flush_outbox in list(self._buffers.outbox_flushes):
                await flush_outbox()

    async def _publish(self) -> None:
        while self._entries or self._associations:
            if not self._attachment:
                self._attachment = await asyncio.to_thread(self._write_attachment)
            event = ActionsRecorded(correlation_id=self._event_key, attachment=self._attachment)
            await self._event_log.append([event.to_record()])
            self._entries = self._entries[_ENTRIES_PER_EVENT:]
            self._associations = []
            self._attachment = ""

    def _write_attachment(self) -> str:
        batch = AuditBatch(
            entries=self._entries[:_ENTRIES_PER_EVENT],
            associations=describe_associations(self._associations),
        )
        return write_attachment(self._blobs, batch)

    async def _flush_periodically(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_INTERVAL)
            await self.flush(everything=False)

    async def _record_for_client(
        self, request: RecordEntriesRequest
    ) -> AsyncGenerator[EntriesRecorded]:
        """Record what a client command has done, under the name of the token that it used."""
        for entry in request.entries:
            record(AuditEntry(**entry.model_dump(exclude={"id", "by"}), by=acting.get()))
        yield EntriesRecorded()
