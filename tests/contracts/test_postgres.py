"""These tests check the PostgreSQL adapter with frozen replicas, held locks and PgBouncer."""

import asyncio
import sys
import time
from functools import partial

import psycopg
import pytest
import sqlalchemy as sa

from dimsehub.errors import TablesBlocked, Unavailable, UsageError
from dimsehub.platform.adapters.postgres_tables import PostgresTables
from dimsehub.settings import PostgresSettings
from dimsehub_storage.service import MIGRATIONS
from tests.support import open_transactions
from tests.support.pgbouncer import PgBouncer
from tests.support.processes import Process, free_port, wait_until


@pytest.fixture
def url(postgres):
    return postgres.new_database()


@pytest.fixture
def other_program(url):
    with psycopg.connect(url, autocommit=True) as connection:
        yield connection


def scalar(statement, **values):
    return lambda db: db.scalar(sa.text(statement), values)


async def test_a_frozen_replica_loses_its_locks(url, other_program, closing, tmp_path):
    tables = closing(PostgresTables(url, PostgresSettings(idle_timeout=1)))
    names = [phase.__name__ for phase in open_transactions.PHASES]
    other_program.execute("SELECT pg_advisory_lock(%s)", [open_transactions.GATE])
    command = [sys.executable, open_transactions.__file__, url]
    replica = Process(command, tmp_path / "log", lambda: True, start_new_session=True)

    with replica:
        wait_until(lambda: replica.log.count("locked") == len(names))
        with replica.frozen():
            other_program.execute("SELECT pg_advisory_unlock_all()")
            await asyncio.gather(*(tables.write(partial(tables.lock, names=[n])) for n in names))

            sessions = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'"
            assert other_program.execute(sessions).fetchone() == (0,)


async def test_long_transactions_outlast_the_idle_timeout(url, closing):
    tables = closing(PostgresTables(url, PostgresSettings(idle_timeout=4)))

    def compute(db):
        tables.lock(db, ["study"])
        time.sleep(4.5)
        return db.scalar(sa.text("SHOW idle_in_transaction_session_timeout"))

    results = await asyncio.gather(
        tables.write(compute), tables.write(scalar("SELECT 'done' FROM pg_sleep(4.5)"))
    )

    assert results == ["4s", "done"]


async def test_a_held_lock_is_reported_and_only_a_migration_waits_on(url, other_program, closing):
    tables = closing(PostgresTables(url, PostgresSettings(lock_timeout=1)))
    await tables.write(
        lambda db: db.exec_driver_sql("CREATE TABLE storage_schema (version_num text)")
    )

    with other_program.transaction():
        other_program.execute("LOCK TABLE storage_schema")
        migration = asyncio.create_task(tables.migrate("storage", MIGRATIONS))
        with pytest.raises(TablesBlocked, match="lock_timeout"):
            await tables.read(scalar("SELECT * FROM storage_schema"))
        with pytest.raises(TablesBlocked, match=f"process ID {other_program.info.backend_pid} "):
            while not migration.done():
                await tables.check()
                await asyncio.sleep(0.05)

    await migration
    await tables.check()


async def test_each_statement_gets_its_own_result_through_pgbouncer(url, closing, tmp_path):
    async def read_often(tables, factor):
        statement = f"SELECT {factor} * CAST(:number AS integer)"
        return [await tables.read(scalar(statement, number=number)) for number in range(20)]

    with PgBouncer(tmp_path, url) as pooler:
        replicas = [closing(PostgresTables(pooler.url)) for _ in range(3)]
        await replicas[0].migrate("storage", MIGRATIONS)
        results = await asyncio.gather(*(read_often(replicas[n % 3], n) for n in range(12)))
        await replicas[0].check()

        with psycopg.connect(pooler.url) as other_client:
            assert other_client.execute("SHOW lock_timeout").fetchone() == ("0",)

    assert results == [[factor * number for number in range(20)] for factor in range(12)]


async def test_a_direct_connection_still_prepares_statements(url, closing):
    tables = closing(PostgresTables(url))
    prepared = scalar("SELECT count(*) FROM pg_prepared_statements")

    assert (await tables.read(lambda db: [prepared(db) for _ in range(10)]))[-1] > 0


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://hub:p%40s,s@127.0.0.1:{dead},127.0.0.1:{port}/{name}?sslmode=disable",
        "postgres://hub@[::1]:{dead},127.0.0.1:{port}/{name}",
        "postgresql://hub@/{name}?host=127.0.0.1:{dead}&host=127.0.0.1:{port}",
        "postgresql+psycopg://hub:a,b/c@127.0.0.1:{port}/{name}",
    ],
)
async def test_the_url_may_list_several_servers(postgres, closing, form):
    server = sa.make_url(postgres.new_database())
    url = form.format(dead=free_port(), port=server.port, name=server.database)
    tables = closing(PostgresTables(url))

    assert await tables.read(scalar("SELECT current_database()")) == server.database


@pytest.mark.parametrize("url", ["secret", "postgresql://a,b/db?secret=1", "postgres://a:secret,b"])
def test_an_invalid_url_is_refused_without_quoting_it(url):
    with pytest.raises(UsageError, match=r"`postgres\.url` is invalid") as refusal:
        PostgresTables(url)

    assert "secret" not in str(refusal.value)


async def test_a_read_only_server_is_an_outage_until_it_accepts_writes(url, other_program, closing):
    tables = closing(PostgresTables(url))
    await tables.read(scalar("SELECT set_config('default_transaction_read_only', 'on', false)"))
    alter = f"ALTER DATABASE {other_program.info.dbname} SET default_transaction_read_only = "

    other_program.execute(alter + "on")
    with pytest.raises(Unavailable, match="read-only"):
        await tables.check()

    other_program.execute(alter + "off")
    await tables.write(lambda db: db.exec_driver_sql("CREATE TABLE things (name text)"))
