"""The event log as a SQLite table, for the one process that owns the data directory."""

import asyncio
import sqlite3
import time
from collections import Counter, defaultdict, deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dimsehub.contracts.events.record import EventRecord
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.platform.ports.event_log import BATCH_SIZE, DEAD_LETTERS, HEARTBEAT_INTERVAL, Backlog

MIGRATIONS = Path(__file__).with_name("embedded_migrations")

_LINGER = 0.5  # seconds for which a batch may grow, unless somebody waits in `caught_up`
_ANY_TOPIC = "*"
_RETENTION = 7 * 86400
_ROWS_PER_INSERT = 8000  # a statement accepts at most 32,766 parameters
_INSERT = "INSERT INTO records (topic, key, value, appended_at) VALUES "
# Deletes old records that every group has committed.
_TRIM = """DELETE FROM records WHERE position IN (
    SELECT position FROM (SELECT * FROM records WHERE topic = :topic ORDER BY position LIMIT 1000)
    WHERE appended_at < :before AND position <= coalesce(
        (SELECT min(position) FROM groups WHERE topic = :topic), position))"""
_OLDEST_UNCOMMITTED = """SELECT appended_at FROM records WHERE topic = :topic
    AND position > (SELECT min(position) FROM groups WHERE topic = :topic)
    ORDER BY position LIMIT 1"""
_BACKLOG = """SELECT count(*), (
        SELECT appended_at FROM records WHERE topic = :topic AND position > :done
        ORDER BY position LIMIT 1)
    FROM records WHERE topic = :topic AND position > :done"""


@dataclass(eq=False)
class _Append:
    """The records of one call of `append`, which another call's flush may write."""

    records: Sequence[EventRecord]
    is_written: bool = False


