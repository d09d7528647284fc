"""Assemble the storage service from its parts, and start and stop them."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from functools import partial
from pathlib import Path

import structlog

from dimsehub.archive.part_receiver import PartReceiver
from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls import forwarding
from dimsehub.contracts.calls import storage as calls
from dimsehub.contracts.calls.overview import STORAGE_ATTENTION, THROUGHPUT
from dimsehub.contracts.calls.tags import TAGS
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import (
    CommitmentSettled,
    InstanceIndexed,
    InstanceReceived,
    PatientChanged,
    StepReported,
)
from dimsehub.platform.event_log.consumer import after_waiting_for, consume, has_caught_up
from dimsehub.platform.event_log.dead_letters import DeadLetterGauge
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobHandler, JobRunner, JobStore
from dimsehub.platform.jobs.api import JobApi
from dimsehub.platform.peers.metrics import for_each_peer
from dimsehub.platform.polled_gauges import poll_forever
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import BackgroundTasks, with_timeout
from dimsehub_storage import tables
from dimsehub_storage.corrections.adt_handler import AdtHandler
from dimsehub_storage.corrections.apply_job import ApplyCorrectionJob
from dimsehub_storage.corrections.correction_service import CorrectionService
from dimsehub_storage.corrections.received_notes import RejectionNoteHandler
from dimsehub_storage.corrections.repository import CORRECT_JOB, CorrectionRepository
from dimsehub_storage.custody import metrics
from dimsehub_storage.custody.attention import StorageAttention
from dimsehub_storage.custody.commitment_check import CommitmentCheck
from dimsehub_storage.custody.commitment_requests import CommitmentRequests
from dimsehub_storage.custody.commitment_results import CommitmentResults
from dimsehub_storage.custody.conflicts import ConflictService
from dimsehub_storage.custody.deletion import StudyDeleter
from dimsehub_storage.custody.fallback import FallbackSender
from dimsehub_storage.custody.outdated import OutdatedPeerApi
from dimsehub_storage.custody.peer_monitor import PeerMonitor
from dimsehub_storage.custody.records import SEND_JOB
from dimsehub_storage.custody.retention import Retention
from dimsehub_storage.custody.retrieve_job import RETRIEVE, RetrieveJob
from dimsehub_storage.custody.route_api import RouteApi
from dimsehub_storage.custody.routing import Router
from dimsehub_storage.custody.send_job import SendJob
from dimsehub_storage.custody.sending_hours import DeferredJobs
from dimsehub_storage.custody.transfers import TransferApi
from dimsehub_storage.dose.register import DoseRegister
from dimsehub_storage.dose.summaries import DoseApi
from dimsehub_storage.event_log_risks import CHECK_INTERVAL, EventLogRisks
from dimsehub_storage.incoming.api import HoldApi
from dimsehub_storage.incoming.gate import IncomingGate
from dimsehub_storage.incoming.job import PrepareJob
from dimsehub_storage.incoming.pending_copies import PREPARE_JOB
from dimsehub_storage.incoming.preparer import Preparer
from dimsehub_storage.incoming.tags import tagged_studies
from dimsehub_storage.index import throughput
from dimsehub_storage.index.arrivals import ArrivalIndexer
from dimsehub_storage.index.damage_report import DamageReport
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.index.maintenance import IndexMaintenance
from dimsehub_storage.index.query_keys import keys_matching_when_empty
from dimsehub_storage.index.readiness import INDEX_GROUP, IndexReadiness
from dimsehub_storage.index.sweep_turns import SweepTurns
from dimsehub_storage.priors.api import attention_items as prior_items
from dimsehub_storage.priors.expiry import PriorExpiry
from dimsehub_storage.pulls_and_priors import PullsAndPriors
from dimsehub_storage.query import exams
from dimsehub_storage.query.api import QueryApi
from dimsehub_storage.rendering.api import RenderingApi
from dimsehub_storage.round_trips.api import RoundTripApi
from dimsehub_storage.round_trips.records import prune_trips
from dimsehub_storage.round_trips.reidentification import Reidentifier

log = structlog.get_logger()

NAME = "storage"
MIGRATIONS = Path(__file__).with_name("migrations")

# Consumer groups of the event log.
_MPPS_DOSE_GROUP = "storage.dose"
_REPORT_DOSE_GROUP = "storage.dose-reports"


class Storage:
    """The storage service: its call handlers, health checks and background tasks."""

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source = source
        self._settings = source.current.storage
        self._tables = db = ports.tables(NAME)
        self._event_log = ports.log()
        self._blobs = blobs = ports.blobs()
        worklist = ports.calls("worklist")
        self._outbox = outbox = Outbox(tables.outbox, db, self._event_log, blobs)
        limits = source.current.limits.for_services()
        self._doses = doses = DoseRegister(db, blobs, worklist, limits=limits)

        jobs = JobStore(tables.jobs, db)
        job_handlers: dict[
            str, JobHandler
        ] = {}  # filled below, because the handlers need the runner
        self._runner = runner = JobRunner(NAME, jobs, job_handlers, source.current.jobs)
        gate = IncomingGate(source, runner)
        index = IndexReadiness(self._event_log, self._settings.index_wait, gate.has_caught_up)
        self._readiness = index
        self._indexer = indexer = Indexer(source, db, blobs, outbox, Router(source, blobs, runner))
        self._arrivals = arrivals = ArrivalIndexer(source, db, blobs, indexer, gate)
        self._maintenance = IndexMaintenance(db, blobs, indexer, arrivals, doses.read_again)
        self._sweep_turns = SweepTurns(db)
        damage = DamageReport(db, blobs, indexer, arrivals)
        self._send_job = SendJob(source, blobs, jobs, outbox, damage.check_suspects)
        job_handlers[SEND_JOB] = self._send_job
        self._deferred_jobs = DeferredJobs(source, runner)
        self.fallback = FallbackSender(source, runner, outbox)
        self._monitor = PeerMonitor(source, jobs)
        peer_items = self._monitor.attention_items, self.fallback.attention_items
        receiver = PartReceiver(source.current, blobs, self._event_log)
        job_handlers[RETRIEVE] = RetrieveJob(source, receiver)
        job_handlers[CORRECT_JOB] = ApplyCorrectionJob(source, jobs, indexer, doses)

        self._correction_repository = CorrectionRepository(jobs, blobs, outbox)
        corrections = CorrectionService(
            source, self._correction_repository, runner, worklist, index.require_complete
        )
        self._adt = AdtHandler(source, db, blobs, corrections, worklist)
        self._rejection_notes = RejectionNoteHandler(source, db, blobs, corrections)

        reidentifier = Reidentifier(source, db, blobs, self._correction_repository)
        self._preparer = preparer = Preparer(source, db, blobs, reidentifier)
        job_handlers[PREPARE_JOB] = PrepareJob(jobs, outbox, preparer, arrivals)

        self._commitment_results = CommitmentResults(source, runner)
        self._commitment_check = CommitmentCheck(source, jobs, blobs)
        deleter = StudyDeleter(
            source, jobs, blobs, outbox, self._correction_repository, self._is_ready_to_delete
        )
        requests = CommitmentRequests(source, jobs, outbox)
        self.retention = Retention(
            source, db, blobs, deleter, requests, doses, self._is_ready_to_delete
        )
        expiry = PriorExpiry(source, db, deleter, requests, doses, self._is_ready_to_delete)
        self.fetching = PullsAndPriors(source, ports, runner, outbox, index, receiver, expiry)
        job_handlers |= self.fetching.job_handlers

        self._risks = risks = EventLogRisks(self._event_log)
        self._background = BackgroundTasks()
        self._is_running = False
        self.checks: dict[str, ReadinessCheck] = {
            "tables": db.check,
            "blobs": partial(asyncio.to_thread, blobs.check),
        }
        self.handlers = (
            QueryApi(
                db, index, keys_matching_when_empty(self._settings), limits.query_results
            ).handlers()
            | after_waiting_for(index.is_complete, exams.handlers(db))
            | after_waiting_for(self._wait_for_doses, DoseApi(source, db).handlers())
            | RenderingApi(db, blobs, index.is_complete, damage.check_suspects, limits).handlers()
            | calls.VERIFY.handled_by(self._maintenance.verify)
            | calls.REINDEX.handled_by(self._reindex)
            | calls.CHECK_FILES.handled_by(damage.check)
            | forwarding.CHECK.handled_by(self._check_instances)
            | forwarding.SENT.handled_by(self._commitment_results.batch)
            | forwarding.DELETE.handled_by(deleter.delete_by_hand)
            | forwarding.DELETIONS.handled_by(deleter.list_deletions)
            | forwarding.KEPT_STUDIES.handled_by(self.retention.kept_studies)
            | RouteApi(source, db, blobs, index).handlers()
            | self._monitor.handlers()
            | TransferApi(source, runner, index).handlers()
            | ConflictService(
                db, blobs, outbox, indexer, self._is_ready_to_delete, limits
            ).handlers()
            | STORAGE_ATTENTION.handled_by(
                StorageAttention(source, db, damage, index, risks, prior_items, *peer_items).items
            )
            | THROUGHPUT.handled_by(partial(throughput.last_hour, db))
            | corrections.handlers()
            | HoldApi(runner, blobs, outbox, reidentifier, index.is_complete).handlers()
            | after_waiting_for(index.is_complete, TAGS.handled_by(partial(tagged_studies, db)))
            | RoundTripApi(source, db, outbox, index.is_complete).handlers()
            | OutdatedPeerApi(source, runner, outbox).handlers()
            | self.fetching.handlers
            | JobApi(runner).handlers(outbox)
        )

    async def open(self) -> None:
        """Prepare the tables. That is enough for `verify` and `reindex` on a stopped hub."""
        await self._tables.migrate(NAME, MIGRATIONS)
        await self._correction_repository.restore()

    async def start(self) -> None:
        await self.open()
        self._is_running = True
        self._indexer.applies_routes = True
        run = self._background.run
        events = partial(consume, self._event_log)
        run(
            "index",
            partial(events, InstanceReceived, INDEX_GROUP, self._index_received, lingering=True),
        )
        run(
            "route",
            partial(events, InstanceIndexed, "storage.route", self._after_indexing, lingering=True),
        )
        run(
            "settle",
            partial(events, CommitmentSettled, "storage.settle", self._commitment_results.record),
        )
        run("patients", partial(events, PatientChanged, "storage.correct", self._adt.handle_events))
        run("step doses", partial(events, StepReported, _MPPS_DOSE_GROUP, self._doses.record_mpps))
        reports = self._doses.record_instances
        run(
            "report doses",
            partial(events, InstanceIndexed, _REPORT_DOSE_GROUP, reports, lingering=True),
        )
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        self._background.repeat("sending hours", self._deferred_jobs.release, 1)
        run("fallback", self.fallback.run)
        run("echo", self._monitor.run)
        run("peer metrics", partial(poll_forever, self._monitor.update_metrics))
        run("sweep", self._sweep_forever)
        run("retention", self.retention.run)
        self.fetching.start(self._background)
        run("metrics", partial(for_each_peer, self._source, metrics.prepare_peer_metrics))
        run("disk", partial(poll_forever, partial(metrics.read_disk, self._blobs)))
        run("dead letters", partial(poll_forever, DeadLetterGauge(self._event_log).take))
        self._background.repeat("topic settings", self._risks.check, CHECK_INTERVAL)

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()
        await self._preparer.hooks.stop()
        await self._send_job.transport.close()

    async def _index_received(self, events: list[InstanceReceived]) -> None:
        if problems := await self._arrivals.add_announced(
            [event.instance.blob_key for event in events]
        ):
            raise DimsehubError(problems[0].reason)
        for correlation_id in {event.correlation_id for event in events}:
            log.debug("instances indexed", correlation_id=correlation_id)

    async def _after_indexing(self, events: list[InstanceIndexed]) -> None:
        """Apply received rejection notes, and route the instances that the indexer did not."""
        await self._rejection_notes.handle_events(events)
        # An instance is unrouted if an earlier release indexed it, or `reindex` on a stopped hub.
        unrouted = (
            event
            for event in events
            if not (event.is_routed or event.is_rebuilt or event.is_corrected)
        )
        uids = {event.instance.sop_instance_uid for event in unrouted}
        await self._indexer.apply(InstanceChange(uid, needs_routing=True) for uid in sorted(uids))

    async def _sweep_forever(self) -> None:
        interval = self._settings.sweep_interval
        while True:
            # A replica cannot skip its first sweep: the tables may have been restored meanwhile.
            if await self._sweep_turns.claim(always=not self._readiness.swept.is_set()):
                await self._maintenance.sweep(interval, self._readiness.has_handled_events)
            self._readiness.swept.set()
            await self._correction_repository.save_changes()
            await self._maintenance.review_migrated_instances()
            await self._doses.read_earlier_reports()
            await self._tables.write(throughput.prune)
            await self._tables.write(partial(prune_trips, self._source.current))
            await asyncio.sleep(interval)

    async def _is_ready_to_delete(self) -> bool:
        """Wait until every instance and conflict is indexed. Return False after a timeout."""
        is_complete = await self._readiness.is_complete()
        await self._maintenance.review_migrated_instances()
        return is_complete

    async def _wait_for_doses(self) -> None:
        """Wait a limited time until the dose records include the latest reports and MPPS."""

        async def for_reports() -> None:
            await self._readiness.is_complete()
            with suppress(Unavailable, TimeoutError):
                await with_timeout(self._settings.index_wait, self._outbox.flush_events())
                await has_caught_up(self._event_log, InstanceIndexed, _REPORT_DOSE_GROUP)

        await asyncio.gather(
            for_reports(), has_caught_up(self._event_log, StepReported, _MPPS_DOSE_GROUP)
        )

    async def _reindex(self, request: Empty) -> AsyncGenerator[calls.ScanProgress]:
        if self._is_running:
            # Let the backlog be indexed normally first, because a rebuild applies no routes.
            await self._readiness.has_handled_events()
        async with aclosing(self._maintenance.reindex(request)) as progress:
            async for update in progress:
                yield update

    async def _check_instances(
        self, request: forwarding.CheckInstancesRequest
    ) -> AsyncGenerator[forwarding.InstanceCheckPage]:
        await self._readiness.require_complete()
        async with aclosing(self._commitment_check.check(request)) as pages:
            async for page in pages:
                yield page
