"""The commitment service, which connects its event handlers, jobs and calls."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from dimsehub.contracts.calls.commitment import DECISION
from dimsehub.events import CommitmentReported, CommitmentRequested, InstancesSent
from dimsehub.platform.event_log.attachments import (
    old_attachments,
    referenced_attachments,
    sweep_attachments,
)
from dimsehub.platform.event_log.consumer import E, consume
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner, JobStore
from dimsehub.platform.jobs.api import JobApi
from dimsehub.platform.peers.metrics import for_each_peer
from dimsehub.platform.polled_gauges import poll_forever
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import BackgroundTasks
from dimsehub_commitment import expiry, metrics, tables
from dimsehub_commitment.api import CommitmentApi
from dimsehub_commitment.repository import TransactionRepository
from dimsehub_commitment.scp import CheckJob, ReportJob, RequestHandler
from dimsehub_commitment.scu import ReportHandler, RequestJob, SentInstancesHandler
from dimsehub_commitment.uid_registry import TransactionUidRegistry

NAME = "commitment"
MIGRATIONS = Path(__file__).with_name("migrations")


class Commitment:
    """The service that provides storage commitment, both as SCP and as SCU."""

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source = source
        self._tables = ports.tables(NAME)
        self._event_log = ports.log()
        self._blobs = ports.blobs()
        storage = ports.calls("storage")
        shared_state = ports.state()

        jobs = JobStore(tables.jobs, self._tables)
        self._outbox = Outbox(tables.outbox, self._tables, self._event_log, self._blobs)
        self._repository = repository = TransactionRepository(source, jobs, self._outbox)
        self._uid_registry = TransactionUidRegistry(shared_state, jobs)
        self._reports = ReportHandler(repository, self._blobs)

        self._report_job = ReportJob(source, repository, shared_state)
        self._request_job = RequestJob(source, repository, self._reports)
        job_handlers = {
            "check": CheckJob(source, repository, storage),
            "report": self._report_job,
            "ask": self._request_job,
        }
        queue_label = partial(metrics.queue_label, source)
        self._runner = JobRunner(NAME, jobs, job_handlers, source.current.jobs, queue_label)

        wake = self._runner.wake
        self._requests = RequestHandler(source, repository, self._uid_registry, self._blobs, wake)
        self._sent = SentInstancesHandler(source, repository, self._uid_registry, storage, wake)
        self._background = BackgroundTasks()
        self.checks: dict[str, ReadinessCheck] = {"commitment tables": self._tables.check}
        self.handlers = (
            DECISION.handled_by(self._requests.wait_for_report)
            | CommitmentApi(source, repository, self._sent, wake).handlers()
            | JobApi(self._runner).handlers(self._outbox)
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        self._start_consumers()
        background = self._background
        background.run("outbox", self._outbox.relay)
        background.run("jobs", self._runner.run)
        background.repeat(
            "expiry", partial(expiry.expire_overdue, self._repository, self._reports), 1
        )
        background.repeat("transaction UIDs", self._uid_registry.restore, 5)
        background.repeat("pruning", self._prune, 3600)
        background.run("metrics", partial(for_each_peer, self._source, metrics.prepare))
        background.run(
            "open transactions", partial(poll_forever, self._repository.update_open_metric)
        )

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()
        await asyncio.gather(
            self._report_job.associations.close(), self._request_job.associations.close()
        )

    def _start_consumers(self) -> None:
        def start(
            name: str, event_type: type[E], handle: Callable[[list[E]], Awaitable[None]]
        ) -> None:
            group = f"commitment.{name}"  # the event log stores the group's position by this name
            self._background.run(name, partial(consume, self._event_log, event_type, group, handle))

        start("requests", CommitmentRequested, self._requests.handle_events)
        start("reports", CommitmentReported, self._reports.handle_events)
        start("batches", InstancesSent, self._sent.handle_events)

    async def _prune(self) -> None:
        """Delete old transactions, and the orphaned attachments of all services."""
        await expiry.delete_old(self._repository, self._event_log)
        if await asyncio.to_thread(old_attachments, self._blobs):
            referenced = await referenced_attachments(self._event_log)
            await asyncio.to_thread(sweep_attachments, self._blobs, referenced)
