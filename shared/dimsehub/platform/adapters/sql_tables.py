"""The `Tables` port on SQLite for embedded mode, and the part that PostgreSQL shares with it."""

import asyncio
import sqlite3
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pydantic_core
import sqlalchemy as sa
from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationStep
from alembic.script import ScriptDirectory
from alembic.script.revision import RevisionError
from alembic.util import CommandError
from sqlalchemy.dialects import sqlite

from dimsehub.errors import DamagedTables, DimsehubError, OutOfSpace, Unavailable, UsageError
from dimsehub.platform.adapters.disk_reserve import ReserveFile
from dimsehub.platform.adapters.sqlite_damage import DamageScan, is_damage_error, repair_advice
from dimsehub.util.threads import WorkerThreads

T = TypeVar("T")

CONNECTIONS = 4
# How long the readiness check reports a full disk. It is longer than the pause between retries.
_REPORT_FULL_FOR = 15.0
_ALEMBIC_LOCK = threading.Lock()  # Alembic keeps its context in a global


class _ZeroedValue(Exception):
    """A stored JSON value contains zero bytes, so its page on the disk was overwritten."""


def _from_json(text: str | bytes) -> Any:
    try:
        return pydantic_core.from_json(text)
    except ValueError:
        # SQLite cannot tell that the last page of a long value was zeroed.
        if isinstance(text, str) and "\0" in text:
            raise _ZeroedValue from None
        raise


ENGINE_OPTIONS: dict[str, Any] = {
    "hide_parameters": True,  # they hold patient data
    "json_serializer": lambda value: pydantic_core.to_json(value).decode(),
    "json_deserializer": _from_json,
    "pool_size": 2 * CONNECTIONS,
}


class SqlTables(ABC):
    """What both databases share: worker threads, migrations and the handling of outages.

    Once damage is found, all work is refused, because a read could be wrong and a write could be
    lost. The console sets `works_when_damaged`, so that it can still show the damage.
    """

    def __init__(self, engine: sa.Engine, writers: int, *, works_when_damaged: bool) -> None:
        self._engine = engine
        self._works_when_damaged = works_when_damaged
        self._damage_message = ""  # the message for the operator
        self._full_message = ""
        self._full_until = 0.0
        self._readers = WorkerThreads(CONNECTIONS, "tables-read")
        self._writers = WorkerThreads(writers, "tables-write")

    async def migrate(self, name: str, scripts: Path) -> None:
        await self.write(lambda connection: self._migrate(connection, name, scripts))

    async def read(self, work: Callable[[sa.Connection], T]) -> T:
        return await self._readers.run(partial(self._run, work, writes=False))

    async def write(self, work: Callable[[sa.Connection], T]) -> T:
        return await self._writers.run(partial(self._run, work, writes=True))

    async def check(self) -> None:
        await self.read(lambda connection: connection.scalar(sa.select(1)))
        if self._damage_message:
            raise DamagedTables(self._damage_message)
        if time.monotonic() < self._full_until:
            raise OutOfSpace(self._full_message)

    async def close(self) -> None:
        await asyncio.gather(self._readers.close(), self._writers.close())
        self._engine.dispose()

    @abstractmethod
    def lock(self, connection: sa.Connection, names: Iterable[str]) -> None: ...

    @abstractmethod
    def _transaction(self, writes: bool) -> AbstractContextManager[sa.Connection]: ...

    @abstractmethod
    def _as_outage(self, error: BaseException | None) -> DimsehubError | None:
        """Translate the driver's error if it means an outage. Otherwise return None."""

    def _run(self, work: Callable[[sa.Connection], T], writes: bool) -> T:
        self._refuse_if_damaged()
        try:
            with self._transaction(writes) as connection:
                return work(connection)
        except (sa.exc.DBAPIError, _ZeroedValue) as error:
            if outage := self._record_outage(getattr(error, "orig", error)):
                raise outage from error
            raise

    def _refuse_if_damaged(self) -> None:
        if self._damage_message and not self._works_when_damaged:
            raise DamagedTables(self._damage_message)

    def _record_outage(self, error: BaseException | None) -> DimsehubError | None:
        """Translate the error, and remember damage or a full disk for the readiness check."""
        outage = self._as_outage(error)
        if isinstance(outage, DamagedTables):
            self._damage_message = str(outage)
        elif isinstance(outage, OutOfSpace):
            self._full_message = str(outage)
            self._full_until = time.monotonic() + _REPORT_FULL_FOR
        return outage

    def _migrate(self, connection: sa.Connection, name: str, scripts: Path) -> None:
        self.lock(connection, [f"migrate {name}"])
        directory = ScriptDirectory(scripts, version_locations=[str(scripts)])

        def steps(current: Any, _: object) -> Any:
            newest_first = directory.iterate_revisions("head", current, implicit_base=True)
            return [
                MigrationStep.upgrade_from_script(directory.revision_map, script)
                for script in reversed(list(newest_first))
            ]

        with _ALEMBIC_LOCK, EnvironmentContext(Config(), directory, fn=steps) as context:
            context.configure(connection, version_table=f"{name}_schema")
            try:
                context.run_migrations()
            except (CommandError, RevisionError):
                raise UsageError(
                    f"The {name} tables were written by a later release of dimsehub. "
                    "Run that release or a newer one."
                ) from None


