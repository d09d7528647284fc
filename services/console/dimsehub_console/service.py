"""The console service, put together."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from dimsehub import __version__
from dimsehub.contracts.call import Calls, Handlers, Nothing
from dimsehub.contracts.calls import console, exams, peers
from dimsehub.contracts.calls.catalogue import SERVICES, every_call
from dimsehub.contracts.calls.forwarding import OfStudy
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.errors import Unavailable
from dimsehub.events import CommitmentFailed, Event, InstanceIndexed, StepReported
from dimsehub.platform.audit import acting
from dimsehub.platform.event_log.consumer import consume, has_caught_up
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore, Runner
from dimsehub.platform.jobs.control import Control
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import Check
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import Background, within
from dimsehub_console import tables
from dimsehub_console.audit.syslog import SYSLOG, ToSyslog
from dimsehub_console.audit.trail import Trail
from dimsehub_console.auth.sessions import Sessions
from dimsehub_console.auth.tokens import Tokens
from dimsehub_console.fan_out import Consultation
from dimsehub_console.pages.exam_search import find_exams
from dimsehub_console.pages.overview import Overseer
from dimsehub_console.pages.site import Pages
from dimsehub_console.pages.timeline import timeline
from dimsehub_console.peers.editor import Editor
from dimsehub_console.peers.history import History
from dimsehub_console.peers.scu import Caller
from dimsehub_console.webhooks.notifier import NOTIFY, WATCH, Notifier, Notify, Watch

NAME = "console"
MIGRATIONS = Path(__file__).with_name("migrations")

_GROUP = "console.audit"


class Console:
    def __init__(
        self,
        source: SettingsSource,
        ports: Ports,
        calls: Calls,
        here: Collection[str],
        flush: Callable[[], Awaitable[None]],
        token: str,
    ) -> None:
        """`calls` reaches all that this process answers, and `here` names its services. `flush`
        logs the audit entries that it still holds."""
        settings, self._source, self._flush = source.current, source, flush
        self._tables, self._log, blobs = ports.tables(NAME), ports.log(), ports.blobs()
        elsewhere = {name for name in SERVICES if getattr(settings.services, name)} - {*here}
        self._deployed = {"events", "audit", *here, *elsewhere}
        self._consult = partial(Consultation, calls, self._deployed)
        self._outbox = Outbox(tables.outbox, self._tables, self._log, blobs)
        jobs = JobStore(tables.jobs, self._tables)
        kinds = {
            SYSLOG: ToSyslog(settings, self._tables),
            WATCH: Watch(jobs, self._consult),
            NOTIFY: Notify(source),
        }
        self._runner = Runner(NAME, jobs, kinds, settings.jobs)
        self._notifier = Notifier(source, jobs, self._runner.wake)
        self._history = History(source, self._tables)
        storage = ports.calls("storage")
        self._trail = Trail(settings, self._runner, blobs, storage, self._history.keep)
        self._sessions = Sessions(self._tables, token)
        self._background = Background()
        self.site = Pages(self._sessions, token, calls)
        self.checks: dict[str, Check] = {"console tables": self._tables.check}
        relayed: Handlers = {
            call: partial(ports.calls(call.service).ask, call)
            for call in every_call()
            if call.service in elsewhere
        }
        self.handlers = (
            relayed
            | console.AUDIT.handled_by(partial(self._after_flushing, 10, self._trail.search))
            | peers.ASSOCIATIONS.handled_by(self._associations)
            | peers.EXPLAIN.handled_by(self._history.explain)
            | console.LINK.handled_by(self._sessions.link)
            | console.SESSION.handled_by(self._session)
            | exams.SEARCH.handled_by(self._search)
            | exams.TIMELINE.handled_by(self._timeline)
            | Overseer(source, self._tables, blobs, self._consult).handlers()
            | Editor(source, self._tables, blobs, self._outbox).handlers()
            | Caller(source).handlers()
            | Tokens(self._tables, self._outbox).handlers()
            | Control(self._runner).handlers(self._outbox)
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        await self._notifier.is_wanted()
        run, notifier = self._background.run, self._notifier
        run("audit trail", partial(consume, self._log, ActionsRecorded, _GROUP, self._trail.take))
        run("studies", partial(self._notify_of, InstanceIndexed, notifier.take_instances))
        run("steps", partial(self._notify_of, StepReported, notifier.take_steps))
        run("commitments", partial(self._notify_of, CommitmentFailed, notifier.take_failures))
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        run("pruning", self._prune)

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()

    async def _notify_of(self, kind: type[Event], take: Callable[[Any], Awaitable[None]]) -> None:
        while not await self._notifier.is_wanted():  # noqa: ASYNC110
            await asyncio.sleep(1)
        await consume(self._log, kind, f"console.{kind.topic}", take, lingering=True)

    async def _prune(self) -> None:
        while True:
            await self._tables.write(partial(self._trail.prune, self._outbox))
            await self._tables.write(self._history.prune)
            await asyncio.sleep(3600)

    async def _after_flushing(
        self, patience: float, handler: Callable[[Any], AsyncGenerator[Any]], question: object
    ) -> AsyncGenerator[Any]:
        with suppress(Unavailable, TimeoutError):
            await within(patience, asyncio.shield(self._flush()))
        await has_caught_up(self._log, ActionsRecorded, _GROUP, patience)
        async with aclosing(handler(question)) as found:
            async for each in found:
                yield each

    def _associations(self, wanted: peers.AssociationFilter) -> AsyncGenerator[Any]:
        """The overview asks for all every few seconds, and can do without the last second's."""
        if wanted.peer is None:
            return self._history.listed(wanted)
        return self._after_flushing(2, self._history.listed, wanted)

    async def _search(self, wanted: exams.ExamFilter) -> AsyncGenerator[exams.Exam]:
        for exam in await find_exams(services := self._consult(), wanted):
            yield exam
        if failures := services.failures:  # or what is not listed would pass for not there
            why = "; ".join(f"{name}: {reason}" for name, reason in failures.items())
            raise Unavailable(f"The list may lack exams. {why}")

    async def _timeline(self, wanted: OfStudy) -> AsyncGenerator[exams.Timeline]:
        yield await timeline(self._consult(), self._source.current, wanted)

    async def _session(self, _: Nothing) -> AsyncGenerator[console.Session]:
        settings, name = self._source.current, by.name if (by := acting.get()) else ""
        role = await self._sessions.role_of(name)
        usable = (call for call in every_call() if call.service in self._deployed)
        yield console.Session(
            name=name,
            role=role,
            routes=[call.route for call in usable if call.allows(role)],
            ae_title=settings.dicom.ae_title,
            version=__version__,
            printers=[*settings.printers],
            burners=[*settings.burners],
        )
