"""The calls behind the Overview page. Their responses contain no patient data."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain
from typing import get_args

import sqlalchemy as sa

from dimsehub.contracts.call import Empty, Handlers
from dimsehub.contracts.calls import commitment, dose, events, gateway, hl7, peers, worklist
from dimsehub.contracts.calls import overview as calls
from dimsehub.contracts.calls.catalogue import SERVICES, SERVICES_WITH_JOBS
from dimsehub.contracts.calls.jobs import JobCalls, JobFilter
from dimsehub.contracts.calls.overview import (
    AttentionItem,
    AttentionKind,
    DiskUsage,
    Overview,
    ServiceHealth,
)
from dimsehub.contracts.paging import ListRequest
from dimsehub.errors import DamagedTables, Unavailable
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import with_timeout
from dimsehub_console.fan_out import FanOut
from dimsehub_console.pages import attention
from dimsehub_console.pages.health import health_items
from dimsehub_console.tables import dismissals

_TIMEOUT = 5.0
_MAX_ITEMS_PER_KIND = 50
_DISMISSIBLE_LIFETIME = 7 * 86400  # the seconds after which a dismissible item disappears anyway


class OverviewApi:
    """Reports the state of the whole hub, with the list Needs attention."""

    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        new_fan_out: Callable[[float], FanOut],
    ) -> None:
        self._source = source
        self._tables = tables
        self._blobs = blobs
        self._new_fan_out = new_fan_out

    def handlers(self) -> Handlers:
        return calls.OVERVIEW.handled_by(self._overview) | calls.DISMISS.handled_by(self._dismiss)

    async def _overview(self, _: Empty) -> AsyncGenerator[Overview]:
        services = self._new_fan_out(_TIMEOUT)
        health, associations, throughput, disk, items = await asyncio.gather(
            _collect_health(services),
            services.collect(gateway.ASSOCIATIONS, ListRequest()),
            services.collect(calls.THROUGHPUT, Empty()),
            self._measure_disk(services),
            self._collect_items(services),
        )
        for name, reason in services.failures.items():
            service = health.setdefault(name, ServiceHealth(service=name, checks={}))
            service.checks["answering"] = reason

        items = [*health_items(list(health.values()), disk), *items]
        items.sort(key=lambda item: item.time or datetime.now(UTC), reverse=True)
        groups = [[item for item in items if item.kind == kind] for kind in get_args(AttentionKind)]
        yield Overview(
            services=[health[name] for name in sorted(health)],
            associations=associations,
            throughput=throughput,
            disk=disk,
            attention=[item for group in groups for item in group[:_MAX_ITEMS_PER_KIND]],
            is_cut_short=any(len(group) > _MAX_ITEMS_PER_KIND for group in groups),
        )

    async def _measure_disk(self, services: FanOut) -> DiskUsage | None:
        """Return the disk usage of the blob store, or None if it is on S3 or is unavailable."""

        def measure() -> DiskUsage | None:
            free = self._blobs.free_bytes()
            if free is None:
                return None
            return DiskUsage(percent_full=self._blobs.percent_full(), free=free)

        try:
            return await with_timeout(_TIMEOUT, asyncio.to_thread(measure))
        except (Unavailable, TimeoutError) as error:
            services.failures["blobs"] = str(error) or "The blob store did not respond in time."
            return None

    async def _collect_items(self, services: FanOut) -> list[AttentionItem]:
        """Return all items of Needs attention, except those about the health of services."""
        settings = self._source.current
        collect = services.collect
        dose_filter = dose.DoseRecordFilter(only_not_understood=True, limit=_MAX_ITEMS_PER_KIND + 1)
        storage_items, worklist_items, dose_reports, hl7_refusals = await asyncio.gather(
            collect(calls.STORAGE_ATTENTION, Empty()),
            collect(calls.WORKLIST_ATTENTION, Empty()),
            collect(dose.DOSES, dose_filter),
            collect(hl7.REFUSALS, Empty()),
        )
        transaction_filter = commitment.TransactionFilter(states=["expired", "refused"])
        job_items, transactions, mpps_list, associations, dead_letters = await asyncio.gather(
            asyncio.gather(*(_collect_job_items(services, name) for name in SERVICES_WITH_JOBS)),
            collect(commitment.TRANSACTIONS, transaction_filter),
            collect(worklist.STEPS, worklist.MppsFilter(only_lacking=True)),
            collect(peers.ASSOCIATIONS, peers.AssociationFilter()),
            collect(events.DEAD_LETTERS, ListRequest()),
        )
        dismissible = [
            *map(attention.refused_hl7_item, hl7_refusals),
            *attention.undelivered_report_items(transactions),
            *attention.incomplete_exam_items(mpps_list, settings),
            *attention.refused_caller_items(associations, settings),
            *map(attention.unreadable_dose_item, dose_reports),
        ]
        return [
            *chain.from_iterable(job_items),
            *map(attention.dead_letter_item, dead_letters),
            *storage_items,
            *worklist_items,
            *await self._drop_old_and_dismissed(dismissible),
        ]

    async def _drop_old_and_dismissed(self, items: list[AttentionItem]) -> list[AttentionItem]:
        cutoff = time.time() - _DISMISSIBLE_LIFETIME
        recent = [item for item in items if item.time and item.time.timestamp() > cutoff]
        if not recent:
            return []
        query = sa.select(dismissals.c.key).where(dismissals.c.time > cutoff)
        dismissed_keys: set[str] = set()
        # The overview must work with a damaged database, since it is where that is reported.
        with suppress(DamagedTables):
            dismissed_keys = await self._tables.read(lambda db: set(db.scalars(query)))
        return [item for item in recent if attention.dismissal_key(item) not in dismissed_keys]

    async def _dismiss(self, request: calls.DismissRequest) -> AsyncGenerator[Empty]:
        def write(db: sa.Connection) -> None:
            now = time.time()
            db.execute(dismissals.delete().where(dismissals.c.time <= now - _DISMISSIBLE_LIFETIME))
            row = {"key": request.key.replace("\0", ""), "time": now}
            db.execute(self._tables.insert(dismissals).on_conflict_do_nothing(), row)

        await self._tables.write(write)
        yield Empty()


async def _collect_health(services: FanOut) -> dict[str, ServiceHealth]:
    """Return the readiness checks of each service that responds, by the name of the service."""
    requests = [services.collect(calls.health_call(name), Empty()) for name in SERVICES]
    responses = await asyncio.gather(*requests)
    return {health.service: health for health in chain.from_iterable(responses)}


async def _collect_job_items(services: FanOut, service_name: str) -> list[AttentionItem]:
    """Return the items for one service's blocked queues, failed jobs and failing jobs."""
    job_calls = JobCalls(service_name)
    failed_filter = JobFilter(states=["failed"], limit=_MAX_ITEMS_PER_KIND + 1)
    queues, failed, queued = await asyncio.gather(
        services.collect(job_calls.queues, ListRequest()),
        services.collect(job_calls.jobs, failed_filter),
        services.collect(job_calls.jobs, JobFilter(states=["queued"])),
    )
    blocked = {
        queue.name: queue for queue in queues if queue.depth and (queue.is_paused or queue.reason)
    }
    retried = [job for job in queued if job.attempts > 1 and job.reason]
    failing = [job for job in retried if job.queue not in blocked]
    return [
        *(attention.blocked_queue_item(queue, job_calls) for queue in blocked.values()),
        *(attention.failed_job_item(job, job_calls) for job in failed + failing),
    ]