class SqliteTables(SqlTables):
    """Tables in one file, which only this process writes to."""

    def __init__(
        self, path: Path, reserve: ReserveFile | None = None, *, works_when_damaged: bool = False
    ) -> None:
        self._path = path
        self._reserve = reserve
        self._scan = DamageScan(path, self._record_damage)
        engine = sa.create_engine(
            "sqlite://", creator=self._connect, poolclass=sa.QueuePool, **ENGINE_OPTIONS
        )
        # Insert many rows with one statement, since each statement releases the GIL four times.
        engine.dialect.use_insertmanyvalues_wo_returning = True
        super().__init__(engine, writers=1, works_when_damaged=works_when_damaged)
        self._direct: sqlite3.Connection | None = None

    def write_directly(self, work: Callable[[sqlite3.Connection], T]) -> asyncio.Future[T]:
        """Run `work` on a plain sqlite3 connection, where each statement is a transaction.

        This is for appending to the event log. Every C-STORE waits for that, and SQLAlchemy would
        double its cost.
        """
        return self._writers.run(partial(self._run_directly, work))

    async def check(self) -> None:
        await super().check()
        self._scan.start_if_due()

    async def close(self) -> None:
        self._scan.stop()
        if self._direct:
            await self._writers.run(self._direct.close)
        await super().close()

    def _run_directly(self, work: Callable[[sqlite3.Connection], T]) -> T:
        self._refuse_if_damaged()
        try:
            self._direct = self._direct or self._connect()
            return work(self._direct)
        except sqlite3.Error as error:
            raise self._record_outage(error) or error from None

    def _record_damage(self) -> None:
        self._damage_message = repair_advice(self._path)

    def lock(self, connection: sa.Connection, names: Iterable[str]) -> None:
        """Do nothing, because a writing transaction already locks the whole file."""

    def insert(self, table: sa.Table) -> sqlite.Insert:
        return sqlite.insert(table)

    def _connect(self) -> sqlite3.Connection:
        if self._reserve:
            self._reserve.make_room()
        connection = sqlite3.connect(self._path, 30, isolation_level=None, check_same_thread=False)
        # FULL flushes at every commit. With NORMAL, a power cut can lose the latest commits.
        for pragma in ("journal_mode=WAL", "synchronous=FULL", "foreign_keys=ON"):
            connection.execute(f"PRAGMA {pragma}")
        # The write-ahead log grows during a long read, and would otherwise keep that size.
        connection.execute(f"PRAGMA journal_size_limit={64 << 20}")
        return connection

    @contextmanager
    def _transaction(self, writes: bool) -> Iterator[sa.Connection]:
        with self._engine.begin() as connection:
            if writes:
                if self._reserve:
                    self._reserve.make_room()
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def _as_outage(self, error: BaseException | None) -> DimsehubError | None:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_FULL:
            if self._reserve:
                self._reserve.release_more()
            return OutOfSpace(f"The disk for {self._path.name} is full")
        if is_damage_error(error) or isinstance(error, _ZeroedValue):
            return DamagedTables(repair_advice(self._path))
        if isinstance(error, sqlite3.OperationalError):
            return Unavailable(f"{self._path.name} cannot be used: {error}")
        return None
