"""Delete a study's instances, for a person or for retention, and keep the record of that."""

import hashlib
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.archive.blob_names import arrival_in
from dimsehub.contracts.calls.forwarding import Delete, Deletion, DeletionCause, DeletionFilter
from dimsehub.dicom.wording import count
from dimsehub.errors import UsageError
from dimsehub.events import StudyDeleted
from dimsehub.platform import audit
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import SettingsSource
from dimsehub.util.ids import new_id
from dimsehub_storage.corrections.repository import CorrectionRepository
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.owners import group_by_patient_id, patient_dose_uids, patient_in_file
from dimsehub_storage.custody.records import OWED, archives, cancel_idle_jobs
from dimsehub_storage.custody.status import InstanceStatus, deletion_groups, study_status
from dimsehub_storage.custody.transfers import no_such_study
from dimsehub_storage.dose.register import write_doses as enter_doses
from dimsehub_storage.index.discarded_files import DiscardedFiles
from dimsehub_storage.index.hierarchy import Hierarchy
from dimsehub_storage.tables import (
    conflicts,
    custody,
    deletions,
    instances,
    retention,
    studies,
    study_lock,
    upsert,
    versions,
)

log = structlog.get_logger()

_AT_ONCE = 500  # each takes a lock


@dataclass
class PlannedDeletion:
    """Instances of one patient's study, as they were when their deletion was decided."""

    study_uid: str
    instances: Sequence[InstanceStatus]
    cause: DeletionCause
    reason: str = ""
    force: bool = False
    received_at: float | None = None  # it stops if the study has had a later receipt
    id: str = field(default_factory=lambda: new_id().hex)
    time: float = field(default_factory=time.time)
    deleted: int = 0
    patient: audit.Subject = field(default_factory=audit.Subject)  # `delete` finds that out

    def record(self, deleted: int) -> dict[str, Any]:
        return {
            "id": self.id + _patient_suffix(self.study_uid, self.patient.patient_id),
            "study": self.study_uid,
            "time": self.time,
            "instances": deleted,
            "was_committed": not any(each.obstacle for each in self.instances),
            "cause": self.cause,
            "reason": self.reason,
        }


