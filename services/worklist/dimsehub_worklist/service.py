"""Assemble the worklist service from its parts, and start and stop them."""

import socket
from collections.abc import AsyncGenerator
from functools import partial
from pathlib import Path

from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls import worklist as calls
from dimsehub.contracts.calls.exams import WORKLIST_EXAMS
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.overview import WORKLIST_ATTENTION, AttentionItem
from dimsehub.contracts.calls.priors import ORDERS_BY_ID
from dimsehub.dicom.attributes import Attributes, items, text
from dimsehub.dicom.mpps import study_uid_of
from dimsehub.errors import Unavailable
from dimsehub.events import StepReported
from dimsehub.platform.event_log.consumer import after_catching_up, consume, has_caught_up
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.hooks.runner import HookRunner
from dimsehub.platform.jobs import JobRunner, JobStore
from dimsehub.platform.jobs.api import JobApi
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import BackgroundTasks
from dimsehub_worklist import tables
from dimsehub_worklist.cleanup import prune
from dimsehub_worklist.exams import search_exams
from dimsehub_worklist.hl7v2.hl7_hooks import Hl7Hooks
from dimsehub_worklist.hl7v2.listener import Hl7Listener
from dimsehub_worklist.hl7v2.log_api import Hl7LogApi
from dimsehub_worklist.hl7v2.message_log import prune_log
from dimsehub_worklist.hl7v2.processor import Hl7Processor
from dimsehub_worklist.hl7v2.report_filer import ReportFiler
from dimsehub_worklist.hl7v2.status_updates import StatusUpdateJob
from dimsehub_worklist.mpps.forward_job import FORWARD_MPPS_JOB, ForwardMppsJob
from dimsehub_worklist.mpps.reconciliation import MppsReconciler
from dimsehub_worklist.mpps.recorder import MppsRecorder
from dimsehub_worklist.mpps.rows import MppsRow, load_mpps
from dimsehub_worklist.orders import search
from dimsehub_worklist.orders.api import OrderApi
from dimsehub_worklist.orders.by_id import orders_by_id
from dimsehub_worklist.orders.repository import STATUS_UPDATE_JOB, OrderRepository
from dimsehub_worklist.orders.upstream import UpstreamPoller
from dimsehub_worklist.orders.worklist_hooks import WorklistHooks
from dimsehub_worklist.patients.reviews import ReviewService

NAME = "worklist"
MIGRATIONS = Path(__file__).with_name("migrations")

_MPPS_CONSUMER_GROUP = "worklist.steps"


class Worklist:
    """The worklist service: its call handlers, health checks and background tasks."""

    def __init__(self, source: SettingsSource, ports: Ports, hl7: socket.socket | None) -> None:
        self._source = source
        self._hl7_socket = hl7
        self._tables = ports.tables(NAME)
        self._event_log = ports.log()
        jobs = JobStore(tables.jobs, self._tables)
        self._outbox = Outbox(tables.outbox, self._tables, self._event_log, ports.blobs())
        self._forward_mpps = ForwardMppsJob(source, jobs)
        job_handlers = {
            FORWARD_MPPS_JOB: self._forward_mpps,
            STATUS_UPDATE_JOB: StatusUpdateJob(source, jobs),
        }
        self._runner = JobRunner(NAME, jobs, job_handlers, source.current.jobs)
        self._repository = OrderRepository(source, jobs, self._outbox, self._runner.wake)
        self._recorder = MppsRecorder(
            self._repository, ports.blobs(), source.current.limits.for_services()
        )
        self._reconciler = MppsReconciler(self._tables, ports.calls("storage"))
        self._hook_runner = HookRunner()
        self._hooks = WorklistHooks(source, self._tables, self._hook_runner)
        self._reviews = ReviewService(self._repository, ports.blobs(), self._outbox)
        processor = Hl7Processor(
            self._repository,
            ports.blobs(),
            ReportFiler(source, ports, self._tables),
            Hl7Hooks(source, self._hook_runner),
        )
        self._poller = UpstreamPoller(self._repository)
        self._listener = Hl7Listener(source, processor)
        self._background = BackgroundTasks()
        self.checks: dict[str, ReadinessCheck] = {"worklist tables": self._tables.check}
        readers = (
            calls.FIND.handled_by(partial(search.find, self._tables, self._hooks))
            | calls.ORDERS.handled_by(partial(search.list_orders, self._tables))
            | calls.STEPS.handled_by(self._reconciler.list_mpps)
            | calls.EXPLAIN_STEP.handled_by(self._reconciler.explain)
            | WORKLIST_EXAMS.handled_by(partial(search_exams, self._tables))
        )
        self.handlers = (
            after_catching_up(self._event_log, StepReported, _MPPS_CONSUMER_GROUP, readers)
            | ORDERS_BY_ID.handled_by(partial(orders_by_id, self._tables))
            | calls.STEP_STATE.handled_by(self._mpps_state)
            | calls.STEP_CONTENT.handled_by(self._mpps_content)
            | Hl7LogApi(self._tables, processor).handlers()
            | calls.UPSTREAM.handled_by(self._poller.views)
            | OrderApi(self._repository).handlers()
            | self._reviews.handlers()
            | WORKLIST_ATTENTION.handled_by(self._attention)
            | JobApi(self._runner).handlers(self._outbox)
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        run = self._background.run
        run(
            "steps",
            partial(
                consume,
                self._event_log,
                StepReported,
                _MPPS_CONSUMER_GROUP,
                self._recorder.record_events,
            ),
        )
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        run("polling", self._poller.run)
        run("reconciling", self._reconciler.watch)
        self._background.repeat("pruning", self._prune, 3600)
        if self._hl7_socket:
            await self._listener.start(self._hl7_socket)

    async def stop(self) -> None:
        await self._listener.stop()
        await self._background.stop()
        await self._runner.stop()
        await self._hook_runner.stop()
        await self._forward_mpps.associations.close()

    async def _attention(self, _: Empty) -> AsyncGenerator[AttentionItem]:
        async for item in self._reviews.attention_items():
            yield item
        for item in await self._hooks.attention_items():
            yield item

    async def _mpps_state(self, request: IdRequest) -> AsyncGenerator[calls.MppsState]:
        if mpps := await self._find_mpps(request.id):
            yield calls.MppsState(status=mpps.status, study=study_uid_of(mpps.attributes))

    async def _mpps_content(self, request: IdRequest) -> AsyncGenerator[calls.MppsContent]:
        if mpps := await self._find_mpps(request.id):
            series: list[Attributes] = [
                {"ProtocolName": text(each, "ProtocolName")}
                for each in items(mpps.attributes, "PerformedSeriesSequence")
            ]
            attributes = mpps.attributes | {"PerformedSeriesSequence": series}
            yield calls.MppsContent(calling_ae=mpps.calling_ae, attributes=attributes)

    async def _find_mpps(self, uid: str) -> MppsRow | None:
        # Otherwise an MPPS that is still in the event log would be reported as unknown.
        if not await has_caught_up(self._event_log, StepReported, _MPPS_CONSUMER_GROUP):
            raise Unavailable("The worklist service is still processing earlier MPPS messages")
        return await self._tables.read(partial(load_mpps, uid))

    async def _prune(self) -> None:
        days = self._source.current.hl7.log_keep_days
        await self._tables.write(partial(prune_log, self._outbox, days))
        await self._repository.write(
            partial(prune, self._outbox, self._source.current.worklist.keep_days)
        )
