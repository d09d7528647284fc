"""The console service, which connects the parts of this package and runs their background tasks."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from dimsehub.contracts.call import Calls, Handlers
from dimsehub.contracts.calls import console, peers
from dimsehub.contracts.calls.catalogue import SERVICES, all_calls
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.errors import Unavailable
from dimsehub.events import CommitmentFailed, Event, InstanceIndexed, StepReported
from dimsehub.platform.event_log.consumer import consume, has_caught_up
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.event_log.replays import replayable_since
from dimsehub.platform.jobs import JobRunner, JobStore
from dimsehub.platform.jobs.api import JobApi
from dimsehub.platform.oidc.provider import IdentityProvider
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import BackgroundTasks, with_timeout
from dimsehub_console import tables
from dimsehub_console.audit.syslog import SYSLOG_JOB, SyslogSender
from dimsehub_console.audit.trail import AuditTrail
from dimsehub_console.auth.api import SessionApi
from dimsehub_console.auth.oidc_sign_in import OidcSignIn
from dimsehub_console.auth.sessions import SessionStore
from dimsehub_console.auth.tokens import TokenApi
from dimsehub_console.fan_out import FanOut
from dimsehub_console.ohif.site import OhifSite
from dimsehub_console.pages.exams import ExamApi
from dimsehub_console.pages.overview import OverviewApi
from dimsehub_console.pages.site import ConsoleSite
from dimsehub_console.peers.editor import PeerEditor
from dimsehub_console.peers.history import AssociationHistory
from dimsehub_console.peers.scu import PeerScu
from dimsehub_console.webhooks.delivery import NOTIFY_JOB, WebhookSender
from dimsehub_console.webhooks.notifier import Notifier
from dimsehub_console.webhooks.study_watch import WATCH_JOB, StudyWatch

NAME = "console"
MIGRATIONS = Path(__file__).with_name("migrations")

_AUDIT_GROUP = "console.audit"
_IN_EVERY_PROCESS = ("events", "audit")
_PRUNE_INTERVAL = 3600
# The seconds for which a search waits for audit entries that are not yet in the tables.
_AUDIT_TIMEOUT = 10
_HISTORY_TIMEOUT = 2


class Console:
    """The console service. It also relays calls to services that run in other processes."""

    def __init__(
        self,
        source: SettingsSource,
        ports: Ports,
        calls: Calls,
        local_services: Collection[str],
        flush_audit: Callable[[], Awaitable[None]],
        hub_token: str,
        provider: IdentityProvider | None,
        ohif_folder: Path | None,
    ) -> None:
        """Build the service.

        `calls` reaches every call that this process handles or relays. `local_services` names the
        services of this process. `flush_audit` publishes the audit entries that this process
        still holds in memory.
        """
        settings = source.current
        blobs = ports.blobs()
        self._flush_audit = flush_audit
        self._tables = ports.tables(NAME)
        self._event_log = ports.log()
        self._outbox = Outbox(tables.outbox, self._tables, self._event_log, blobs)
        self._background = BackgroundTasks()

        with_url = {name for name in SERVICES if getattr(settings.services, name)}
        remote_services = with_url - set(local_services)
        deployed = {*_IN_EVERY_PROCESS, *local_services, *remote_services}
        new_fan_out = partial(FanOut, calls, deployed)

        jobs = JobStore(tables.jobs, self._tables)
        job_handlers = {
            SYSLOG_JOB: SyslogSender(settings, self._tables),
            WATCH_JOB: StudyWatch(jobs, new_fan_out),
            NOTIFY_JOB: WebhookSender(source),
        }
        self._runner = JobRunner(NAME, jobs, job_handlers, settings.jobs)
        self._runner.keep_since = 0  # until the event log has said what it can still deliver
        self._notifier = Notifier(source, jobs, self._runner.wake)
        self._history = AssociationHistory(source, self._tables)
        storage = ports.calls("storage")
        self._trail = AuditTrail(settings, self._runner, blobs, storage, self._history.add)
        sessions = SessionStore(self._tables, hub_token)
        oidc = None
        if provider and settings.oidc.client_id:
            oidc = OidcSignIn(provider, self._tables, hub_token)
        ohif = OhifSite(ohif_folder, storage)

        self.site = ConsoleSite(sessions, hub_token, calls, oidc, ohif)
        self.checks: dict[str, ReadinessCheck] = {"console tables": self._tables.check}
        relayed: Handlers = {
            call: partial(ports.calls(call.service).request, call)
            for call in all_calls()
            if call.service in remote_services
        }
        self.handlers = (
            relayed
            | console.AUDIT.handled_by(self._search_audit_trail)
            | peers.ASSOCIATIONS.handled_by(self._list_associations)
            | peers.EXPLAIN.handled_by(self._history.details)
            | SessionApi(
                source, sessions, oidc.sessions if oidc else None, deployed, ohif
            ).handlers()
            | TokenApi(self._tables, self._outbox).handlers()
            | ExamApi(source, new_fan_out).handlers()
            | OverviewApi(source, self._tables, blobs, new_fan_out).handlers()
            | PeerEditor(source, self._tables, blobs, self._outbox).handlers()
            | PeerScu(source).handlers()
            | JobApi(self._runner).handlers(self._outbox)
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        await self._notifier.refresh_start_times()
        run = self._background.run
        notifier = self._notifier
        for_webhooks = self._consume_for_webhooks
        run("audit trail", self._consume_audit_events)
        run("studies", partial(for_webhooks, InstanceIndexed, notifier.on_instances_indexed))
        run("steps", partial(for_webhooks, StepReported, notifier.on_mpps_reported))
        run("commitments", partial(for_webhooks, CommitmentFailed, notifier.on_commitments_failed))
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        run("pruning", self._prune_periodically)

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()

    async def _consume_audit_events(self) -> None:
        await consume(self._event_log, ActionsRecorded, _AUDIT_GROUP, self._trail.handle_events)

    async def _consume_for_webhooks(
        self, event_type: type[Event], handle: Callable[[Any], Awaitable[None]]
    ) -> None:
        """Wait until a webhook has been configured, and then consume events of this type."""
        while not await self._notifier.has_ever_had_webhooks():  # noqa: ASYNC110
            await asyncio.sleep(1)
        group = f"console.{event_type.topic}"
        await consume(self._event_log, event_type, group, handle, lingering=True)

    async def _prune_periodically(self) -> None:
        while True:
            await self._tables.write(partial(self._trail.prune, self._outbox))
            await self._tables.write(self._history.prune)
            self._runner.keep_since = await replayable_since(
                self._event_log, InstanceIndexed, StepReported, CommitmentFailed
            )
            await asyncio.sleep(_PRUNE_INTERVAL)

    async def _wait_for_audit_entries(self, timeout: float) -> None:
        """Wait until recent audit entries are in the tables. A timeout is not an error."""
        with suppress(Unavailable, TimeoutError):
            await with_timeout(timeout, asyncio.shield(self._flush_audit()))
        await has_caught_up(self._event_log, ActionsRecorded, _AUDIT_GROUP, timeout)

    async def _search_audit_trail(
        self, request: console.AuditFilter
    ) -> AsyncGenerator[console.AuditRecord]:
        await self._wait_for_audit_entries(_AUDIT_TIMEOUT)
        async with aclosing(self._trail.search(request)) as records:
            async for record in records:
                yield record

    async def _list_associations(
        self, request: peers.AssociationFilter
    ) -> AsyncGenerator[peers.AssociationView]:
        # Associations arrive with the audit entries. The overview requests those of all peers
        # every few seconds and does not need the very latest, so that request does not wait.
        if request.peer is not None:
            await self._wait_for_audit_entries(_HISTORY_TIMEOUT)
        for association in request.page_of(await self._history.latest(request.peer)):
            yield association
