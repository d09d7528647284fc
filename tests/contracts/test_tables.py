"""These tests run the contract of the tables port against SQLite and against PostgreSQL."""

import asyncio
import time
from importlib import import_module

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.adapters.postgres_tables import PostgresTables
from dimsehub.platform.ports.tables import RowId, SortedText
from dimsehub_storage import service

things = sa.Table(
    "things",
    sa.MetaData(),
    sa.Column("id", RowId, primary_key=True),
    sa.Column("name", SortedText, unique=True),
    sa.Column("count", sa.Integer),
)


@pytest.fixture
async def tables(open_tables):
    opened = open_tables()
    await opened.write(things.create)
    return opened


async def names(tables):
    return await tables.read(lambda db: db.scalars(sa.select(things.c.name).order_by("name")).all())


async def test_a_transaction_that_raises_is_rolled_back(tables):
    def work(db):
        db.execute(things.insert(), {"name": "a"})
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        await tables.write(work)
    assert await names(tables) == []


async def test_an_insert_can_ignore_a_conflict_and_text_sorts_by_code_point(tables):
    rows = [{"name": name} for name in ("b", "B", "ä", "a b", "ab", "b", "山")]

    await tables.write(lambda db: db.execute(tables.insert(things).on_conflict_do_nothing(), rows))

    assert await names(tables) == ["B", "a b", "ab", "b", "ä", "山"]


async def test_a_lock_keeps_replicas_from_losing_each_others_update(tables, open_tables):
    await tables.write(lambda db: db.execute(things.insert(), {"name": "a", "count": 0}))

    def add_one(db):
        tables.lock(db, ["a", "b"])
        count = db.scalar(sa.select(things.c.count))
        time.sleep(0.02)
        db.execute(things.update(), {"count": count + 1})

    await asyncio.gather(*(each.write(add_one) for each in [tables, open_tables()] * 5))

    assert await tables.read(lambda db: db.scalar(sa.select(things.c.count))) == 10


async def test_a_constraint_violation_is_not_an_outage_and_quotes_no_parameter(tables):
    with pytest.raises(sa.exc.IntegrityError, match="parameters hidden"):
        await tables.write(lambda db: db.execute(things.insert(), [{"name": "a"}] * 2))


@pytest.mark.parametrize("name", ["storage", "commitment", "worklist", "print", "media", "console"])
async def test_concurrent_migrations_give_the_tables_that_the_code_declares(open_tables, name):
    scripts = import_module(f"dimsehub_{name}.service").MIGRATIONS
    replicas = [open_tables() for _ in range(3)]
    await replicas[0].check()

    await asyncio.gather(*(each.migrate(name, scripts) for each in replicas))

    def differences(db):
        context = MigrationContext.configure(db, opts={"version_table": f"{name}_schema"})
        return compare_metadata(context, import_module(f"dimsehub_{name}.tables").metadata)

    assert await replicas[0].read(differences) == []


async def test_tables_of_a_later_release_are_refused(open_tables):
    tables = open_tables()
    await tables.migrate("storage", service.MIGRATIONS)
    await tables.write(
        lambda db: db.exec_driver_sql("UPDATE storage_schema SET version_num='9999'")
    )

    with pytest.raises(UsageError, match="later release"):
        await tables.migrate("storage", service.MIGRATIONS)


async def test_postgres_reports_an_outage_and_recovers(postgres, closing):
    tables = closing(PostgresTables(postgres.new_database()))
    await tables.write(things.create)

    with postgres.down(), pytest.raises(Unavailable, match="PostgreSQL"):
        await names(tables)

    assert await names(tables) == []
