"""The console service, put together."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path

from dimsehub.calls.console import AUDIT, AuditFilter, AuditRecord
from dimsehub.errors import Unavailable
from dimsehub.events.auditing import ActionsRecorded
from dimsehub.events.consumer import consume, has_caught_up
from dimsehub.jobs import JobStore, Runner
from dimsehub.jobs.control import Control
from dimsehub.ports import Ports
from dimsehub.runtime.service import Check
from dimsehub.runtime.tasks import Background
from dimsehub.settings import SettingsSource
from dimsehub_console import tables
from dimsehub_console.audit.syslog import SYSLOG, ToSyslog
from dimsehub_console.audit.trail import Trail
from dimsehub_console.tokens import Tokens

NAME = "console"
MIGRATIONS = Path(__file__).with_name("migrations")

_GROUP = "console.audit"


class Console:
    def __init__(
        self, source: SettingsSource, ports: Ports, flush: Callable[[], Awaitable[None]]
    ) -> None:
        """`flush` logs the entries that this process still holds."""
        settings, self._flush = source.current, flush
        self._tables, self._log = ports.tables(NAME), ports.log()
        kinds = {SYSLOG: ToSyslog(settings, self._tables)}
        self._runner = Runner(NAME, JobStore(tables.jobs, self._tables), kinds, settings.jobs)
        self._trail = Trail(settings, self._runner, ports.blobs(), ports.calls("storage"))
        self._background = Background()
        self.checks: dict[str, Check] = {"console tables": self._tables.check}
        self.handlers = (
            AUDIT.handled_by(self._search)
            | Tokens(self._tables).handlers()
            | Control(self._runner).handlers()
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        run = self._background.run
        run("audit trail", partial(consume, self._log, ActionsRecorded, _GROUP, self._trail.take))
        run("jobs", self._runner.run)
        run("pruning", self._trail.prune)

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()

    async def _search(self, wanted: AuditFilter) -> AsyncGenerator[AuditRecord]:
        with suppress(Unavailable):
            await self._flush()
        await has_caught_up(self._log, ActionsRecorded, _GROUP)
        async with aclosing(self._trail.search(wanted)) as found:
            async for each in found:
                yield each
