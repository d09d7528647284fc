"""The event log as a table, for the one process that holds the data folder."""

import asyncio
import sqlite3
import time
from collections import Counter, defaultdict, deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dimsehub.contracts.events.record import Record
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.platform.ports.event_log import BATCH_SIZE, DEAD_LETTERS, QUIET_SPELL, Backlog

MIGRATIONS = Path(__file__).with_name("embedded_migrations")

_LINGER = 0.5  # a consumer lets a batch grow this long, unless somebody waits for it
_ANY_TOPIC = "*"
_RETENTION = 7 * 86400
_ROWS_AT_ONCE = 8000  # a statement takes 32,766 parameters
_INSERT = "INSERT INTO records (topic, key, value, appended_at) VALUES "
_TRIM = """DELETE FROM records WHERE position IN (
    SELECT position FROM (SELECT * FROM records WHERE topic = :topic ORDER BY position LIMIT 1000)
    WHERE appended_at < :before AND position <= coalesce(
        (SELECT min(position) FROM groups WHERE topic = :topic), position))"""
_BACKLOG = """SELECT count(*), (
        SELECT appended_at FROM records WHERE topic = :topic AND position > :done
        ORDER BY position LIMIT 1)
    FROM records WHERE topic = :topic AND position > :done"""


@dataclass(eq=False)
class _Append:
    records: Sequence[Record]
    is_written: bool = False


