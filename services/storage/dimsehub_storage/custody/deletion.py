"""Delete studies: by hand, or by retention once an archive has committed them."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub import audit
from dimsehub.archive import key_prefix
from dimsehub.calls.forwarding import Delete, Deletion, DeletionFilter
from dimsehub.dicom.attributes import Attributes, text
from dimsehub.dicom.wording import count
from dimsehub.errors import UsageError
from dimsehub.events import StudyDeleted
from dimsehub.events.outbox import Outbox
from dimsehub.ids import new_id
from dimsehub.ports.blobs import BlobStore
from dimsehub.ports.tables import Tables
from dimsehub.settings import SettingsSource
from dimsehub_storage.custody.records import OF_CURRENT_COPY
from dimsehub_storage.custody.transfers import no_such_study
from dimsehub_storage.dose.register import forget_study
from dimsehub_storage.index.hierarchy import Hierarchy
from dimsehub_storage.tables import (
    copies,
    deletions,
    deliveries,
    instances,
    series,
    studies,
    upsert,
)

log = structlog.get_logger()

_AT_ONCE = 500  # each takes a lock


class Removal:
    def __init__(
        self,
        source: SettingsSource,
        tables: Tables,
        blobs: BlobStore,
        outbox: Outbox,
        caught_up: Callable[[], Awaitable[bool]],
    ) -> None:
        self._source, self._tables, self._blobs, self._outbox = source, tables, blobs, outbox
        self._caught_up = caught_up

    async def by_hand(self, question: Delete) -> AsyncGenerator[Deletion]:
        await self._caught_up()
        query = self._studies().where(studies.c.uid == question.study)
        found = await self._tables.read(lambda db: db.execute(query).all())
        # No archive need have the rejected instances, so only force takes them.
        hidden = sa.select(instances.c.uid).filter_by(rejected_from=question.study)
        has_hidden = await self._tables.read(lambda db: db.scalar(hidden.limit(1)))
        if not (found or has_hidden):
            raise no_such_study(question.study)
        if has_hidden and not question.force:
            raise UsageError("Nothing was deleted: it has rejected instances. Add --force.")
        unsafe = sum(study.instances - study.safe for study in found)
        if not question.force and (unsafe or len(found) > 1):
            why = f"{unsafe} instances are not committed by an archive, or are owed to a peer"
            why = why if len(found) == 1 else f"{len(found)} patients have a study with this UID"
            raise UsageError(f"Nothing was deleted: {why}. Add --force to delete it all the same.")
        await self._tables.write(lambda db: forget_study(db, self._tables, question.study))
        for study in found:
            yield await self._delete(study, "by hand", question.reason, force=question.force)
        if has_hidden:
            record = _record(question.study, "by hand", question.reason, was_committed=False)
            yield await self._drop(hidden, record, {})

    async def recorded(self, wanted: DeletionFilter) -> AsyncGenerator[Deletion]:
        query = deletions.select().filter_by(**wanted.model_dump(exclude_none=True))
        query = query.order_by(deletions.c.time)
        for row in await self._tables.read(lambda db: db.execute(query).all()):
            yield Deletion.model_validate(row, from_attributes=True)

    async def retain(self) -> None:
        while True:
            retention = self._source.current.retention
            if retention.days is not None and await self._caught_up():
                before = key_prefix(datetime.now(UTC) - timedelta(days=retention.days))
                for study in await self._safe_studies(before):
                    await self._delete(study, "age")
            if retention.disk_high and await self._is_fuller_than(retention.disk_high):
                low = (
                    max(retention.disk_high - 5, 0)
                    if retention.disk_low is None
                    else retention.disk_low
                )
                await self._make_room(low)
            await asyncio.sleep(retention.interval)

    async def _make_room(self, low: float) -> None:
        for study in await self._safe_studies("~"):
            if not await self._is_fuller_than(low):
                return
            await self._delete(study, "disk space")
        if await self._is_fuller_than(low):
            log.warning("the disk is filling, and no study that is left is committed by an archive")

    async def _is_fuller_than(self, percent: float) -> bool:
        return await asyncio.to_thread(self._blobs.percent_full) > percent

    async def _safe_studies(self, arrived_before: str) -> list[Any]:
        every = self._studies().subquery()
        query = every.select().where(
            every.c.safe == every.c.instances, every.c.latest < arrived_before
        )
        return await self._tables.read(lambda db: list(db.execute(query.order_by(every.c.latest))))

    def _is_safe(self) -> sa.ColumnElement[bool]:
        """An archive has committed this very version, and no other peer is still owed it."""
        state, peers = deliveries.c.state, self._source.current.peers
        archives = [title for title, peer in peers.items() if peer.commitment]
        is_owed = state.in_(("queued", "failed")) | (
            (state == "sent") & deliveries.c.peer.in_(archives)
        )
        delivery = sa.exists().where(OF_CURRENT_COPY)
        return delivery.where(state == "committed", ~deliveries.c.is_lossy) & ~delivery.where(
            is_owed
        )

    def _studies(self) -> sa.Select[*tuple[Any, ...]]:
        summary = sa.select(
            *studies.c["id", "uid"],
            sa.func.count().label("instances"),
            sa.func.count(sa.case((self._is_safe(), 1))).label("safe"),
            sa.func.max(instances.c.blob_key).label("latest"),
        )
        return summary.select_from(studies.join(series).join(instances)).group_by(
            *studies.c["id", "uid"]
        )

    async def _delete(
        self, study: Any, cause: str, reason: str = "", *, force: bool = False
    ) -> Deletion:
        record = _record(study.uid, cause, reason, was_committed=study.safe == study.instances)
        # Only what was there when it was decided: an instance that has just arrived stays.
        doomed = sa.select(instances.c.uid).select_from(studies.join(series).join(instances))
        doomed = doomed.where(studies.c.id == study.id, studies.c.uid == study.uid)
        doomed = doomed.where(
            instances.c.blob_key <= study.latest, sa.true() if force else self._is_safe()
        )
        named = sa.select(studies.c.attributes).filter_by(id=study.id)
        held = await self._tables.read(lambda db: db.scalar(named)) or {}
        return await self._drop(doomed, record, held)

    async def _drop(self, doomed: Any, record: dict[str, Any], held: Attributes) -> Deletion:
        uid, cause, reason = record["study"], record["cause"], record["reason"]
        while keys := await self._tables.write(partial(self._drop_some, doomed, record)):
            # The rows go first: should we die here, `reindex` deletes the blobs that are left.
            for key in keys:
                await asyncio.to_thread(self._blobs.delete, key)
        self._outbox.wake()
        whose = audit.Study(
            patient_id=text(held, "PatientID"), patient_name=text(held, "PatientName")
        )
        detail = f"{count(record['instances'], 'instance')}; {cause}. {reason}"
        audit.record(audit.Entry(kind="study-deleted", studies={uid: whose}, detail=detail))
        log.info("study deleted", correlation_id=uid, cause=cause, instances=record["instances"])
        return Deletion.model_validate(record)

    def _drop_some(self, doomed: Any, record: dict[str, Any], db: sa.Connection) -> list[str]:
        self._tables.lock(db, uids := db.scalars(doomed.limit(_AT_ONCE)).all())
        if not (uids := db.scalars(doomed.where(instances.c.uid.in_(uids))).all()):
            return []
        hierarchy = Hierarchy(db, self._tables, None)
        hierarchy.file([], uids)
        db.execute(instances.delete().where(instances.c.uid.in_(uids)))
        db.execute(deliveries.delete().where(deliveries.c.sop_instance_uid.in_(uids)))
        hierarchy.prune()
        record["instances"] += len(uids)
        upsert(db, self._tables, deletions, [record])
        study, cause = record["study"], record["cause"]
        event = StudyDeleted(
            correlation_id=study, study_instance_uid=study, instances=len(uids), cause=cause
        )
        self._outbox.add(db, [event])
        dropping = copies.update().where(copies.c.sop_instance_uid.in_(uids), ~copies.c.is_dropped)
        return list(db.scalars(dropping.values(is_dropped=True).returning(copies.c.blob_key)))


def _record(study: str, cause: str, reason: str, *, was_committed: bool) -> dict[str, Any]:
    record = {"id": new_id().hex, "study": study, "time": time.time(), "instances": 0}
    return record | {"was_committed": was_committed, "cause": cause, "reason": reason}
