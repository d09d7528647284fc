"""The rejection notes that a send job delivers before it sends any instance.

A rejection note tells a peer to drop instances. The package's docstring defines these terms:
withdrawal, replacement, custody record and withheld.
"""

import asyncio
import io
import json
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.dicom.rejection_notes import (
    KEY_OBJECT_SELECTION,
    PATIENT_AND_STUDY,
    RejectedInstance,
    build_rejection_note,
)
from dimsehub.dicom.uids import EXPLICIT, derived_uid
from dimsehub.platform.jobs import Job, JobStore
from dimsehub.platform.peers.outgoing import OutgoingInstance
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import (
    AT_PEER,
    OWED,
    REJECTED_REASON,
    CustodyRecord,
    is_record,
    new_record,
    records_of_instances,
)
from dimsehub_storage.custody.withdrawals import WithdrawalRow
from dimsehub_storage.tables import custody, instances, series, studies, upsert, withdrawals


class _IndexedInstance(NamedTuple):
    uid: str
    blob_key: str
    rejected_from: str | None
    study: str | None


class PendingRejectionNotes:
    """Builds the rejection notes of one send job, and records that the peer has stored them."""

    def __init__(self, jobs: JobStore, job: Job) -> None:
        self._jobs = jobs
        self._job = job
        self._withdrawals_by_note: dict[str, list[WithdrawalRow]] = {}

    async def make(self) -> list[OutgoingInstance]:
        """Return one note for each patient, study and reason."""
        grouped = defaultdict(list)
        for row in await self._jobs.tables.read(self._unsent):
            study = {k: row.attributes[k] for k in PATIENT_AND_STUDY if k in row.attributes}
            study["StudyInstanceUID"] = row.sent_study_uid
            grouped[row.reason, json.dumps(study)].append(row)
        notes = []
        for (reason, study_json), rows in grouped.items():
            rejected = [
                RejectedInstance(
                    row.sent_class_uid,
                    row.sent_instance_uid,
                    row.sent_series_uid,
                    "Rows" in row.attributes,  # whether it is an image
                )
                for row in rows
            ]
            uid = derived_uid(
                "rejection note", reason, *sorted(row.sent_instance_uid for row in rows)
            )
            data = await asyncio.to_thread(
                build_rejection_note, uid, reason, json.loads(study_json), rejected
            )
            notes.append(
                OutgoingInstance(KEY_OBJECT_SELECTION, uid, EXPLICIT, partial(io.BytesIO, data), 0)
            )
            self._withdrawals_by_note[uid] = rows
        return notes

    def record_delivery(self, note: OutgoingInstance, db: sa.Connection) -> None:
        """Record that the peer has dropped the note's instances, and queue their replacements."""
        peer = self._job.queue
        note_withdrawals = self._withdrawals_by_note[note.sop_instance_uid]
        self._jobs.lock(db, peer)
        withdrawn_uids = {row.sent_instance_uid for row in note_withdrawals}
        for uid in withdrawn_uids:
            update = withdrawals.update().filter_by(peer=peer, sent_instance_uid=uid)
            db.execute(update, {"state": "sent", "attributes": {}})
        uids = [row.sop_instance_uid for row in note_withdrawals]
        records = defaultdict(list)
        for record in records_of_instances(db, uids):
            if record.peer == peer:
                records[record.sop_instance_uid].append(record)
        columns = *instances.c["uid", "blob_key", "rejected_from"], studies.c.uid.label("study")
        query = sa.select(*columns).select_from(instances.outerjoin(series).outerjoin(studies))
        indexed_instances = [
            _IndexedInstance._make(row)
            for row in select_in_batches(db, query, instances.c.uid, uids)
        ]
        for instance in indexed_instances:
            withdrawn_records = [
                record
                for record in records[instance.uid]
                if record.state in AT_PEER and record.sent_instance_uid in withdrawn_uids
            ]
            self._queue_replacement(
                db,
                instance,
                withdrawn_records,
                [record for record in records[instance.uid] if record not in withdrawn_records],
            )
        study_uids = (instance.study or instance.rejected_from for instance in indexed_instances)
        due_dates.reconsider(db, filter(None, study_uids))

    def _queue_replacement(
        self,
        db: sa.Connection,
        instance: _IndexedInstance,
        withdrawn_records: Sequence[CustodyRecord],
        other_records: Sequence[CustodyRecord],
    ) -> None:
        """Replace the withdrawn records with a record of the current version, if it has none."""
        for row in withdrawn_records:
            db.execute(custody.delete().where(is_record(row)))
        if any(
            each.blob_key == instance.blob_key and each.state in (*OWED, *AT_PEER)
            for each in other_records
        ):
            return
        record = new_record(
            blob_key=instance.blob_key,
            peer=self._job.queue,
            sop_instance_uid=instance.uid,
            study_uid=instance.study or instance.rejected_from or instance.uid,
            state="queued",
            job=self._job.id,
        )
        if instance.rejected_from:  # retention may delete it only if the archive had committed it
            was_committed = any(
                each.is_committed and each.blob_key == instance.blob_key
                for each in withdrawn_records
            )
            record |= {
                "state": "withheld",
                "reason": REJECTED_REASON,
                "is_committed": was_committed,
            }
        upsert(db, self._jobs.tables, custody, [record])

    def _unsent(self, db: sa.Connection) -> list[WithdrawalRow]:
        """Return the job's unsent withdrawals.

        They include another job's withdrawal if this job would otherwise send the replacement
        before the note.
        """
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
        rows = (WithdrawalRow(**row._mapping) for query in queries for row in db.execute(query))
        return list({row.sent_instance_uid: row for row in rows}.values())