class SqliteLog:
    def __init__(self, tables: SqliteTables, retention: float = _RETENTION) -> None:
        self._tables = tables
        self._retention = retention
        self._queued: deque[_Append] = deque()
        self._ends: dict[str, int] = {}
        self._done: dict[tuple[str, str], int] = {}
        self._awaited: Counter[tuple[str, str]] = Counter()
        self._untrimmed: Counter[str] = Counter()
        self._changed: dict[str, asyncio.Event] = defaultdict(asyncio.Event)

    async def append(self, records: Sequence[Record]) -> None:
        self._queued.append(append := _Append(records))
        written = self._tables.write_directly(partial(self._write, append))
        written.add_done_callback(self._note_ends)
        await asyncio.shield(written)

    @asynccontextmanager
    async def subscribe(
        self, topic: str, group: str, *, lingering: bool = False
    ) -> AsyncIterator["_Subscription"]:
        await self._load(topic, group)
        await self.mark_done(topic, group, self._done[topic, group])  # holds back the trimming
        yield _Subscription(self, topic, group, self._done[topic, group], lingering)

    async def follow(self, topics: Sequence[str]) -> AsyncGenerator[list[Record]]:
        for topic in topics:
            await self._load(topic, "")
        seen = {topic: self._ends[topic] for topic in topics}
        yield []
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(QUIET_SPELL):
                    await self._until(
                        _ANY_TOPIC, lambda: any(self._ends[t] > seen[t] for t in topics)
                    )
            found = sorted([each for t in topics for each in await self._after(t, seen[t])])
            seen.update({record.topic: position for position, record in found})
            yield [record for _, record in found]

    async def caught_up(self, topic: str, group: str) -> None:
        await self._load(topic, group)
        if self._done[topic, group] >= (end := self._ends[topic]):
            return
        self._awaited[topic, group] += 1
        try:
            self._announce(topic)
            await self._until(topic, lambda: self._done[topic, group] >= end)
        finally:
            self._awaited[topic, group] -= 1

    async def backlog(self, topic: str, group: str) -> Backlog:
        await self._load(topic, group)
        done = self._done[topic, group]
        if done >= self._ends[topic]:
            return Backlog(0, None)
        values = {"topic": topic, "done": done}
        row = await self._tables.read(lambda db: db.exec_driver_sql(_BACKLOG, values).one())
        return Backlog(*row)

    async def read(self, topic: str) -> AsyncIterator[Record]:
        position = 0
        while batch := await self._after(topic, position):
            for position, record in batch:  # noqa: B007
                yield record

    async def check(self) -> None:
        await self._tables.check()

    async def batch_after(
        self, topic: str, group: str, position: int, lingering: bool
    ) -> list[tuple[int, Record]]:
        await self._until(topic, lambda: self._ends[topic] > position)
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER if lingering else 0):
                await self._until(
                    topic,
                    lambda: (
                        self._awaited[topic, group] > 0
                        or self._ends[topic] - position >= BATCH_SIZE
                    ),
                )
        return await self._after(topic, position)

    async def mark_done(self, topic: str, group: str, position: int) -> None:
        save = "INSERT OR REPLACE INTO groups VALUES (?, ?, ?)"
        await self._tables.write(lambda db: db.exec_driver_sql(save, (topic, group, position)))
        self._done[topic, group] = position
        self._announce(topic)

    def _write(self, own: _Append, db: sqlite3.Connection) -> dict[str, int]:
        """All that queued up during one flush shares the next. If that fails, each tries alone."""
        if own.is_written:
            return {}
        group = [self._queued.popleft() for _ in range(len(self._queued))]
        group = group if own in group else [own, *group]
        ends = self._insert([record for each in group for record in each.records], db)
        for each in group:
            each.is_written = True
        return ends

    def _note_ends(self, written: asyncio.Future[dict[str, int]]) -> None:
        if not written.exception() and (ends := written.result()):
            self._ends |= ends
            self._announce(*ends, _ANY_TOPIC)

    def _insert(self, records: list[Record], db: sqlite3.Connection) -> dict[str, int]:
        now = time.time()
        ends: dict[str, int] = {}
        # One statement is a transaction by itself, and hands over the GIL no more than one row.
        for start in range(0, len(records), _ROWS_AT_ONCE):
            some = records[start : start + _ROWS_AT_ONCE]
            insert = _INSERT + ", ".join(["(?, ?, ?, ?)"] * len(some))
            last = db.execute(insert, [v for record in some for v in (*record, now)]).lastrowid or 0
            ends |= {record.topic: at for at, record in enumerate(some, last - len(some) + 1)}
        self._untrimmed.update(record.topic for record in records if record.topic != DEAD_LETTERS)
        for topic in [topic for topic, count in self._untrimmed.items() if count >= BATCH_SIZE]:
            with suppress(sqlite3.OperationalError):  # the records are in; the next trim catches up
                db.execute(_TRIM, {"topic": topic, "before": now - self._retention})
            del self._untrimmed[topic]
        return ends

    async def _load(self, topic: str, group: str) -> None:
        if (topic, group) in self._done:
            return
        positions = """SELECT (SELECT max(position) FROM records WHERE topic = :topic),
            (SELECT position FROM groups WHERE topic = :topic AND name = :name)"""
        values = {"topic": topic, "name": group}
        end, done = await self._tables.read(lambda db: db.exec_driver_sql(positions, values).one())
        self._ends[topic] = max(end or 0, self._ends.get(topic, 0))
        self._done.setdefault((topic, group), done or 0)

    async def _after(self, topic: str, position: int) -> list[tuple[int, Record]]:
        page = """SELECT position, key, value FROM records
            WHERE topic = ? AND position > ? ORDER BY position LIMIT ?"""
        values = (topic, position, BATCH_SIZE)
        rows = await self._tables.read(lambda db: db.exec_driver_sql(page, values).all())
        return [(at, Record(topic, key, value)) for at, key, value in rows]

    def _announce(self, *topics: str) -> None:
        for topic in topics:
            self._changed[topic].set()
            self._changed[topic].clear()

    async def _until(self, topic: str, condition: Callable[[], bool]) -> None:
        while not condition():
            await self._changed[topic].wait()


class _Subscription:
    def __init__(
        self, log: SqliteLog, topic: str, group: str, position: int, lingering: bool
    ) -> None:
        self._log, self._topic, self._group, self._lingering = log, topic, group, lingering
        self._position = position

    async def next_batch(self) -> list[Record]:
        batch = await self._log.batch_after(
            self._topic, self._group, self._position, self._lingering
        )
        self._position = batch[-1][0]
        return [record for _, record in batch]

    async def commit(self) -> None:
        await self._log.mark_done(self._topic, self._group, self._position)
