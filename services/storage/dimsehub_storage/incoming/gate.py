"""Decide which received copies must be prepared before they are indexed, and record them.

The package's docstring defines these terms: pending, waiting, held, prepare and preparation.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.dicom.attributes import text
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import with_timeout
from dimsehub_storage.incoming.pending_copies import IS_WAITING, QUEUE, PendingCopy, queue_jobs
from dimsehub_storage.incoming.tables import pending_copies
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.identity import patient_and_study
from dimsehub_storage.index.notes import Preparation
from dimsehub_storage.index.received_copies import position_by_clock
from dimsehub_storage.round_trips.matching import bear_pseudonyms
from dimsehub_storage.tables import receipts

_POLL_INTERVAL = 0.02


class IncomingGate:
    """Turns received copies into pending copies. If no setting needs that, it does no I/O."""

    def __init__(self, source: SettingsSource, runner: JobRunner) -> None:
        self._source = source
        self._runner = runner
        self._tables = runner.store.tables

    async def divert(
        self, changes: list[InstanceChange], *, uses_settings: bool
    ) -> list[InstanceChange]:
        """Record the copies that must be prepared or stay held, and return the other changes.

        Without `uses_settings`, only rebuild notes decide, as they must for old files.
        """
        diverted = [change for change in changes if _is_unfinished(change)]
        if uses_settings and self._is_in_use():
            diverted += await self._needing_work([each for each in changes if _is_new(each)])
        if not diverted:
            return changes
        identities = set(map(id, diverted))
        in_order = [change for change in changes if id(change) in identities]
        await self._tables.write(partial(self._add, in_order))
        self._runner.wake()
        return [change for change in changes if id(change) not in identities]

    async def has_caught_up(self, timeout: float) -> bool:
        """Wait until each copy that is waiting now is indexed or held. Return False on timeout."""
        if not self._is_in_use():
            return True
        latest_waiting = sa.select(sa.func.max(pending_copies.c.arrival)).where(IS_WAITING)

        async def wait() -> None:
            query = latest_waiting
            while latest := await self._tables.read(partial(_scalar, query)):
                query = latest_waiting.where(pending_copies.c.arrival <= latest)
                await asyncio.sleep(_POLL_INTERVAL)

        with suppress(TimeoutError):
            await with_timeout(timeout, wait())
            return True
        return False

    def _is_in_use(self) -> bool:
        settings = self._source.current
        return settings.has_round_trips or bool(settings.hooks_for("instance"))

    async def _needing_work(self, changes: list[InstanceChange]) -> list[InstanceChange]:
        settings = self._source.current
        headers = [change.files[0] for change in changes]
        # A result may come from a sender that is not the peer, and must not be routed either.
        is_result = [False] * len(headers)
        if headers and settings.has_round_trips:
            attributes = [header.attributes for header in headers]
            is_result = await self._tables.read(partial(bear_pseudonyms, attributes))
        return [
            change
            for change, header, bears_pseudonym in zip(changes, headers, is_result, strict=True)
            if bears_pseudonym
            or settings.caller(header.meta.sending_ae).reidentify
            or settings.hooks_for("instance", header.meta.sending_ae)
        ]

    def _add(self, changes: Sequence[InstanceChange], db: sa.Connection) -> None:
        # The job takes this lock as well, so a copy that it is just indexing is not added again.
        self._runner.store.lock(db, QUEUE)
        uids = [change.sop_instance_uid for change in changes]
        known_arrivals = set()
        latest_positions = dict.fromkeys(uids, 0)
        for table, name in ((pending_copies, "arrival"), (receipts, "blob_key")):
            query = sa.select(*table.c[name, "sop_instance_uid", "position"])
            for key, uid, position in select_in_batches(db, query, table.c.sop_instance_uid, uids):
                known_arrivals.add(arrival_prefix(key) if table is receipts else key)
                latest_positions[uid] = max(latest_positions[uid], position)
        copies = []
        for change in changes:
            copy = _pending_copy(change)
            if copy.arrival in known_arrivals:
                continue
            if change.event_blob_key:  # the order of the events wins over the clock
                position = max(copy.position, latest_positions[change.sop_instance_uid] + 1)
                latest_positions[change.sop_instance_uid] = position
                copy = replace(copy, position=position)
            copies.append(copy)
        if copies:
            db.execute(pending_copies.insert(), [copy.columns() for copy in copies])
            queue_jobs(db, self._runner.store, copies)


def _has_only_received_file(change: InstanceChange) -> bool:
    return bool(change.files) and not any(header.meta.is_derived for header in change.files)


def _is_new(change: InstanceChange) -> bool:
    """Return whether nothing shows that the copy was ever prepared or indexed."""
    return _has_only_received_file(change) and not change.note


def _is_unfinished(change: InstanceChange) -> bool:
    """Return whether the copy's note says that it is held, or names a version that is missing."""
    preparation = change.note.preparation if change.note else None
    if not (preparation and _has_only_received_file(change)):
        return False
    return bool(preparation.hold or preparation.version_key)


def _pending_copy(change: InstanceChange) -> PendingCopy:
    header = change.files[0]
    key = header.version.blob_key
    note = change.note
    preparation = (note.preparation if note else None) or Preparation()
    return PendingCopy(
        arrival=arrival_prefix(key),
        file=header.version,
        position=(note.position if note else None) or position_by_clock(key),
        subject=text(header.attributes, "StudyInstanceUID") or change.sop_instance_uid,
        calling_ae=header.meta.sending_ae,
        called_ae=header.meta.receiving_ae,
        attributes=patient_and_study(header.attributes),
        decisions=preparation.decisions,
        hold=preparation.hold,
    )


def _scalar(query: sa.Select[str], db: sa.Connection) -> str | None:
    return db.scalar(query)