class StudyDeleter:
    """`prepare` waits until the index knows all that there is to know."""

    def __init__(
        self,
        source: SettingsSource,
        jobs: JobStore,
        blobs: BlobStore,
        outbox: Outbox,
        correction_repository: CorrectionRepository,
        prepare: Callable[[], Awaitable[object]],
    ) -> None:
        self._source, self._jobs, self._tables = source, jobs, jobs.tables
        self._outbox, self._correction_repository, self._prepare = (
            outbox,
            correction_repository,
            prepare,
        )
        self._blobs = blobs
        self._discarded_files = DiscardedFiles(jobs.tables, blobs)

    async def delete_by_hand(self, request: Delete) -> AsyncGenerator[Deletion]:
        await self._prepare()
        known_archives = archives(self._source.current)
        statuses = await self._tables.read(
            lambda db: study_status(db, request.study, known_archives)
        )
        owners = await group_by_patient_id(self._tables, self._blobs, statuses)
        chosen = [some for owner, some in owners.items() if request.patient_id in (None, owner)]
        if not chosen:
            raise no_such_study(request.study, request.patient_id)
        if not request.force:
            _require_safe(chosen)
        for part in (part for some in chosen for part in deletion_groups(some)):
            order = PlannedDeletion(request.study, part, "by hand", request.reason, request.force)
            yield await self.delete(order)

    async def list_deletions(self, wanted: DeletionFilter) -> AsyncGenerator[Deletion]:
        query = deletions.select().filter_by(
            **wanted.model_dump(include={"study"}, exclude_none=True)
        )
        query = query.order_by(deletions.c.time)
        for row in await self._tables.read(lambda db: db.execute(query).all()):
            if "-" not in row.id or row.id.endswith(_patient_suffix(row.study, wanted.patient_id)):
                yield Deletion.model_validate(row, from_attributes=True)

    async def delete(self, order: PlannedDeletion) -> Deletion:
        """An instance that has changed since the order stays."""
        order.patient = await self._patient_of(order.instances[0])
        for start in range(0, len(order.instances), _AT_ONCE):
            some = order.instances[start : start + _AT_ONCE]
            deleted, keys = await self._tables.write(partial(self._delete_rows, order, some))
            order.deleted += deleted
            self._outbox.wake()
            await self._discarded_files.delete(keys)
        await self._correction_repository.save_changes()
        log.info(
            "study deleted",
            correlation_id=order.study_uid,
            cause=order.cause,
            instances=order.deleted,
        )
        return Deletion.model_validate(order.record(order.deleted))

    async def _patient_of(self, instance: InstanceStatus) -> audit.Subject:
        own_row = sa.select(studies.c.attributes).filter_by(id=instance.study)
        study = await self._tables.read(lambda db: db.scalar(own_row))
        return audit.Subject.of(study) if study else await patient_in_file(self._blobs, instance)

    def _delete_rows(
        self, order: PlannedDeletion, some: Sequence[InstanceStatus], db: sa.Connection
    ) -> tuple[int, list[str]]:
        """Returns the number of instances, and the keys of their files."""
        wanted = [each.uid for each in some]
        self._tables.lock(db, [*wanted, study_lock(order.study_uid)])
        of_wanted = custody.select().where(custody.c.sop_instance_uid.in_(wanted))
        self._jobs.lock(db, *(row.peer for row in db.execute(of_wanted)))
        if not (uids := self._unchanged(db, order, some)):
            return 0, []
        self._announce(db, order, len(uids))
        hierarchy = Hierarchy(db, self._tables, None)
        hierarchy.file([], uids)
        db.execute(instances.delete().where(instances.c.uid.in_(uids)))
        hierarchy.prune()
        theirs = custody.delete().where(custody.c.sop_instance_uid.in_(uids))
        records = db.execute(theirs.returning(*custody.c["job", "state"])).all()
        owed = (row for row in records if row.state in OWED)
        cancel_idle_jobs(db, self._jobs, owed, "Its study was deleted.")
        self._correction_repository.end_rejections(db, uids)
        keys = _discard_versions(db, uids)
        if order.cause == "by hand":
            due_dates.reconsider(db, [order.study_uid])
            patient_id = order.patient.patient_id
            theirs_too = (
                [] if patient_id is None else patient_dose_uids(db, order.study_uid, patient_id)
            )
            enter_doses(db, self._tables, (), {*uids, *theirs_too})
        return len(uids), keys

    def _unchanged(
        self, db: sa.Connection, order: PlannedDeletion, some: Sequence[InstanceStatus]
    ) -> list[str]:
        if order.received_at is not None:
            latest = sa.select(retention.c.received_at).filter_by(study_uid=order.study_uid)
            if db.scalar(latest) != order.received_at:
                return []
        decided = {each.uid: each.blob_key for each in some}
        now = study_status(db, order.study_uid, archives(self._source.current), only=decided)
        return [
            each.uid
            for each in now
            if each.blob_key == decided[each.uid] and (order.force or not each.obstacle)
        ]

    def _announce(self, db: sa.Connection, order: PlannedDeletion, deleted: int) -> None:
        uid = order.study_uid
        upsert(db, self._tables, deletions, [order.record(order.deleted + deleted)])
        event = StudyDeleted(
            correlation_id=uid, study_instance_uid=uid, instances=deleted, cause=order.cause
        )
        self._outbox.add(db, [event])
        patient = audit.Study(
            patient_id=order.patient.patient_id or "", patient_name=order.patient.patient_name
        )
        detail = f"{count(deleted, 'instance')}; {order.cause}. {order.reason}"
        entry = audit.Entry(kind="study-deleted", studies={uid: patient}, detail=detail)
        self._outbox.audit(db, [entry])


def _patient_suffix(study_uid: str, patient_id: str | None) -> str:
    """It ends a deletion's ID, so that the record is found by its patient but names nobody."""
    if patient_id is None:
        return ""
    digest = hashlib.sha256(f"{study_uid} {patient_id}".encode(errors="replace"))
    return f"-{digest.hexdigest()[:8]}"


def _require_safe(of_each_patient: Sequence[Sequence[InstanceStatus]]) -> None:
    if len(of_each_patient) > 1:
        raise UsageError(
            f"Nothing was deleted: {len(of_each_patient)} patients have a study with this UID. "
            "Name one with --patient-id. Without that, --force deletes the studies of all of them."
        )
    (statuses,) = of_each_patient
    if any(each.study is None for each in statuses):
        raise UsageError("Nothing was deleted: it has rejected instances. Add --force.")
    unsafe = [each.obstacle for each in statuses if each.obstacle]
    if "conflict" in unsafe:
        why = "it has a conflict, which `dimsehub conflicts` lists"
    elif unsafe:
        why = f"{len(unsafe)} instances are not committed by an archive, or are owed to a peer"
    else:
        return
    raise UsageError(f"Nothing was deleted: {why}. Add --force to delete it all the same.")


def _discard_versions(db: sa.Connection, uids: Sequence[str]) -> list[str]:
    """All of these instances' versions, but not the images of another patient or study."""
    theirs = conflicts.c.sop_instance_uid.in_(uids)
    db.execute(conflicts.delete().where(theirs, conflicts.c.cause == "first copy wins"))
    unrivalled = conflicts.update().where(theirs).values(visible={})
    spared = set(map(arrival_in, db.scalars(unrivalled.returning(conflicts.c.blob_key))))
    held = sa.select(versions.c.blob_key).where(versions.c.sop_instance_uid.in_(uids))
    keys = [key for key in db.scalars(held) if arrival_in(key) not in spared]
    db.execute(
        versions.update().where(versions.c.blob_key.in_(keys)), {"discarded_at": time.time()}
    )
    return keys
