"""Delete a study's instances, for a person or for retention, and record the deletion.

The package's docstring defines these terms: custody record, owed and obstacle.
"""

import hashlib
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.archive.blob_names import arrival_prefix
from dimsehub.contracts.calls.forwarding import (
    DeleteStudyRequest,
    Deletion,
    DeletionCause,
    DeletionFilter,
)
from dimsehub.errors import UsageError
from dimsehub.events import StudyDeleted
from dimsehub.platform import audit
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import SettingsSource
from dimsehub.util.ids import new_id
from dimsehub.util.wording import count
from dimsehub_storage.corrections.repository import CorrectionRepository
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.owners import group_by_patient_id, patient_dose_uids, patient_in_file
from dimsehub_storage.custody.records import OWED, archives, cancel_idle_jobs
from dimsehub_storage.custody.status import InstanceStatus, deletion_groups, study_status
from dimsehub_storage.custody.transfers import no_such_study
from dimsehub_storage.dose.register import write_doses as enter_doses
from dimsehub_storage.index.discarded_files import DiscardedFiles
from dimsehub_storage.index.hierarchy import Hierarchy
from dimsehub_storage.round_trips.records import before_deletion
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

_PAGE_SIZE = 500  # each instance of a page takes a lock


@dataclass
class PlannedDeletion:
    """The instances of one patient's study, as they were when their deletion was decided."""

    study_uid: str
    instances: Sequence[InstanceStatus]
    cause: DeletionCause
    reason: str = ""
    force: bool = False
    received_at: float | None = None  # if the study has a later receipt, nothing is deleted
    condition: Callable[[sa.Connection], bool] | None = None  # it is checked under the study's lock
    id: str = field(default_factory=lambda: new_id().hex)
    time: float = field(default_factory=time.time)
    deleted_count: int = 0  # the number of instances deleted so far
    patient: audit.AuditSubject = field(default_factory=audit.AuditSubject)  # set by `delete`

    def row(self, deleted_count: int) -> dict[str, Any]:
        """Return the row for the table `deletions`."""
        return {
            "id": self.id + _patient_suffix(self.study_uid, self.patient.patient_id),
            "study": self.study_uid,
            "time": self.time,
            "instances": deleted_count,
            "was_committed": not any(each.obstacle for each in self.instances),
            "cause": self.cause,
            "reason": self.reason,
        }


