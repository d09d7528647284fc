"""The transactional outbox, which publishes events only for changes that were committed.

A service writes events and audit entries to its outbox table in the transaction that makes the
change. A relay then moves them to the event log. `outbox_share` divides that work among the
replicas.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.contracts.audit_entries import AuditEntry
from dimsehub.contracts.calls.console import AuditBatch, RecordEntriesRequest
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.contracts.events.base import Event
from dimsehub.contracts.events.record import EventRecord
from dimsehub.platform.audit.recorder import complete, registered_outbox
from dimsehub.platform.event_log.attachments import write_attachment
from dimsehub.platform.event_log.outbox_share import OutboxShare
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.event_log import BATCH_SIZE, EventLog
from dimsehub.platform.ports.tables import RowId, Tables
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import BackgroundTasks, with_timeout

_POLL_INTERVAL = 2.5  # the rows that a crashed replica has left wait for up to two intervals
# The `topic` of a row that holds an audit entry. It names patients, so it becomes an attachment.
_AUDIT_TOPIC = "audit entries"


class _OutboxRow(NamedTuple):
    id: int
    topic: str
    key: str
    value: bytes


def outbox_table(name: str, metadata: sa.MetaData) -> sa.Table:
    """Declare an outbox table.

    Released migrations call this too. Before you change it, give them a frozen copy.
    """
    return sa.Table(
        name,
        metadata,
        sa.Column("id", RowId, primary_key=True),
        sa.Column("topic", sa.Text, nullable=False),
        sa.Column("key", sa.Text, nullable=False),
        sa.Column("value", sa.LargeBinary, nullable=False),
    )


class Outbox:
    """The outbox table of one service, with the relay that empties it."""

    def __init__(
        self, table: sa.Table, tables: Tables, event_log: EventLog, blobs: BlobStore
    ) -> None:
        self._table = table
        self._tables = tables
        self._event_log = event_log
        self._blobs = blobs
        self._has_events = asyncio.Event()
        self._has_entries = asyncio.Event()
        self._event_share = OutboxShare(table)
        self._entry_share = OutboxShare(table)
        self._entries_lock = asyncio.Lock()
        self._events_lock = asyncio.Lock()
        self._attached: tuple[str, list[str]] | None = None  # a blob, and the keys of its rows

    def add(self, db: sa.Connection, events: Sequence[Event]) -> None:
        """Add events, which are published if this transaction commits."""
        if records := [event.to_record() for event in events]:
            db.execute(self._table.insert(), [record._asdict() for record in records])
            self._event_share.add((record.topic, record.key) for record in records)

    def audit(self, db: sa.Connection, entries: Sequence[AuditEntry]) -> None:
        """Add audit entries, which reach the audit trail only if this transaction commits.

        This writes no blob, so it works on a full disk. An entry about a deleted study must name
        the patient itself, because the index can no longer supply the name.
        """
        values = [
            RecordEntriesRequest(entries=[complete(each)]).model_dump_json().encode()
            for each in entries
        ]
        if records := [EventRecord(_AUDIT_TOPIC, new_id().hex, each) for each in values]:
            db.execute(self._table.insert(), [record._asdict() for record in records])
            self._entry_share.add((record.topic, record.key) for record in records)

    def wake(self) -> None:
        """Start the relay now instead of at its next poll. Call this after the transaction."""
        self._has_events.set()
        # Storing an image adds no entry here, so it should not pay for a query that finds none.
        if self._entry_share.has_keys:
            self._has_entries.set()

    async def relay(self) -> None:
        """Move events and audit entries to the event log, until the task is cancelled."""
        # Entries have their own task, because events must flow while the blob store is full.
        background = BackgroundTasks()
        entries = self._relay_entries, self._entry_share, self._has_entries
        background.run("audit outbox", partial(self._keep_relaying, *entries))
        try:
            with registered_outbox(self.flush_entries):
                await self._keep_relaying(self._relay_events, self._event_share, self._has_events)
        finally:
            await background.stop()

    async def flush_entries(self) -> None:
        """Publish the audit entries of all committed transactions."""
        while await self._relay_entries(sa.true()) == BATCH_SIZE:
            pass

    async def flush_events(self) -> None:
        """Publish the events of all committed transactions."""
        while await self._relay_events(sa.true()) == BATCH_SIZE:
            pass

    async def _keep_relaying(
        self,
        relay_batch: Callable[[sa.ColumnElement[bool]], Awaitable[int]],
        share: OutboxShare,
        woken: asyncio.Event,
    ) -> None:
        newest = sa.select(sa.func.max(self._table.c.id))
        next_poll = 0.0
        while True:
            woken.clear()
            has_rows = True
            if time.monotonic() >= next_poll:
                newest_id = await self._tables.read(lambda db: db.scalar(newest))
                share.begin_interval(newest_id or 0)
                has_rows = newest_id is not None
                next_poll = time.monotonic() + _POLL_INTERVAL
            if not has_rows or await relay_batch(share.condition()) < BATCH_SIZE:
                with suppress(TimeoutError):
                    await with_timeout(next_poll - time.monotonic(), woken.wait())

    async def _relay_events(self, selected: sa.ColumnElement[bool]) -> int:
        """Publish one batch of the selected events, and return its size."""
        async with self._events_lock:  # SQLite may use the ID of a deleted row again
            if rows := await self._oldest_rows(selected & (self._table.c.topic != _AUDIT_TOPIC)):
                await self._event_log.append(
                    [EventRecord(row.topic, row.key, row.value) for row in rows]
                )
                await self._delete(self._table.c.id.in_([row.id for row in rows]))
            return len(rows)

    async def _relay_entries(self, selected: sa.ColumnElement[bool]) -> int:
        """Publish one batch of the selected audit entries, and return its size.

        An entry may be published twice. The audit trail stores it once, because it has an ID.
        """
        async with self._entries_lock:
            # A retry uses the same attachment, so that an outage leaves no orphaned blobs.
            if not self._attached:
                is_entry = self._table.c.topic == _AUDIT_TOPIC
                if not (rows := await self._oldest_rows(selected & is_entry)):
                    return 0
                blob = await asyncio.to_thread(self._write_attachment, rows)
                self._attached = blob, [row.key for row in rows]
            blob, keys = self._attached
            event = ActionsRecorded(correlation_id=self._table.name, attachment=blob)
            await self._event_log.append([event.to_record()])
            await self._delete(self._table.c.key.in_(keys))  # by key, because SQLite reuses IDs
            self._attached = None
            return len(keys)

    def _write_attachment(self, rows: Sequence[_OutboxRow]) -> str:
        entries = [
            each
            for row in rows
            for each in RecordEntriesRequest.model_validate_json(row.value).entries
        ]
        return write_attachment(self._blobs, AuditBatch(entries=entries))

    async def _oldest_rows(self, condition: sa.ColumnElement[bool]) -> Sequence[_OutboxRow]:
        oldest = self._table.select().where(condition).order_by(self._table.c.id).limit(BATCH_SIZE)
        return await self._tables.read(lambda db: [_OutboxRow(*row) for row in db.execute(oldest)])

    async def _delete(self, condition: sa.ColumnElement[bool]) -> None:
        await self._tables.write(lambda db: db.execute(self._table.delete().where(condition)))
