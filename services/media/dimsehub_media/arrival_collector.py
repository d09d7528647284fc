"""This module collects the instances that are sent or routed to a burner into orders.

Each order is for one patient.
"""

import asyncio
import hashlib
import time
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.archive.identity import PATIENT_KEYWORDS, patient_index_key
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.media import ExportRequest
from dimsehub.contracts.calls.pulls import UNROUTED_FILES, BlobKeys
from dimsehub.contracts.stored_version import StoredVersion
from dimsehub.dicom.attribute_paths import Item
from dimsehub.dicom.attributes import to_attributes
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.part10 import syntax_of_file
from dimsehub.dicom.uids import EXPLICIT
from dimsehub.events import InstanceReceived
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, disk_errors
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import Route, Settings, SettingsSource
from dimsehub_media import orders, tables
from dimsehub_media.selection import locate_instances
from dimsehub_media.tables import arrivals, first_start, jobs

# Routes ignore instances from before the service's first start. This many seconds earlier still
# count as new, because the gateway may start first.
_STARTUP_GRACE = 600


class _OrderKey(NamedTuple):
    burner: str
    patient: str  # a hash of the patient's identity


_ArrivalsByOrder = dict[_OrderKey, list[tuple[InstanceReceived, Route]]]


class ArrivalCollector:
    """An ArrivalCollector adds each received instance to the open order of its patient.

    The collector follows InstanceReceived, not the index, because a device gets a second disc by
    sending the same instances again.
    """

    def __init__(
        self, source: SettingsSource, blobs: BlobStore, storage: Calls, runner: JobRunner
    ) -> None:
        self._source = source
        self._blobs = blobs
        self._storage = storage
        self._runner = runner
        self._store = runner.store

    async def handle_events(self, events: list[InstanceReceived]) -> None:
        settings = self._source.current
        if not settings.burners:
            return
        since = await self._store.tables.read(lambda db: db.scalars(first_start.select()).one())
        now = time.time()
        if since > now:  # the clock was set back, so every new instance would look old
            since = now
            await self._store.tables.write(
                lambda db: db.execute(first_start.update().values(at=now))
            )
        by_order: _ArrivalsByOrder = defaultdict(list)
        fetched_keys = await self._fetched_keys(settings, events)
        for event in events:
            is_new = event.time.timestamp() > since - _STARTUP_GRACE
            routes = _routes_to_burners(
                settings, event, is_new=is_new and event.instance.blob_key not in fetched_keys
            )
            header = await self._read_header(event.instance, routes) if routes else None
            if not header:
                continue
            identity = patient_index_key(to_attributes(header.elements, EXPLICIT))
            patient = hashlib.sha256(identity.encode()).hexdigest()
            matching = [route for route in routes if route.matcher().matches(header)]
            for ae_title in settings.burners:
                if route := next((each for each in matching if ae_title in each.to), None):
                    by_order[_OrderKey(ae_title, patient)].append((event, route))
        if by_order:
            await self._store.tables.write(partial(self._add_all, settings, by_order))
            self._runner.wake()

    async def _fetched_keys(self, settings: Settings, events: list[InstanceReceived]) -> set[str]:
        """Return the files that were pulled or fetched as priors. No route applies to them."""
        keys = [
            event.instance.blob_key
            for event in events
            if settings.caller(event.calling_ae).has_address
            if _routes_to_burners(settings, event, is_new=True)
            and event.called_ae not in settings.burners
        ]
        if not keys:
            return set()
        responses = self._storage.request(UNROUTED_FILES, BlobKeys(keys=keys))
        return {key async for response in responses for key in response.keys}

    async def _read_header(self, version: StoredVersion, routes: list[Route]) -> Item | None:
        """Read the attributes that identify the patient, and those that the routes test."""
        tags = frozenset(map(tag_of, PATIENT_KEYWORDS))
        tags = tags.union(*(route.matcher().tags for route in routes))
        limits = self._source.current.limits.for_services()

        def read(blob_key: str) -> Item:
            with disk_errors(), self._blobs.open(blob_key) as file:
                return Item.read(file, syntax_of_file(file), tags, limits)

        try:
            return await asyncio.to_thread(read, version.blob_key)
        except BlobMissing:  # the storage service has already deleted this duplicate
            kept = await locate_instances(
                self._storage, ExportRequest(), [version.sop_instance_uid]
            )
            return await asyncio.to_thread(read, kept[0].blob_key) if kept else None

    def _add_all(self, settings: Settings, by_order: _ArrivalsByOrder, db: sa.Connection) -> None:
        """Record the arrivals. An event that is delivered twice counts only once."""
        self._store.lock(db, *(orders.queue_of(settings, key.burner) for key in by_order))
        for key, routed_events in by_order.items():
            by_event = {event.id.hex: event.instance.sop_instance_uid for event, _ in routed_events}
            known = sa.select(arrivals.c.event).filter_by(burner=key.burner)
            seen = {row.event for row in select_in_batches(db, known, arrivals.c.event, by_event)}
            if new_events := by_event.keys() - seen:
                order = self._extend_order(db, settings, key, *routed_events[0])
                rows = [
                    {"event": event, "sop_instance_uid": by_event[event]} for event in new_events
                ]
                db.execute(arrivals.insert().values(burner=key.burner, order=order), rows)

    def _extend_order(
        self,
        db: sa.Connection,
        settings: Settings,
        key: _OrderKey,
        event: InstanceReceived,
        route: Route,
    ) -> str:
        """Return the ID of the patient's open order or a new one, and restart its quiet time."""
        burner = settings.burners[key.burner]
        columns = tables.orders.c
        same = (columns.burner == key.burner) & (columns.patient == key.patient)
        is_open = (columns.stage == "gathering") & (jobs.jobs.c.state == "queued")
        order = db.scalar(orders.ORDERS_WITH_JOBS.where(same, is_open))
        if not order:
            export = ExportRequest.model_validate(burner.recipe() | {"to": key.burner})
            peer = settings.peer_ae_title(event.calling_ae)
            order = orders.add(db, export, peer=peer, patient=key.patient)
        quiet = route.quiet if route.wait_for else burner.quiet
        queue = orders.queue_of(settings, key.burner)
        self._store.add(db, orders.JOB_KIND, queue, order, priority=route.priority, delay=quiet)
        return order


def _routes_to_burners(settings: Settings, event: InstanceReceived, *, is_new: bool) -> list[Route]:
    """Return the routes that may send the instance to a burner.

    An instance that was sent to a burner's AE title gets an implicit route.
    """
    burners = settings.burners.keys()
    routes = [Route(to=[event.called_ae])] if event.called_ae in burners else []
    if not is_new:
        return routes
    callers = event.calling_ae, settings.peer_ae_title(event.calling_ae)
    sop_class = event.instance.sop_class_uid
    return routes + [
        route
        for route in settings.routes
        if burners & route.to and route.applies_to(callers, event.called_ae, sop_class)
    ]
