"""`dimsehub migrate`."""

import asyncio
import time
from importlib.resources import files
from pathlib import Path

from dimsehub.contracts.calls.catalogue import WITH_JOBS
from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.adapters.sql_tables import PostgresTables
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import back_off
from dimsehub_cli import output


def migrate(config: Path | None, wait: float) -> None:
    if not (url := SettingsSource(config).current.postgres.url):
        raise UsageError(
            "`dimsehub migrate` needs `postgres.url` (or DIMSEHUB_POSTGRES__URL). "
            "`dimsehub up` migrates its own tables when it starts."
        )
    asyncio.run(_migrate(PostgresTables(url.get_secret_value()), wait))


async def _migrate(tables: PostgresTables, wait: float) -> None:
    try:
        await _wait_for(tables, time.monotonic() + wait)
        for name in WITH_JOBS:  # the gateway has no tables
            await tables.migrate(name, Path(str(files(f"dimsehub_{name}") / "migrations")))
            output.say(f"The {name} tables are up to date.")
    finally:
        await tables.close()


async def _wait_for(tables: PostgresTables, deadline: float) -> None:
    for attempt, pause in enumerate(back_off(longest=2)):
        try:
            await tables.check()
            return
        except Unavailable as error:
            if time.monotonic() >= deadline:
                raise
            if not attempt:
                output.complain(f"{error}. Waiting for it.")
        await asyncio.sleep(pause)
