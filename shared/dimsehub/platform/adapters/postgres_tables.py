"""The `Tables` port on PostgreSQL, for a cluster.

Nothing here outlives a transaction on the server, so a pooler in transaction mode may be between.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy.dialects import postgresql

from dimsehub.errors import (
    DamagedTables,
    DimsehubError,
    OutOfSpace,
    TablesBlocked,
    Unavailable,
    UsageError,
)
from dimsehub.platform.adapters.postgres_connections import (
    APPLICATION_NAME,
    ConnectionWatchdog,
    WatchedConnection,
)
from dimsehub.platform.adapters.postgres_upgrades import (
    RELEASE_NUMBER,
    RELEASE_SETTING,
    exclude_earlier_releases,
)
from dimsehub.platform.adapters.sql_tables import CONNECTIONS, ENGINE_OPTIONS, SqlTables
from dimsehub.settings import PostgresSettings

_DEFAULT_PARAMETERS = {
    "connect_timeout": "5",
    "tcp_user_timeout": "30000",
    "keepalives_idle": "30",
    "target_session_attrs": "read-write",
}
_SEVERAL_HOSTS = re.compile(r"[\w+]+://(?P<rest>([^/@]*@)?[^/?@]*,[^/?@]*(/[^?@]*)?(\?.*)?)")
_BEGIN = f"""
    SELECT pg_postmaster_start_time(), current_setting('transaction_read_only') = 'on',
        set_config('application_name', '{APPLICATION_NAME}', true),
        set_config('{RELEASE_SETTING}', '{RELEASE_NUMBER}', true),
        set_config('idle_in_transaction_session_timeout', %s, true),
        set_config('lock_timeout', %s, true)
"""
_LONG_BLOCKERS = sa.text("""
    SELECT DISTINCT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
    WHERE application_name = :name AND datname = current_database()
      AND wait_event_type = 'Lock' AND query_start < now() - make_interval(secs => :seconds)
