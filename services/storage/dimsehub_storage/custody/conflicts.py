"""List the conflicts over SOP Instance UIDs, and resolve them as a person decides.

A conflict is a hidden received copy. The docstring of the package `index` defines these terms, and
also arrival, position and instance record.
"""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.contracts.call import Handlers
from dimsehub.contracts.calls import conflicts as calls
from dimsehub.contracts.calls.conflicts import (
    ConflictFilter,
    ConflictView,
    Resolution,
    ResolveConflictRequest,
)
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.coercion import coerce
from dimsehub.dicom.elements import Elements
from dimsehub.dicom.limits import Limits
from dimsehub.dicom.uids import derived_uid
from dimsehub.errors import DimsehubError, NotFound, UsageError
from dimsehub.platform import audit
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables
from dimsehub.util.wording import count
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.derived_versions import make_version
from dimsehub_storage.index.headers import read_header
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.index.notes import RebuildNote
from dimsehub_storage.index.records import Conflict, InstanceRecord, preparations_of, read_records
from dimsehub_storage.tables import conflicts

_PAGE_SIZE = 100
_EFFECTS: dict[Resolution, str] = {
    "keep-both": "kept under new SOP Instance UIDs",
    "replace": "made current, and the instances that had their UIDs deleted",
    "discard": "deleted",
}


class ConflictService:
    """Handles the conflict calls.

    One conflict covers all instances that differ in the same way, usually a whole study. `catch_up`
    waits for the index.
    """

    def __init__(
        self,
        tables: Tables,
        blobs: BlobStore,
        outbox: Outbox,
        indexer: Indexer,
        catch_up: Callable[[], Awaitable[object]],
        limits: Limits,
    ) -> None:
        self._tables = tables
        self._blobs = blobs
        self._outbox = outbox
        self._indexer = indexer
        self._catch_up = catch_up
        self._limits = limits

    def handlers(self) -> Handlers:
        return calls.CONFLICTS.handled_by(self.list_conflicts) | calls.RESOLVE.handled_by(
            self.resolve
        )

    async def list_conflicts(self, request: ConflictFilter) -> AsyncGenerator[ConflictView]:
        await self._catch_up()
        for view in await self._tables.read(partial(conflict_views, request)):
            yield view

    async def resolve(self, request: ResolveConflictRequest) -> AsyncGenerator[ConflictView]:
        await self._catch_up()
        views = await self._tables.read(partial(conflict_views, ConflictFilter(id=request.id)))
        if not views:
            raise NotFound(f"There is no conflict {request.id}. `dimsehub conflicts` lists them.")
        if request.resolution == "keep-both" and views[0].cause == "first copy wins":
            raise UsageError("These are two versions of the same images. Replace or discard them.")
        query = conflicts.select().filter_by(conflict=request.id).order_by(conflicts.c.blob_key)
        rows = await self._tables.read(
            lambda db: [Conflict(**row._mapping) for row in db.execute(query)]
        )
        by_instance: dict[str, list[Conflict]] = {}
        for row in rows:
            by_instance.setdefault(row.sop_instance_uid, []).append(row)
        uids = sorted(by_instance)
        for start in range(0, len(uids), _PAGE_SIZE):
            await self._resolve(
                request, {uid: by_instance[uid] for uid in uids[start : start + _PAGE_SIZE]}
            )
        yield views[0]

    async def _resolve(
        self, request: ResolveConflictRequest, by_instance: dict[str, list[Conflict]]
    ) -> None:
        instance_records = await self._tables.read(partial(read_records, by_instance))
        rounds: dict[int, tuple[list[InstanceChange], list[Conflict]]] = {}
        for uid, rows in by_instance.items():
            # With keep-both, each hidden copy of an instance needs a transaction of its own. The
            # latest goes first, so that an earlier copy is never briefly current and forwarded.
            rows.sort(key=partial(_latest_position, instance_records[uid]), reverse=True)
            groups = [[row] for row in rows] if request.resolution == "keep-both" else [rows]
            for round_number, group in enumerate(groups):
                change = await asyncio.to_thread(
                    self._change_for, request.resolution, group, instance_records[uid]
                )
                changes, resolved = rounds.setdefault(round_number, ([], []))
                changes.append(change)
                # Also change the old instance, so that retention looks at its study again.
                if change.sop_instance_uid != uid:
                    changes.append(
                        InstanceChange(uid, moved_arrival=arrival_prefix(group[0].blob_key))
                    )
                resolved += group
        for changes, resolved in rounds.values():
            check_and_audit = partial(self._check_and_audit, request, resolved)
            if problems := await self._indexer.apply(changes, before_write=check_and_audit):
                raise DimsehubError(problems[0].reason)

    def _change_for(
        self, resolution: Resolution, rows: Sequence[Conflict], instance_record: InstanceRecord
    ) -> InstanceChange:
        uid = rows[0].sop_instance_uid
        arrivals = [arrival_prefix(row.blob_key) for row in rows]
        if resolution == "discard":
            return InstanceChange(uid, discarded_arrivals=arrivals)
        if resolution == "replace":
            return InstanceChange(uid, replacing_arrival=arrivals[0])
        return self._move_to_new_uid(rows[0], instance_record)

    def _move_to_new_uid(
        self, conflict: Conflict, instance_record: InstanceRecord
    ) -> InstanceChange:
        """Write a version of a hidden copy under a new UID, and return the change.

        Does blocking I/O. The received file stays as it is, as the source of the new instance.
        """
        names = (text(conflict.hidden, keyword) for keyword in ("PatientID", "StudyInstanceUID"))
        new_uid = derived_uid(conflict.sop_instance_uid, *names)
        arrival = arrival_prefix(conflict.blob_key)

        def give_new_uid(elements: Elements) -> bool:
            coerce(elements, {"SOPInstanceUID": new_uid}, datetime.now().astimezone(), "CORRECT")
            return True

        hidden_header = read_header(self._blobs, conflict.blob_key, self._limits)
        new_key = make_version(
            self._blobs, hidden_header, give_new_uid, self._limits, sop_instance_uid=new_uid
        )
        assert new_key
        source_keys = [
            key
            for key, version in instance_record.versions.items()
            if arrival_prefix(key) == arrival and not version.is_corrected
        ]
        files = [
            read_header(self._blobs, key, self._limits).filed_under(new_uid)
            for key in (*source_keys, new_key)
        ]
        receipts = [each for each in instance_record.receipts.values() if each.arrival == arrival]
        files.sort(key=lambda header: header.meta.is_derived)
        preparation = preparations_of(instance_record.versions.values()).get(arrival)
        note = RebuildNote(preparation=preparation) if preparation else None
        return InstanceChange(new_uid, files, note, moved_receipts=receipts)

    def _check_and_audit(
        self, request: ResolveConflictRequest, rows: Sequence[Conflict], db: sa.Connection
    ) -> None:
        """In the indexer's transaction, check that the conflict is still open, and audit it."""
        keys = [row.blob_key for row in rows]
        still_open = sa.select(sa.func.count()).where(
            conflicts.c.blob_key.in_(keys), conflicts.c.conflict == request.id
        )
        if db.scalar(still_open) != len(keys):
            raise UsageError(f"Conflict {request.id} has just changed. Look at it again.")
        effect = f"{count(len(rows), 'hidden instance')} {_EFFECTS[request.resolution]}"
        detail = f"Conflict {request.id}: {effect}. {request.reason}"
        deleted_side = {"discard": rows[0].hidden, "replace": rows[0].visible}.get(
            request.resolution
        )
        audit_entries = [
            audit.AuditEntry(
                kind="study-deleted" if side is deleted_side else "updated",
                studies=_audited_study(side),
                detail=detail,
            )
            for side in (rows[0].hidden, rows[0].visible)
            if side
        ]
        self._outbox.audit(db, audit_entries)


