"""Queue each newly indexed instance for the peers that its routes lead to."""

import asyncio
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import sqlalchemy as sa

from dimsehub.archive import arrival_in
from dimsehub.dicom.attributes import CHARACTER_SET, Attributes
from dimsehub.dicom.elements import tag_of
from dimsehub.events import InstanceIndexed
from dimsehub.jobs import Runner
from dimsehub.ports.blobs import BlobStore
from dimsehub.settings import Route, Settings, SettingsSource
from dimsehub_storage.custody.records import OF_CURRENT_COPY, Dispatch, Parcel, queue
from dimsehub_storage.index.headers import read_attributes
from dimsehub_storage.tables import deliveries, instances


class Router:
    def __init__(self, source: SettingsSource, blobs: BlobStore, runner: Runner) -> None:
        self._source, self._blobs, self._runner = source, blobs, runner

    async def route(self, events: list[InstanceIndexed]) -> None:
        settings, tables = self._source.current, self._runner.store.tables
        # A rebuilt index knows no deliveries, but that is no reason to send the archive again.
        events = [event for event in events if not (event.is_rebuilt or event.is_corrected)]
        if not (settings.routes and events):
            return
        current = await tables.read(partial(_current_keys, events))
        events = [event for event in events if event.instance.blob_key in current]
        if parcels := await asyncio.to_thread(lambda: list(self._parcels(settings, events))):
            await tables.write(partial(self._queue, events, parcels))
            self._runner.wake()

    def _parcels(
        self, settings: Settings, events: list[InstanceIndexed]
    ) -> Iterator[tuple[Dispatch, Parcel]]:
        routes = [(route, route.matcher()) for route in settings.routes]
        keywords = {keyword for route in settings.routes for keyword in route.when}
        tags = frozenset(map(tag_of, {*keywords, CHARACTER_SET}))
        for event in events:
            copy, origin = event.instance, settings.title_of(event.calling_ae)
            found: Attributes = read_attributes(self._blobs, copy, tags) if keywords else {}
            sop_class = copy.sop_class_uid
            served = {origin, event.calling_ae}  # never back to where it came from
            for route, matcher in routes:
                applies = route.takes((origin, event.calling_ae), event.called_ae, sop_class)
                if applies and matcher.matches(found):
                    for peer in set(route.to) - served - settings.burners.keys():
                        yield (
                            _dispatch(route, peer, event),
                            Parcel(copy.sop_instance_uid, copy.blob_key),
                        )
                    served.update(route.to)

    def _queue(
        self,
        events: list[InstanceIndexed],
        parcels: list[tuple[Dispatch, Parcel]],
        db: sa.Connection,
    ) -> None:
        self._runner.store.lock(db, *(dispatch.peer for dispatch, _ in parcels))
        uids = [event.instance.sop_instance_uid for event in events]
        known = sa.select(deliveries.c.peer, deliveries.c.blob_key).join(instances, OF_CURRENT_COPY)
        seen = {tuple(row) for row in db.execute(known.where(instances.c.uid.in_(uids)))}
        current = _current_keys(events, db)
        new = [
            (dispatch, replace(parcel, blob_key=key))
            for dispatch, parcel in parcels
            if (key := current.get(parcel.blob_key)) and (dispatch.peer, key) not in seen
        ]
        queue(db, self._runner.store, new)


def _current_keys(events: list[InstanceIndexed], db: sa.Connection) -> dict[str, str]:
    """For each copy that is still current, its key now: a correction may have come between."""
    named = instances.c.uid.in_([event.instance.sop_instance_uid for event in events])
    shown = sa.select(*instances.c["uid", "blob_key"]).where(instances.c.rejected_from.is_(None))
    keys = {row.uid: row.blob_key for row in db.execute(shown.where(named))}
    return {
        copy.blob_key: key
        for copy in (event.instance for event in events)
        if arrival_in(key := keys.get(copy.sop_instance_uid, "")) == arrival_in(copy.blob_key)
    }


def _dispatch(route: Route, peer: str, event: InstanceIndexed) -> Dispatch:
    if not route.wait_for:
        return Dispatch(peer, event.correlation_id, route.priority)
    what = "study" if route.wait_for == "study" else f"series {event.series_instance_uid}"
    return Dispatch(peer, event.correlation_id, route.priority, route.quiet, what)
