"""The audit trail, which stores the audit entries of all processes as searchable records."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from dimsehub.contracts.call import Calls
from dimsehub.contracts.calls.console import AssociationBatch, AuditBatch, AuditFilter, AuditRecord
from dimsehub.contracts.events.audit import ActionsRecorded
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant, record
from dimsehub.platform.audit.pruning import pruning_entries
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore
from dimsehub.settings import Settings
from dimsehub.util.wording import count
from dimsehub_console.audit.messages import audit_message, outcome_description
from dimsehub_console.audit.patients import PatientLookup
from dimsehub_console.audit.syslog import SYSLOG_JOB, SYSLOG_QUEUE
from dimsehub_console.tables import audit_records

_PAGE_SIZE = 1000  # the records that a search reads at once
_BATCH_SIZE = 1000  # roughly the records that are written in one transaction
_MAX_INDEXED_LENGTH = 256


class _AuditRow(NamedTuple):
    """A row of the table `audit_records`."""

    id: str
    time: float
    failed: bool
    patient_id: str
    study: str
    kind: str
    by: str
    host: str
    peer: str
    detail: str
    message: str
    is_owed: bool


class AuditTrail:
    """Stores, searches and prunes audit records. An entry gives one record for each study."""

    def __init__(
        self,
        settings: Settings,
        runner: JobRunner,
        blobs: BlobStore,
        storage: Calls,
        store_associations: Callable[[AssociationBatch], Awaitable[None]],
    ) -> None:
        self._settings = settings.audit
        self._runner = runner
        self._tables = runner.store.tables
        self._blobs = blobs
        self._storage = storage
        self._store_associations = store_associations
        ae_title = settings.dicom.ae_title
        self._hub = Participant(
            name=ae_title, host=socket.gethostname(), also=f"AETITLES={ae_title}"
        )

    async def handle_events(self, events: list[ActionsRecorded]) -> None:
        """Store the entries and the associations of the events, and delete their attachments.

        Events are merged into batches, since each busy process publishes one every second, and
        looking up their patients may have to wait for the index.
        """
        unread_keys = deque(event.attachment for event in events)
        while unread_keys:
            keys, batch = await asyncio.to_thread(self._read_batch, unread_keys)
            await self._store_associations(batch.associations)
            if batch.entries:
                await self._store_entries(batch.entries)
            for key in keys:
                await asyncio.to_thread(self._blobs.delete, key)

    async def search(self, request: AuditFilter) -> AsyncGenerator[AuditRecord]:
        """Yield the matching records, newest first. The search is itself audited."""
        record(AuditEntry(kind="audit-read", detail=request.model_dump_json(exclude_defaults=True)))
        columns = audit_records.c
        query = audit_records.select().where(*_conditions(request))
        query = query.order_by(columns.time.desc(), columns.id.desc())
        next_page = query.offset(request.offset)
        remaining = request.limit
        while remaining:
            page = next_page.limit(min(remaining, _PAGE_SIZE))
            rows = await self._tables.read(partial(_fetch_rows, page))
            if not rows:
                return
            for row in rows:
                yield AuditRecord.model_validate(row, from_attributes=True)
            remaining -= len(rows)
            last = rows[-1]
            next_page = query.where(sa.tuple_(columns.time, columns.id) < (last.time, last.id))

    def prune(self, outbox: Outbox, db: sa.Connection) -> None:
        """Delete records older than `audit.keep_days`, except those not yet sent to syslog."""
        if not self._settings.keep_days:
            return
        cutoff = time.time() - self._settings.keep_days * 86400
        columns = audit_records.c
        result = db.execute(audit_records.delete().where(columns.time < cutoff, ~columns.is_owed))
        outbox.audit(db, pruning_entries("audit.keep_days", {"audit record": result.rowcount}))

    def _read_batch(self, unread_keys: deque[str]) -> tuple[list[str], AuditBatch]:
        """Take attachments from the queue until a batch is full. Return their keys and content."""
        keys = []
        batch = AuditBatch(entries=[])
        size = 0
        while unread_keys and size < _BATCH_SIZE:
            key = unread_keys.popleft()
            try:
                attachment = read_attachment(self._blobs, key, AuditBatch)
            except BlobMissing:  # the event has been handled before
                continue
            keys.append(key)
            size += sum(len(entry.subjects) or 1 for entry in attachment.entries)
            size += len(attachment.associations.views)
            batch.entries += attachment.entries
            batch.associations.views += attachment.associations.views
            batch.associations.contexts |= attachment.associations.contexts
        return keys, batch

    async def _store_entries(self, entries: list[AuditEntry]) -> None:
        patients = PatientLookup()
        await patients.load(self._storage, entries)

        def build_rows() -> list[dict[str, Any]]:
            return [row._asdict() for entry in entries for row in self._rows_for(entry, patients)]

        rows = await asyncio.to_thread(build_rows)

        def write(db: sa.Connection) -> None:
            if self._settings.syslog:
                self._runner.store.add(db, SYSLOG_JOB, SYSLOG_QUEUE, "audit records")
            db.execute(self._tables.insert(audit_records).on_conflict_do_nothing(), rows)

        await self._tables.write(write)
        self._runner.wake()

    def _rows_for(self, entry: AuditEntry, patients: PatientLookup) -> Iterator[_AuditRow]:
        """Yield a row for each study of the entry, or a single row if it names no study."""
        actor = entry.by or Participant(name=self._hub.name)
        site = self._settings.source or self._hub.name
        subjects: list[tuple[str, AuditedStudy] | None] = [*patients.studies_of(entry)] or [None]
        for number, subject in enumerate(subjects):
            study_uid, study = subject or ("", AuditedStudy())
            yield _AuditRow(
                id=f"{entry.id}-{number}",  # the same in a replay, which therefore adds nothing
                time=entry.time.timestamp(),
                failed=entry.failed,
                patient_id=_without_nul((study.patient_id or "")[:_MAX_INDEXED_LENGTH]),
                study=_without_nul(study_uid[:_MAX_INDEXED_LENGTH]),
                kind=entry.kind,
                by=_without_nul(actor.name),
                host=_without_nul(actor.host),
                peer=_without_nul(entry.peer.name) if entry.peer else "",
                detail=_without_nul(_detail(entry, study)),
                message=audit_message(entry, subject, self._hub, site),
                is_owed=bool(self._settings.syslog),
            )


def _conditions(request: AuditFilter) -> Iterator[sa.ColumnElement[bool]]:
    columns = audit_records.c
    if request.patient_id is not None:
        yield columns.patient_id == request.patient_id
    if request.study is not None:
        yield columns.study == request.study
    if request.kinds:
        yield columns.kind.in_(request.kinds)
    if party := request.party:
        yield sa.or_(columns.by == party, columns.peer == party, columns.host == party)
    if request.since:
        yield columns.time >= request.since.timestamp()
    if request.until:
        yield columns.time < request.until.timestamp()
    if request.only_failed:
        yield columns.failed


def _fetch_rows(query: sa.Executable, db: sa.Connection) -> list[_AuditRow]:
    return [_AuditRow(**row) for row in db.execute(query).mappings()]


def _detail(entry: AuditEntry, study: AuditedStudy) -> str:
    description = outcome_description(entry)
    instances = sum(study.instances.values())
    if not instances:
        return description
    return f"{description} {count(instances, 'instance')}".strip()


def _without_nul(value: str) -> str:
    """Remove NUL characters, which PostgreSQL cannot store in text."""
    return value.replace("\0", "")