""")


class PostgresTables(SqlTables):
    """Tables in a database that all services and their replicas share."""

    def __init__(
        self,
        url: str,
        settings: PostgresSettings | None = None,
        *,
        works_when_damaged: bool = False,
    ) -> None:
        self._settings = settings = settings or PostgresSettings()
        timeouts = settings.idle_timeout, settings.lock_timeout
        self._timeouts = [f"{seconds * 1000:.0f}ms" for seconds in timeouts]
        try:
            engine = sa.create_engine(_parse_url(url), **ENGINE_OPTIONS)
        except (sa.exc.ArgumentError, ValueError, psycopg.ProgrammingError):
            raise UsageError(
                "`postgres.url` is invalid. Write it as postgresql://user:password@host/db"
            ) from None
        self._watchdog = ConnectionWatchdog(settings.idle_timeout)
        sa.event.listen(engine, "do_connect", self._connect)
        super().__init__(engine, writers=CONNECTIONS, works_when_damaged=works_when_damaged)

    def lock(self, connection: sa.Connection, names: Iterable[str]) -> None:
        digests = (hashlib.sha256(name.encode()).digest()[:8] for name in names)
        numbers = sorted({int.from_bytes(digest, signed=True) for digest in digests})
        locks = "SELECT pg_advisory_xact_lock(n) FROM unnest(CAST(:numbers AS bigint[])) AS n"
        connection.execute(sa.text(locks), {"numbers": numbers})

    def insert(self, table: sa.Table) -> postgresql.Insert:
        return postgresql.insert(table)

    async def check(self) -> None:
        await super().check()
        seconds = self._settings.lock_timeout / 4
        values = {"name": APPLICATION_NAME, "seconds": seconds}
        if blockers := await self.read(lambda db: db.scalars(_LONG_BLOCKERS, values).all()):
            raise TablesBlocked(
                "The hub is waiting for a lock that the PostgreSQL session with the process ID "
                f"{min(blockers)} holds. Look it up in pg_stat_activity, and end it if it is stuck"
            )

    async def close(self) -> None:
        await super().close()
        self._watchdog.stop()

    def _connect(
        self, _dialect: object, _record: object, _arguments: object, parameters: dict[str, Any]
    ) -> WatchedConnection:
        return self._watchdog.connect(parameters)

    def _migrate(self, connection: sa.Connection, name: str, scripts: Path) -> None:
        # Another replica's migration may take hours, and this one must wait for it.
        connection.exec_driver_sql("SET LOCAL lock_timeout = 0")
        self.lock(connection, [f"migrate {name}"])
        exclude_earlier_releases(connection, name)
        super()._migrate(connection, name, scripts)

    @contextmanager
    def _transaction(self, writes: bool) -> Iterator[sa.Connection]:
        """Begin on a connection that still reaches the primary, and otherwise on a new one."""
        for is_last_attempt in False, True:
            with self._engine.connect() as connection:
                try:
                    self._begin(connection)
                except (sa.exc.DBAPIError, Unavailable):
                    if is_last_attempt or not connection.invalidated:
                        raise
                    continue
                yield connection
                connection.commit()
                return

    def _begin(self, connection: sa.Connection) -> None:
        started_at, is_read_only, *_ = connection.exec_driver_sql(_BEGIN, (*self._timeouts,)).one()
        # Behind a pooler, the same connection can lead to another server each time.
        driver = cast(WatchedConnection, connection.connection.driver_connection)
        driver.server_started_at = started_at
        if is_read_only:
            connection.invalidate()
            self._engine.dispose()
            raise Unavailable(
                "PostgreSQL cannot be used: the server is a standby, or is read-only. "
                "Make `postgres.url` lead to the primary, or list all servers in it"
            )

    def _as_outage(self, error: BaseException | None) -> DimsehubError | None:
        cause = str(error).partition("\n")[0]  # the later lines can quote values
        if isinstance(error, psycopg.errors.DataCorrupted | psycopg.errors.IndexCorrupted):
            return DamagedTables(
                f"The PostgreSQL database is damaged: {cause}. If that names an index, REINDEX "
                "repairs it with no loss. Otherwise restore the database from a backup, which "
                "loses the orders, MPPS records, jobs and audit entries since that backup, "
                "but no image. Then restart this service."
            )
        if isinstance(error, psycopg.errors.DiskFull):
            return OutOfSpace("The disk for PostgreSQL is full. Enlarge it")
        if isinstance(error, psycopg.errors.LockNotAvailable):
            return TablesBlocked(
                "Another PostgreSQL session has held a lock for longer than "
                "`postgres.lock_timeout`. Look it up in pg_stat_activity, and end it if it is stuck"
            )
        # These cover a lost connection, a deadlock, a standby after a fail-over, and missing rights
        # or tables. The current event causes none of them, so it must not become a dead letter.
        outages = (
            psycopg.OperationalError,
            psycopg.InterfaceError,
            psycopg.errors.IdleInTransactionSessionTimeout,
            psycopg.errors.ReadOnlySqlTransaction,
            psycopg.errors.InsufficientPrivilege,
            psycopg.errors.UndefinedTable,
        )
        if isinstance(error, outages):
            return Unavailable(f"PostgreSQL cannot be used: {cause}")
        return None


def _parse_url(url: str) -> sa.URL:
    """Read SQLAlchemy's form of the URL, or libpq's form with several hosts."""
    if match := _SEVERAL_HOSTS.fullmatch(url):
        parameters = conninfo_to_dict(f"postgresql://{match['rest']}")
        query = {key: str(value) for key, value in parameters.items()}
        address = sa.URL.create("postgresql", query=query)
    else:
        address = sa.make_url(url)
    return address.set(
        drivername="postgresql+psycopg", query=_DEFAULT_PARAMETERS | dict(address.query)
    )
