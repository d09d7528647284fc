"""Turn what is sent or routed to a burner into one order for each patient."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.calls.media import Export
from dimsehub.dicom.attributes import CHARACTER_SET, text
from dimsehub.dicom.elements import tag_of
from dimsehub.dicom.part10 import identify
from dimsehub.events import InstanceReceived
from dimsehub.jobs import Runner
from dimsehub.ports.blobs import BlobStore, disk_errors
from dimsehub.ports.tables import among
from dimsehub.settings import Route, Settings, SettingsSource
from dimsehub_media import orders, tables
from dimsehub_media.tables import arrivals, first_start, jobs

# A name too, since devices give emergency patients one and the same ID.
_PERSON = ("PatientID", "IssuerOfPatientID", "PatientName")
_STARTING = 600  # seconds that the gateway may be up before this service first is


class _Heap(NamedTuple):
    burner: str
    patient: str


class Gatherer:
    """It follows what is received, not what is indexed: a second disc is of the same instances."""

    def __init__(self, source: SettingsSource, blobs: BlobStore, runner: Runner) -> None:
        self._source, self._blobs, self._runner = source, blobs, runner

    async def take(self, events: list[InstanceReceived]) -> None:
        settings, rows = self._source.current, self._runner.store.tables
        if not settings.burners:
            return
        since = await rows.read(lambda db: db.execute(first_start.select()).scalar_one())
        heaps: dict[_Heap, list[tuple[InstanceReceived, Route]]] = defaultdict(list)

        def sort() -> None:
            for event in events:
                is_new = event.time.timestamp() > since - _STARTING
                for heap, route in self._heaps(settings, event, settings.routes if is_new else []):
                    heaps[heap].append((event, route))

        await asyncio.to_thread(sort)
        if heaps:
            await rows.write(partial(self._add, settings, heaps))
            self._runner.wake()

    def _heaps(
        self, settings: Settings, event: InstanceReceived, routes: list[Route]
    ) -> Iterator[tuple[_Heap, Route]]:
        copy, burners = event.instance, settings.burners.keys()
        callers = event.calling_ae, settings.title_of(event.calling_ae)
        routes = [Route(to=[event.called_ae]), *routes] if event.called_ae in burners else routes
        routes = [
            route
            for route in routes
            if burners & route.to and route.takes(callers, event.called_ae, copy.sop_class_uid)
        ]
        if not routes:
            return
        keywords = {CHARACTER_SET, *_PERSON, *(key for route in routes for key in route.when)}
        with disk_errors(), self._blobs.open(copy.blob_key) as file:
            _, header = identify(file, frozenset(map(tag_of, keywords)), to_its_end=False)
        person = "\\".join(text(header, keyword) for keyword in _PERSON)
        patient = person if header.get("PatientID") else event.correlation_id
        taken = [route for route in routes if route.matcher().matches(header)]
        for title, route in {t: r for r in reversed(taken) for t in burners & r.to}.items():
            yield _Heap(title, patient), route

    def _add(
        self,
        settings: Settings,
        heaps: dict[_Heap, list[tuple[InstanceReceived, Route]]],
        db: sa.Connection,
    ) -> None:
        store = self._runner.store
        store.lock(db, *(orders.queue_of(settings, heap.burner) for heap in heaps))
        for heap, found in heaps.items():
            known = sa.select(arrivals.c.event).filter_by(burner=heap.burner)
            seen = {
                row.event
                for row in among(db, known, arrivals.c.event, (e.id.hex for e, _ in found))
            }
            if not (
                fresh := {event.id.hex: event for event, _ in found if event.id.hex not in seen}
            ):
                continue
            burner, (first, route) = settings.burners[heap.burner], found[0]
            wish = Export.model_validate(burner.recipe() | {"to": heap.burner})
            order = _gathering(db, heap) or orders.add(
                db, wish, peer=settings.title_of(first.calling_ae), patient=heap.patient
            )
            rows = [
                {"event": k, "sop_instance_uid": e.instance.sop_instance_uid}
                for k, e in fresh.items()
            ]
            db.execute(arrivals.insert().values(burner=heap.burner, order=order), rows)
            quiet = route.quiet if route.wait_for else burner.quiet
            queue = orders.queue_of(settings, heap.burner)
            store.add(db, orders.MAKE, queue, order, priority=route.priority, delay=quiet)


def _gathering(db: sa.Connection, heap: _Heap) -> str | None:
    """Its job has not been taken up yet."""
    table = tables.orders
    same = (table.c.burner == heap.burner) & (table.c.patient == heap.patient)
    is_open = (table.c.stage == "gathering") & (jobs.jobs.c.state == "queued")
    return db.scalar(orders.VIEWS.where(same, is_open))