class SqliteLog:
    """The event log of an embedded hub.

    A record's position is its row ID. Positions are cached in memory, which is safe because no
    other process writes to the file.
    """

    def __init__(self, tables: SqliteTables, retention: float = _RETENTION) -> None:
        self._tables = tables
        self._retention = retention
        self._queued: deque[_Append] = deque()
        self._ends: dict[str, int] = {}  # the position of each topic's last record
        self._committed_offsets: dict[tuple[str, str], int] = {}  # by topic and group
        self._waiters: Counter[tuple[str, str]] = Counter()  # the callers in `caught_up`
        self._untrimmed: Counter[str] = Counter()  # records since the topic's last trim
        self._change_events: dict[str, asyncio.Event] = defaultdict(asyncio.Event)

    async def append(self, records: Sequence[EventRecord]) -> None:
        append = _Append(records)
        self._queued.append(append)
        written = self._tables.write_directly(partial(self._write, append))
        written.add_done_callback(self._update_ends)
        await asyncio.shield(written)

    @asynccontextmanager
    async def subscribe(
        self, topic: str, group: str, *, lingering: bool = False
    ) -> AsyncIterator["_Subscription"]:
        await self._load(topic, group)
        # Register the group, so that trimming keeps the records that it has not handled.
        await self.mark_done(topic, group, self._committed_offsets[topic, group])
        yield _Subscription(self, topic, group, self._committed_offsets[topic, group], lingering)

    async def follow(self, topics: Sequence[str]) -> AsyncGenerator[list[EventRecord]]:
        for topic in topics:
            await self._load(topic, "")
        seen = {topic: self._ends[topic] for topic in topics}

        def has_new_records() -> bool:
            return any(self._ends[topic] > seen[topic] for topic in topics)

        yield []
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_INTERVAL):
                    await self._wait_until(_ANY_TOPIC, has_new_records)
            found = []
            for topic in topics:
                found += await self._records_after(topic, seen[topic])
            found.sort()  # by position, which is the order of appending
            seen.update({record.topic: position for position, record in found})
            yield [record for _, record in found]

    async def caught_up(self, topic: str, group: str) -> None:
        await self._load(topic, group)
        end = self._ends[topic]
        if self._committed_offsets[topic, group] >= end:
            return
        self._waiters[topic, group] += 1
        try:
            self._notify(topic)
            await self._wait_until(topic, lambda: self._committed_offsets[topic, group] >= end)
        finally:
            self._waiters[topic, group] -= 1

    async def backlog(self, topic: str, group: str) -> Backlog:
        await self._load(topic, group)
        done = self._committed_offsets[topic, group]
        if done >= self._ends[topic]:
            return Backlog(0, None)
        values = {"topic": topic, "done": done}
        row = await self._tables.read(lambda db: db.exec_driver_sql(_BACKLOG, values).one())
        return Backlog(*row)

    async def read(self, topic: str) -> AsyncIterator[EventRecord]:
        position = 0
        while batch := await self._records_after(topic, position):
            for position, record in batch:  # noqa: B007
                yield record

    async def oldest_deliverable(self, topic: str) -> float | None:
        # A quiet topic keeps older records, but a group cannot lose its position in this file.
        values = {"topic": topic}
        oldest: float | None = await self._tables.read(
            lambda db: db.exec_driver_sql(_OLDEST_UNCOMMITTED, values).scalar()
        )
        kept_since = time.time() - self._retention
        return min(oldest or kept_since, kept_since)

    async def unsafe_topics(self) -> dict[str, list[str]]:
        return {}  # nobody can change the settings of these topics

    async def check(self) -> None:
        await self._tables.check()

    async def batch_after(
        self, topic: str, group: str, position: int, lingering: bool
    ) -> list[tuple[int, EventRecord]]:
        """Wait for records after `position`, and return a batch of them with their positions."""

        def is_batch_due() -> bool:
            return self._waiters[topic, group] > 0 or self._ends[topic] - position >= BATCH_SIZE

        await self._wait_until(topic, lambda: self._ends[topic] > position)
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER if lingering else 0):
                await self._wait_until(topic, is_batch_due)
        return await self._records_after(topic, position)

    async def mark_done(self, topic: str, group: str, position: int) -> None:
        """Commit the group's position."""
        save = "INSERT OR REPLACE INTO groups VALUES (?, ?, ?)"
        await self._tables.write(lambda db: db.exec_driver_sql(save, (topic, group, position)))
        self._committed_offsets[topic, group] = position
        self._notify(topic)

    def _write(self, append: _Append, db: sqlite3.Connection) -> dict[str, int]:
        """Write all queued appends with one flush, and return the new end of each topic.

        If the shared write fails, each of the other appends is tried again in its own turn.
        """
        if append.is_written:
            return {}
        appends = [self._queued.popleft() for _ in range(len(self._queued))]
        if append not in appends:  # it was part of a shared write that failed
            appends.insert(0, append)
        ends = self._insert([record for each in appends for record in each.records], db)
        for each in appends:
            each.is_written = True
        return ends

    def _update_ends(self, written: asyncio.Future[dict[str, int]]) -> None:
        if not written.exception() and (ends := written.result()):
            self._ends |= ends
            self._notify(*ends, _ANY_TOPIC)

    def _insert(self, records: list[EventRecord], db: sqlite3.Connection) -> dict[str, int]:
        now = time.time()
        ends: dict[str, int] = {}
        # Many rows share one statement, since each statement is a transaction and releases the GIL.
        for start in range(0, len(records), _ROWS_PER_INSERT):
            batch = records[start : start + _ROWS_PER_INSERT]
            insert = _INSERT + ", ".join(["(?, ?, ?, ?)"] * len(batch))
            parameters = [value for record in batch for value in (*record, now)]
            last = db.execute(insert, parameters).lastrowid or 0
            for position, record in enumerate(batch, start=last - len(batch) + 1):
                ends[record.topic] = position
        self._untrimmed.update(record.topic for record in records if record.topic != DEAD_LETTERS)
        for topic in [topic for topic, count in self._untrimmed.items() if count >= BATCH_SIZE]:
            with suppress(sqlite3.OperationalError):  # the append succeeded, so trim later
                db.execute(_TRIM, {"topic": topic, "before": now - self._retention})
            del self._untrimmed[topic]
        return ends

    async def _load(self, topic: str, group: str) -> None:
        """Read the end of the topic and the position of the group, unless they are cached."""
        if (topic, group) in self._committed_offsets:
            return
        positions = """SELECT (SELECT max(position) FROM records WHERE topic = :topic),
            (SELECT position FROM groups WHERE topic = :topic AND name = :name)"""
        values = {"topic": topic, "name": group}
        end, done = await self._tables.read(lambda db: db.exec_driver_sql(positions, values).one())
        self._ends[topic] = max(end or 0, self._ends.get(topic, 0))
        self._committed_offsets.setdefault((topic, group), done or 0)

    async def _records_after(self, topic: str, position: int) -> list[tuple[int, EventRecord]]:
        page = """SELECT position, key, value FROM records
            WHERE topic = ? AND position > ? ORDER BY position LIMIT ?"""
        values = (topic, position, BATCH_SIZE)
        rows = await self._tables.read(lambda db: db.exec_driver_sql(page, values).all())
        return [(at, EventRecord(topic, key, value)) for at, key, value in rows]

    def _notify(self, *topics: str) -> None:
        for topic in topics:
            self._change_events[topic].set()
            self._change_events[topic].clear()

    async def _wait_until(self, topic: str, condition: Callable[[], bool]) -> None:
        while not condition():
            await self._change_events[topic].wait()


class _Subscription:
    """A group's position in one topic, which is stored when it is committed."""

    def __init__(
        self, event_log: SqliteLog, topic: str, group: str, position: int, lingering: bool
    ) -> None:
        self._event_log = event_log
        self._topic = topic
        self._group = group
        self._lingering = lingering
        self._position = position

    async def next_batch(self) -> list[EventRecord]:
        batch = await self._event_log.batch_after(
            self._topic, self._group, self._position, self._lingering
        )
        self._position = batch[-1][0]
        return [record for _, record in batch]

    async def commit(self) -> None:
        await self._event_log.mark_done(self._topic, self._group, self._position)