class StudyDeleter:
    """Deletes instances with their versions and custody records, and audits each deletion.

    `wait_for_index` waits until every acknowledged instance and every conflict is indexed.
    """

    def __init__(
        self,
        source: SettingsSource,
        jobs: JobStore,
        blobs: BlobStore,
        outbox: Outbox,
        correction_repository: CorrectionRepository,
        wait_for_index: Callable[[], Awaitable[object]],
    ) -> None:
        self._source = source
        self._jobs = jobs
        self._tables = jobs.tables
        self._outbox = outbox
        self._correction_repository = correction_repository
        self._wait_for_index = wait_for_index
        self._blobs = blobs
        self._limits = source.current.limits.for_services()
        self._discarded_files = DiscardedFiles(jobs.tables, blobs)

    async def delete_by_hand(self, request: DeleteStudyRequest) -> AsyncGenerator[Deletion]:
        await self._wait_for_index()
        archive_ae_titles = archives(self._source.current)
        statuses = await self._tables.read(
            lambda db: study_status(db, request.study, archive_ae_titles)
        )
        by_patient_id = await group_by_patient_id(self._tables, self._blobs, statuses, self._limits)
        chosen = [
            group
            for patient_id, group in by_patient_id.items()
            if request.patient_id in (None, patient_id)
        ]
        if not chosen:
            raise no_such_study(request.study, request.patient_id)
        if not request.force:
            _require_safe(chosen)
        for part in (part for group in chosen for part in deletion_groups(group)):
            deletion = PlannedDeletion(
                request.study, part, "by hand", request.reason, request.force
            )
            yield await self.delete(deletion)

    async def list_deletions(self, request: DeletionFilter) -> AsyncGenerator[Deletion]:
        query = deletions.select().filter_by(
            **request.model_dump(include={"study"}, exclude_none=True)
        )
        query = query.order_by(deletions.c.time, deletions.c.id)
        # An ID with no suffix belongs to an unknown patient, so it is listed for any Patient ID.
        rows = (
            row
            for row in await self._tables.read(lambda db: db.execute(query).all())
            if "-" not in row.id or row.id.endswith(_patient_suffix(row.study, request.patient_id))
        )
        for row in request.page_of(rows):
            yield Deletion.model_validate(row, from_attributes=True)

    async def delete(self, deletion: PlannedDeletion) -> Deletion:
        """Delete the planned instances, except those that have changed since the plan was made."""
        deletion.patient = await self._patient_of(deletion.instances[0])
        for start in range(0, len(deletion.instances), _PAGE_SIZE):
            page = deletion.instances[start : start + _PAGE_SIZE]
            deleted_count, keys = await self._tables.write(
                partial(self._delete_rows, deletion, page)
            )
            deletion.deleted_count += deleted_count
            self._outbox.wake()
            await self._discarded_files.delete(keys)
        await self._correction_repository.save_changes()
        log.info(
            "study deleted",
            correlation_id=deletion.study_uid,
            cause=deletion.cause,
            instances=deletion.deleted_count,
        )
        return Deletion.model_validate(deletion.row(deletion.deleted_count))

    async def _patient_of(self, instance: InstanceStatus) -> audit.AuditSubject:
        query = sa.select(studies.c.attributes).filter_by(id=instance.study)
        study = await self._tables.read(lambda db: db.scalar(query))
        if study:
            return audit.AuditSubject.of(study)
        return await patient_in_file(self._blobs, instance, self._limits)

    def _delete_rows(
        self, deletion: PlannedDeletion, page: Sequence[InstanceStatus], db: sa.Connection
    ) -> tuple[int, list[str]]:
        """Delete one page of instances. Return their number, and the keys of their files."""
        page_uids = [each.uid for each in page]
        self._tables.lock(db, [*page_uids, study_lock(deletion.study_uid)])
        custody_query = custody.select().where(custody.c.sop_instance_uid.in_(page_uids))
        self._jobs.lock(db, *(row.peer for row in db.execute(custody_query)))
        if not (uids := self._still_deletable(db, deletion, page)):
            return 0, []
        self._record_and_publish(db, deletion, len(uids))
        before_deletion(db, self._tables, uids, is_by_hand=deletion.cause == "by hand")
        hierarchy = Hierarchy(db, self._tables, None)
        hierarchy.place([], uids)  # locks their studies, and remembers them for `prune`
        db.execute(instances.delete().where(instances.c.uid.in_(uids)))
        hierarchy.prune()
        delete_records = custody.delete().where(custody.c.sop_instance_uid.in_(uids))
        records = db.execute(delete_records.returning(*custody.c["job", "state"])).all()
        owed_job_ids = (row.job for row in records if row.state in OWED)
        cancel_idle_jobs(db, self._jobs, owed_job_ids, "The study was deleted.")
        self._correction_repository.end_rejections(db, uids)
        keys = _discard_versions(db, uids)
        # Dose records outlive retention, but not a deletion by hand.
        if deletion.cause == "by hand":
            due_dates.reconsider(db, [deletion.study_uid])
            patient_id = deletion.patient.patient_id
            patients_doses = (
                [] if patient_id is None else patient_dose_uids(db, deletion.study_uid, patient_id)
            )
            enter_doses(db, self._tables, (), {*uids, *patients_doses})
        return len(uids), keys

    def _still_deletable(
        self, db: sa.Connection, deletion: PlannedDeletion, page: Sequence[InstanceStatus]
    ) -> list[str]:
        """Check the plan again under the locks, and return the UIDs that may still be deleted."""
        if deletion.condition and not deletion.condition(db):
            return []
        if deletion.received_at is not None:
            latest = sa.select(retention.c.received_at).filter_by(study_uid=deletion.study_uid)
            if db.scalar(latest) != deletion.received_at:
                return []
        planned_keys = {each.uid: each.blob_key for each in page}
        statuses = study_status(
            db, deletion.study_uid, archives(self._source.current), only=planned_keys
        )
        return [
            each.uid
            for each in statuses
            if each.blob_key == planned_keys[each.uid] and (deletion.force or not each.obstacle)
        ]

    def _record_and_publish(
        self, db: sa.Connection, deletion: PlannedDeletion, deleted_count: int
    ) -> None:
        uid = deletion.study_uid
        upsert(db, self._tables, deletions, [deletion.row(deletion.deleted_count + deleted_count)])
        event = StudyDeleted(
            correlation_id=uid,
            study_instance_uid=uid,
            instances=deleted_count,
            cause=deletion.cause,
        )
        self._outbox.add(db, [event])
        patient = audit.AuditedStudy(
            patient_id=deletion.patient.patient_id or "", patient_name=deletion.patient.patient_name
        )
        detail = f"{count(deleted_count, 'instance')}; {deletion.cause}. {deletion.reason}"
        audit_entry = audit.AuditEntry(kind="study-deleted", studies={uid: patient}, detail=detail)
        self._outbox.audit(db, [audit_entry])


def _patient_suffix(study_uid: str, patient_id: str | None) -> str:
    """Return the end of a deletion's ID: a hash that finds its patient without naming them."""
    if patient_id is None:
        return ""
    digest = hashlib.sha256(f"{study_uid} {patient_id}".encode(errors="replace"))
    return f"-{digest.hexdigest()[:8]}"


def _require_safe(of_each_patient: Sequence[Sequence[InstanceStatus]]) -> None:
    """Raise `UsageError` if the deletion needs `--force`."""
    if len(of_each_patient) > 1:
        raise UsageError(
            f"Nothing was deleted: {len(of_each_patient)} patients have a study with this UID. "
            "Name one with --patient-id. Without that, --force deletes the studies of all of them."
        )
    (statuses,) = of_each_patient
    if any(each.study is None for each in statuses):
        raise UsageError("Nothing was deleted: the study has rejected instances. Add --force.")
    unsafe = [each.obstacle for each in statuses if each.obstacle]
    if "conflict" in unsafe:
        problem = "the study has a conflict, which `dimsehub conflicts` lists"
    elif unsafe:
        problem = f"{len(unsafe)} instances are not committed by an archive, or are owed to a peer"
    else:
        return
    raise UsageError(f"Nothing was deleted: {problem}. Add --force to delete it anyway.")


def _discard_versions(db: sa.Connection, uids: Sequence[str]) -> list[str]:
    """Mark the instances' versions as discarded, and return their keys.

    Hidden copies of another patient or study are kept.
    """
    is_of_instances = conflicts.c.sop_instance_uid.in_(uids)
    db.execute(conflicts.delete().where(is_of_instances, conflicts.c.cause == "first copy wins"))
    clear_visible = conflicts.update().where(is_of_instances).values(visible={})
    hidden_arrivals = set(
        map(arrival_prefix, db.scalars(clear_visible.returning(conflicts.c.blob_key)))
    )
    query = sa.select(versions.c.blob_key).where(versions.c.sop_instance_uid.in_(uids))
    keys = [key for key in db.scalars(query) if arrival_prefix(key) not in hidden_arrivals]
    db.execute(
        versions.update().where(versions.c.blob_key.in_(keys)), {"discarded_at": time.time()}
    )
    return keys
