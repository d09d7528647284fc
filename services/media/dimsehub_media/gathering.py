"""Turn what is sent or routed to a burner into one order for each patient."""

import asyncio
import hashlib
import time
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.archive.identity import PATIENT_KEYWORDS, patient_of
from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.media import Export
from dimsehub.contracts.stored_version import Copy
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.part10 import identify
from dimsehub.events import InstanceReceived
from dimsehub.platform.jobs import Runner
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore, disk_errors
from dimsehub.platform.ports.tables import among
from dimsehub.settings import Route, Settings, SettingsSource
from dimsehub_media import orders, tables
from dimsehub_media.choosing import copies_of
from dimsehub_media.tables import arrivals, first_start, jobs

_STARTING = 600  # seconds that the gateway may be up before this service first is


class _Heap(NamedTuple):
    burner: str
    patient: str


_Heaps = dict[_Heap, list[tuple[InstanceReceived, Route]]]


class Gatherer:
    """It follows what is received, not what is indexed: a second disc is of the same instances."""

    def __init__(
        self, source: SettingsSource, blobs: BlobStore, storage: Calls, runner: Runner
    ) -> None:
        self._source, self._blobs, self._storage, self._runner = source, blobs, storage, runner
        self._store = runner.store

    async def take(self, events: list[InstanceReceived]) -> None:
        if not (settings := self._source.current).burners:
            return
        since = await self._store.tables.read(lambda db: db.scalars(first_start.select()).one())
        if since > (now := time.time()):  # the clock has gone back, and all would seem history
            since, corrected = now, first_start.update().values(at=now)
            await self._store.tables.write(lambda db: db.execute(corrected))
        heaps: _Heaps = defaultdict(list)
        for event in events:
            routes = _routes(settings, event, is_new=event.time.timestamp() > since - _STARTING)
            if not (routes and (header := await self._header(event.instance, routes))):
                continue
            patient = hashlib.sha256(patient_of(header).encode()).hexdigest()
            taken = [route for route in routes if route.matcher().matches(header)]
            for title in settings.burners:
                if route := next((each for each in taken if title in each.to), None):
                    heaps[_Heap(title, patient)].append((event, route))
        if heaps:
            await self._store.tables.write(partial(self._add_all, settings, heaps))
            self._runner.wake()

    async def _header(self, copy: Copy, routes: list[Route]) -> Attributes | None:
        keywords = {CHARACTER_SET, *PATIENT_KEYWORDS, *(k for route in routes for k in route.when)}

        limits = self._source.current.limits.for_services()

        def read(key: str) -> Attributes:
            with disk_errors(), self._blobs.open(key) as file:
                return identify(
                    file, frozenset(map(tag_of, keywords)), to_its_end=False, limits=limits
                )[1]

        try:
            return await asyncio.to_thread(read, copy.blob_key)
        except BlobMissing:  # a duplicate, which storage has dropped already
            kept = await copies_of(self._storage, Export(), [copy.sop_instance_uid])
            return await asyncio.to_thread(read, kept[0].blob_key) if kept else None

    def _add_all(self, settings: Settings, heaps: _Heaps, db: sa.Connection) -> None:
        self._store.lock(db, *(orders.queue_of(settings, heap.burner) for heap in heaps))
        for heap, found in heaps.items():
            by_event = {event.id.hex: event.instance.sop_instance_uid for event, _ in found}
            known = sa.select(arrivals.c.event).filter_by(burner=heap.burner)
            seen = {row.event for row in among(db, known, arrivals.c.event, by_event)}
            if fresh := by_event.keys() - seen:
                order = self._put_off(db, settings, heap, *found[0])
                rows = [{"event": event, "sop_instance_uid": by_event[event]} for event in fresh]
                db.execute(arrivals.insert().values(burner=heap.burner, order=order), rows)

    def _put_off(
        self,
        db: sa.Connection,
        settings: Settings,
        heap: _Heap,
        event: InstanceReceived,
        route: Route,
    ) -> str:
        """The order that is gathering for this patient, or else a new one."""
        burner, columns = settings.burners[heap.burner], tables.orders.c
        same = (columns.burner == heap.burner) & (columns.patient == heap.patient)
        is_open = (columns.stage == "gathering") & (jobs.jobs.c.state == "queued")
        if not (order := db.scalar(orders.VIEWS.where(same, is_open))):
            wish = Export.model_validate(burner.recipe() | {"to": heap.burner})
            peer = settings.title_of(event.calling_ae)
            order = orders.add(db, wish, peer=peer, patient=heap.patient)
        quiet = route.quiet if route.wait_for else burner.quiet
        queue = orders.queue_of(settings, heap.burner)
        self._store.add(db, orders.MAKE, queue, order, priority=route.priority, delay=quiet)
        return order


def _routes(settings: Settings, event: InstanceReceived, *, is_new: bool) -> list[Route]:
    """Those that may lead it to a burner. Calling a burner's title is one."""
    burners, sop_class = settings.burners.keys(), event.instance.sop_class_uid
    callers = event.calling_ae, settings.title_of(event.calling_ae)
    return ([Route(to=[event.called_ae])] if event.called_ae in burners else []) + [
        route
        for route in settings.routes
        if is_new and burners & route.to and route.takes(callers, event.called_ae, sop_class)
    ]
