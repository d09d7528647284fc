"""The part of a send job that comes first: its rejection notes."""

import asyncio
import io
import json
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom.outgoing import Outgoing
from dimsehub.dicom.rejection_notes import (
    KEY_OBJECT_SELECTION,
    PATIENT_AND_STUDY,
    RejectedInstance,
    make_note,
)
from dimsehub.dicom.uids import EXPLICIT, derived_uid
from dimsehub.platform.jobs import Job, JobStore
from dimsehub.platform.ports.tables import among
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import AT_PEER, OWED, REJECTED_REASON, is_record, new_record
from dimsehub_storage.tables import custody, instances, series, studies, upsert, withdrawals


class PendingRejectionNotes:
    """Makes a job's notes, and records that they have arrived."""

    def __init__(self, jobs: JobStore, job: Job) -> None:
        self._jobs, self._job = jobs, job
        self._named: dict[str, list[Any]] = {}

    async def make(self) -> list[Outgoing]:
        """One for each patient, study and reason."""
        grouped = defaultdict(list)
        for row in await self._jobs.tables.read(self._unsent):
            study = {k: row.attributes[k] for k in PATIENT_AND_STUDY if k in row.attributes}
            study["StudyInstanceUID"] = row.sent_study_uid
            grouped[row.reason, json.dumps(study)].append(row)
        notes = []
        for (reason, study_json), rows in grouped.items():
            named = [
                RejectedInstance(
                    r.sent_class_uid, r.sent_instance_uid, r.sent_series_uid, "Rows" in r.attributes
                )
                for r in rows
            ]
            uid = derived_uid("rejection note", reason, *sorted(r.sent_instance_uid for r in rows))
            data = await asyncio.to_thread(make_note, uid, reason, json.loads(study_json), named)
            notes.append(
                Outgoing(KEY_OBJECT_SELECTION, uid, EXPLICIT, partial(io.BytesIO, data), 0)
            )
            self._named[uid] = rows
        return notes

    def record_arrival(self, note: Outgoing, db: sa.Connection) -> None:
        """The peer no longer has what the note names, and is owed what is not rejected."""
        peer, named = self._job.queue, self._named[note.sop_instance_uid]
        self._jobs.lock(db, peer)
        withdrawn = {row.sent_instance_uid for row in named}
        for uid in withdrawn:
            own = withdrawals.update().filter_by(peer=peer, sent_instance_uid=uid)
            db.execute(own, {"state": "sent", "attributes": {}})
        uids = [row.sop_instance_uid for row in named]
        records = defaultdict(list)
        for row in among(
            db, custody.select().filter_by(peer=peer), custody.c.sop_instance_uid, uids
        ):
            records[row.sop_instance_uid].append(row)
        columns = *instances.c["uid", "blob_key", "rejected_from"], studies.c.uid.label("study")
        held = sa.select(*columns).select_from(instances.outerjoin(series).outerjoin(studies))
        current = among(db, held, instances.c.uid, uids)
        for instance in current:
            gone = [
                r
                for r in records[instance.uid]
                if r.state in AT_PEER and r.sent_instance_uid in withdrawn
            ]
            self._replace(db, instance, gone, [r for r in records[instance.uid] if r not in gone])
        due_dates.reconsider(
            db,
            (row.study or row.rejected_from for row in current if row.study or row.rejected_from),
        )

    def _replace(
        self, db: sa.Connection, instance: Any, gone: Sequence[Any], others: Sequence[Any]
    ) -> None:
        for row in gone:
            db.execute(custody.delete().where(is_record(row)))
        if any(r.blob_key == instance.blob_key and r.state in (*OWED, *AT_PEER) for r in others):
            return
        record = new_record(
            blob_key=instance.blob_key,
            peer=self._job.queue,
            sop_instance_uid=instance.uid,
            study_uid=instance.study or instance.rejected_from or instance.uid,
            state="queued",
            job=self._job.id,
        )
        if instance.rejected_from:  # retention may delete it if the archive had committed it
            was_committed = any(r.is_committed and r.blob_key == instance.blob_key for r in gone)
            record |= {
                "state": "withheld",
                "reason": REJECTED_REASON,
                "is_committed": was_committed,
            }
        upsert(db, self._jobs.tables, custody, [record])

    def _unsent(self, db: sa.Connection) -> list[Any]:
        """Also another job's, if this job would send the replacement ahead of the note."""
        unsent = (
            withdrawals.select()
            .filter_by(peer=self._job.queue)
            .where(withdrawals.c.state != "sent")
        )
        queued = sa.select(custody.c.sop_instance_uid).filter_by(job=self._job.id, state="queued")
        queries = (
            unsent.filter_by(job=self._job.id),
            unsent.where(withdrawals.c.sop_instance_uid.in_(queued)),
        )
        return list({row.sent_instance_uid: row for q in queries for row in db.execute(q)}.values())
