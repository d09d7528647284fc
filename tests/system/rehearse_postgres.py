"""These tests fail PostgreSQL over to its standby. `make rehearse` runs them."""

import asyncio
import time

import pytest
import sqlalchemy as sa

from dimsehub.errors import Unavailable
from dimsehub.platform.adapters.postgres_tables import PostgresTables
from dimsehub.util.tasks import retry_during_outages
from tests.support.production_servers import PostgresPair

pytestmark = pytest.mark.cluster


@pytest.fixture
def pair(tmp_path):
    with PostgresPair(tmp_path) as servers:
        yield servers


@pytest.fixture
async def tables(pair):
    """Open the tables, with a full pool of connections to the first primary."""
    opened = PostgresTables(pair.new_database().partition("?")[0])
    await opened.write(run("CREATE TABLE things (name text)"))
    await opened.write(run("INSERT INTO things VALUES ('before')"))
    await asyncio.gather(*(opened.write(run("SELECT pg_sleep(0.2)")) for _ in range(4)))
    yield opened
    await opened.close()


def run(statement):
    return lambda db: db.exec_driver_sql(statement)


async def names_after_a_write(tables):
    started = time.monotonic()
    insert = run("INSERT INTO things VALUES ('after')")
    await retry_during_outages("test", lambda: tables.write(insert))
    print(f"Writing resumed after {time.monotonic() - started:.1f} s.")
    await tables.check()
    return await tables.read(lambda db: db.scalars(sa.text("SELECT name FROM things")).all())


async def test_the_hub_leaves_an_old_primary_that_returns_as_the_standby(pair, tables):
    with pair.failed_over():
        pass

    assert await names_after_a_write(tables) == ["before", "after"]


async def test_the_hub_leaves_a_frozen_primary_once_the_standby_is_promoted(pair, tables):
    with pair.primary.frozen():
        writing = asyncio.create_task(names_after_a_write(tables))
        await asyncio.to_thread(pair.promote)

        assert await writing == ["before", "after"]


async def test_a_transaction_waits_for_a_primary_that_only_pauses(pair, tables):
    with pair.primary.frozen():
        writing = asyncio.create_task(tables.write(run("INSERT INTO things VALUES ('late')")))
        await asyncio.sleep(12)

    assert (await writing).rowcount == 1


async def test_a_standby_alone_fails_the_readiness_check(pair, tables):
    with pair.primary.down(), pytest.raises(Unavailable, match="PostgreSQL"):
        await tables.check()

    assert await names_after_a_write(tables) == ["before", "after"]
