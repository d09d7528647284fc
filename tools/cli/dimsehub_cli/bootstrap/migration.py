"""This module applies the migrations of all services to the PostgreSQL database of a cluster."""

import asyncio
import time
from importlib.resources import files
from pathlib import Path

from dimsehub.contracts.calls.catalogue import SERVICES_WITH_JOBS
from dimsehub.errors import TablesBlocked, Unavailable, UsageError
from dimsehub.platform.adapters.postgres_tables import PostgresTables
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import back_off
from dimsehub_cli import output


def migrate_cluster(config: Path | None, timeout: float) -> None:
    """Migrate the tables. First wait up to `timeout` seconds for PostgreSQL to be available."""
    settings = SettingsSource(config).current.postgres
    if not settings.url:
        raise UsageError(
            "`dimsehub migrate` needs `postgres.url` (or DIMSEHUB_POSTGRES__URL). "
            "`dimsehub up` migrates its own tables when it starts."
        )
    asyncio.run(_migrate(PostgresTables(settings.url.get_secret_value(), settings), timeout))


async def _migrate(tables: PostgresTables, timeout: float) -> None:
    try:
        await _wait_until_available(tables, time.monotonic() + timeout)
        for service in SERVICES_WITH_JOBS:  # The other services have no tables.
            await tables.migrate(service, Path(str(files(f"dimsehub_{service}") / "migrations")))
            output.info(f"The {service} tables are up to date.")
    finally:
        await tables.close()


async def _wait_until_available(tables: PostgresTables, deadline: float) -> None:
    for attempt, delay in enumerate(back_off(longest=2)):
        try:
            await tables.check()
            return
        except TablesBlocked:
            return  # A migration waits for locks by itself.
        except Unavailable as error:
            if time.monotonic() >= deadline:
                raise
            if attempt == 0:
                output.error(f"{str(error).rstrip('.')}. Waiting for it.")
        await asyncio.sleep(delay)
