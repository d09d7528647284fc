"""Announce a change in the transaction that makes it; a relay then moves the events to the log."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

import sqlalchemy as sa

from dimsehub.events.base import Event
from dimsehub.ports.log import BATCH_SIZE, EventLog, Record
from dimsehub.ports.tables import RowId, Tables

_POLL = 5.0  # for what a replica that died has left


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
    def __init__(self, table: sa.Table, tables: Tables, log: EventLog) -> None:
        self._table, self._tables, self._log = table, tables, log
        self._filled = asyncio.Event()

    def add(self, db: sa.Connection, events: Sequence[Event]) -> None:
        if events:
            db.execute(self._table.insert(), [event.to_record()._asdict() for event in events])

    def wake(self) -> None:
        """Call after the transaction, so that the relay need not wait for its next look."""
        self._filled.set()

    async def relay(self) -> None:
        while True:
            self._filled.clear()
            if await self._relay_batch() < BATCH_SIZE:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_POLL):
                        await self._filled.wait()

    async def _relay_batch(self) -> int:
        oldest = self._table.select().order_by(self._table.c.id).limit(BATCH_SIZE)
        rows = await self._tables.read(lambda db: db.execute(oldest).all())
        if rows:
            await self._log.append([Record(row.topic, row.key, row.value) for row in rows])
            sent = self._table.delete().where(self._table.c.id.in_([row.id for row in rows]))
            await self._tables.write(lambda db: db.execute(sent))
        return len(rows)