def _latest_position(instance_record: InstanceRecord, conflict: Conflict) -> int:
    receipts = (
        each
        for each in instance_record.receipts.values()
        if each.arrival == arrival_prefix(conflict.blob_key)
    )
    return max((receipt.position for receipt in receipts), default=0)


def _audited_study(side: Attributes) -> dict[str, audit.AuditedStudy]:
    patient = audit.AuditedStudy(
        patient_id=text(side, "PatientID"), patient_name=text(side, "PatientName")
    )
    return {text(side, "StudyInstanceUID"): patient}


def conflict_views(request: ConflictFilter, db: sa.Connection) -> list[ConflictView]:
    """Return a summary of each conflict, the most recent first."""
    latest = sa.func.max(conflicts.c.received_at).label("latest")
    summary = sa.select(
        conflicts.c.conflict,
        sa.func.count(conflicts.c.sop_instance_uid.distinct()).label("instances"),
        sa.func.max(conflicts.c.blob_key).label("key"),
        latest,
    ).group_by(conflicts.c.conflict)
    if request.id is not None:
        summary = summary.where(conflicts.c.conflict == request.id)
    summary = summary.order_by(latest.desc(), conflicts.c.conflict)
    groups = summary.limit(request.limit).offset(request.offset).subquery()
    query = sa.select(conflicts, groups.c.instances, groups.c.latest)
    query = query.join(groups, groups.c.key == conflicts.c.blob_key).order_by(
        groups.c.latest.desc(), groups.c.conflict
    )
    return [
        ConflictView(
            id=row.conflict,
            cause=row.cause,
            instances=row.instances,
            calling_ae=row.calling_ae,
            received=datetime.fromtimestamp(row.latest, UTC),
            hidden=row.hidden,
            visible=row.visible,
        )
        for row in db.execute(query)
    ]
