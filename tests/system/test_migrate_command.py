"""These tests cover `dimsehub migrate`."""

from importlib import import_module

import psycopg

from dimsehub.contracts.calls.catalogue import SERVICES_WITH_JOBS
from tests.support.hubs import dimsehub
from tests.support.processes import free_port


def test_migrate_creates_every_services_tables_and_refuses_those_of_a_later_release(postgres):
    url = postgres.new_database()
    modules = [import_module(f"dimsehub_{name}.tables") for name in SERVICES_WITH_JOBS]
    wanted = {name for module in modules for name in module.metadata.tables}

    first = dimsehub("migrate", DIMSEHUB_POSTGRES__URL=url)
    with psycopg.connect(url) as db:
        made = {name for (name,) in db.execute("SELECT tablename FROM pg_tables")}
        db.execute("UPDATE console_schema SET version_num = '9999'")
    second = dimsehub("migrate", DIMSEHUB_POSTGRES__URL=url)

    assert first.returncode == 0 and len(wanted) > len(SERVICES_WITH_JOBS) and wanted <= made
    assert second.returncode == 2 and "console tables were written by a later" in second.stderr
    assert "The storage tables are up to date." in second.stdout


def test_migrate_waits_for_the_database_only_until_its_timeout():
    url = f"postgresql://hub:a-secret@127.0.0.1:{free_port()}/hub"

    result = dimsehub("migrate", "--wait", 1, DIMSEHUB_POSTGRES__URL=url)

    assert result.returncode == 1 and "Waiting for it" in result.stderr
    assert "PostgreSQL cannot be used" in result.stderr and "a-secret" not in result.stderr


def test_migrate_names_a_missing_setting():
    result = dimsehub("migrate")

    assert result.returncode == 2 and "`postgres.url`" in result.stderr
