"""Announce and audit a change in the transaction that makes it. A relay then fills the log."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.audit_entries import Entry
from dimsehub.contracts.calls.console import Actions, Entries
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.contracts.events.base import Event
from dimsehub.contracts.events.record import Record
from dimsehub.platform.audit.recorder import complete, registered_outbox
from dimsehub.platform.event_log.attachments import attach
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.event_log import BATCH_SIZE, EventLog
from dimsehub.platform.ports.tables import RowId, Tables
from dimsehub.util.ids import new_id
from dimsehub.util.tasks import Background

_POLL = 5.0  # for what a replica that died has left
_AUDIT = "audit entries"  # in place of a topic: such a row names patients, and is no event


def outbox_table(name: str, metadata: sa.MetaData) -> sa.Table:
    """Migrations call this too, so a change here needs a frozen copy for the ones that exist."""
    return sa.Table(
        name,
        metadata,
        sa.Column("id", RowId, primary_key=True),
        sa.Column("topic", sa.Text, nullable=False),
        sa.Column("key", sa.Text, nullable=False),
        sa.Column("value", sa.LargeBinary, nullable=False),
    )


class Outbox:
    def __init__(self, table: sa.Table, tables: Tables, log: EventLog, blobs: BlobStore) -> None:
        self._table, self._tables, self._log, self._blobs = table, tables, log, blobs
        self._has_events, self._has_entries = asyncio.Event(), asyncio.Event()
        self._audited_at, self._alone = -_POLL, asyncio.Lock()
        self._relaying_events = asyncio.Lock()
        self._attached: tuple[str, list[str]] | None = None  # a blob, and the keys of its rows

    def add(self, db: sa.Connection, events: Sequence[Event]) -> None:
        if events:
            db.execute(self._table.insert(), [event.to_record()._asdict() for event in events])

    def audit(self, db: sa.Connection, entries: Sequence[Entry]) -> None:
        """As `audit.record`, but the entries are kept exactly if this transaction commits.

        It writes no blob. Name the patient of a study that is deleted, since the index cannot.
        """
        values = [Entries(entries=[complete(each)]).model_dump_json().encode() for each in entries]
        if rows := [{"topic": _AUDIT, "key": new_id().hex, "value": each} for each in values]:
            db.execute(self._table.insert(), rows)
            self._audited_at = time.monotonic()

    def wake(self) -> None:
        """Call after the transaction, so that the relay need not wait for its next look."""
        self._has_events.set()
        if time.monotonic() - self._audited_at < _POLL:  # spares the path of an image a query
            self._has_entries.set()

    async def relay(self) -> None:
        beside = Background()  # so that events go on while the blob store is full or unavailable
        beside.run("audit outbox", partial(_keep_relaying, self._relay_entries, self._has_entries))
        try:
            with registered_outbox(self.flush_entries):
                await _keep_relaying(self._relay_events, self._has_events)
        finally:
            await beside.stop()

    async def flush_entries(self) -> None:
        while await self._relay_entries() == BATCH_SIZE:
            pass

    async def flush_events(self) -> None:
        """When this returns, the log has the events of every transaction that had ended."""
        while await self._relay_events() == BATCH_SIZE:
            pass

    async def _relay_events(self) -> int:
        async with self._relaying_events:  # SQLite may use the ID of a deleted row again
            if rows := await self._oldest(self._table.c.topic != _AUDIT):
                await self._log.append([Record(row.topic, row.key, row.value) for row in rows])
                await self._delete(self._table.c.id.in_([row.id for row in rows]))
            return len(rows)

    async def _relay_entries(self) -> int:
        """They may be logged twice. The audit trail keeps each once, by its ID."""
        async with self._alone:
            if not self._attached:  # or each try in an outage of the log would leave a blob
                if not (rows := await self._oldest(self._table.c.topic == _AUDIT)):
                    return 0
                self._attached = await asyncio.to_thread(self._attach, rows), [r.key for r in rows]
            blob, keys = self._attached
            event = ActionsRecorded(correlation_id=self._table.name, attachment=blob)
            await self._log.append([event.to_record()])
            await self._delete(self._table.c.key.in_(keys))  # SQLite may use an ID again
            self._attached = None
            return len(keys)

    def _attach(self, rows: Sequence[Any]) -> str:
        entries = [each for row in rows for each in Entries.model_validate_json(row.value).entries]
        return attach(self._blobs, Actions(entries=entries))

    async def _oldest(self, which: sa.ColumnElement[bool]) -> Sequence[Any]:
        oldest = self._table.select().where(which).order_by(self._table.c.id).limit(BATCH_SIZE)
        return await self._tables.read(lambda db: db.execute(oldest).all())

    async def _delete(self, which: sa.ColumnElement[bool]) -> None:
        await self._tables.write(lambda db: db.execute(self._table.delete().where(which)))


async def _keep_relaying(relay_batch: Callable[[], Awaitable[int]], woken: asyncio.Event) -> None:
    while True:
        woken.clear()
        if await relay_batch() < BATCH_SIZE:
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL):
                    await woken.wait()
