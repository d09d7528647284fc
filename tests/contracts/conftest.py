"""These fixtures open each port with its embedded adapter and with its cluster adapter."""

from contextlib import AsyncExitStack

import pytest

from dimsehub.platform.adapters import sqlite_log
from dimsehub.platform.adapters.kafka_log import KafkaLog
from dimsehub.platform.adapters.postgres_tables import PostgresTables
from dimsehub.platform.adapters.sql_tables import SqliteTables
from dimsehub.settings import KafkaSettings
from tests.support.servers import unique_name


@pytest.fixture
async def closing():
    """Yield a function that registers an adapter to be closed after the test."""

    def close_later(adapter):
        stack.push_async_callback(adapter.close)
        return adapter

    async with AsyncExitStack() as stack:
        yield close_later


@pytest.fixture
async def embedded_tables(tmp_path, closing):
    tables = closing(SqliteTables(tmp_path / "events.db"))
    await tables.migrate("events", sqlite_log.MIGRATIONS)
    return tables


@pytest.fixture(params=["sqlite", "kafka"])
def open_log(request, embedded_tables, closing):
    """Return a function that opens the same event log again, as a new process would."""
    if request.param == "sqlite":
        return lambda: sqlite_log.SqliteLog(embedded_tables)
    address = request.getfixturevalue("kafka").address
    settings = KafkaSettings(servers=[address], prefix=unique_name(), partitions=3)
    return lambda: closing(KafkaLog(settings))


@pytest.fixture(params=["sqlite", "postgres"])
def open_tables(request, tmp_path, closing):
    """Return a function that opens the same database again, as another replica would."""
    if request.param == "sqlite":
        return lambda: closing(SqliteTables(tmp_path / "tables.db"))
    url = request.getfixturevalue("postgres").new_database()
    return lambda: closing(PostgresTables(url))
