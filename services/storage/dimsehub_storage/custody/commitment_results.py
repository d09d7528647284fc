"""List the instances of a batch for the commitment service, and record the result.

The package's docstring defines these terms: batch, custody record, prior, owed, waived and
withheld.
"""

from collections.abc import AsyncGenerator
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.contracts.calls.forwarding import SentInstances
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.dicom.commitment import SopReference
from dimsehub.events import CommitmentSettled
from dimsehub.platform.jobs import JobRunner
from dimsehub.settings import Peer, SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import (
    REJECTED_REASON,
    SEND_JOB,
    CustodyRecord,
    SendItem,
    SendTarget,
    cancel_idle_jobs,
    is_record,
    queue_sends,
)
from dimsehub_storage.tables import custody, instances, series, studies, study_lock

_CANCELLED = "The commitment request was cancelled."


@dataclass(frozen=True)
class _BatchRecord(CustodyRecord):
    """A custody record in a batch, with the present state of its instance."""

    rejected_from: str | None
    current_key: str


class CommitmentResults:
    """Applies `CommitmentSettled` events to custody records.

    A record that has been queued again belongs to no batch, so a late result cannot change it.
    """

    def __init__(self, source: SettingsSource, runner: JobRunner) -> None:
        self._source = source
        self._runner = runner
        self._jobs = runner.store

    async def batch(self, request: IdRequest) -> AsyncGenerator[SentInstances]:
        """Yield the UIDs under which the instances of a batch were sent."""
        query = sa.select(*custody.c["sent_class_uid", "sent_instance_uid"]).filter_by(
            batch=request.id
        )
        rows = await self._jobs.tables.read(lambda db: db.execute(query).all())
        yield SentInstances(references=[SopReference(*row) for row in rows])

    async def record(self, events: list[CommitmentSettled]) -> None:
        await self._jobs.tables.write(partial(self._record_all, events))
        self._runner.wake()

    def _record_all(self, events: list[CommitmentSettled], db: sa.Connection) -> None:
        self._jobs.tables.lock(
            db, (study_lock(event.correlation_id) for event in events if event.failed)
        )
        self._jobs.lock(db, *(event.peer for event in events))
        changed_study_uids: set[str] = set()
        for event in events:
            records = self._records_in_result(db, event)
            waived_uids = set(event.waived)
            changed_study_uids.update(record.study_uid for record in records)
            self._record_committed(db, event, records)
            awaiting = [record for record in records if record.state in ("sent", "origin")]
            _record_waived(
                db, [record for record in awaiting if record.sent_instance_uid in waived_uids]
            )
            self._record_failed(
                db,
                event,
                [record for record in awaiting if record.sent_instance_uid in event.failed],
            )
        due_dates.reconsider(db, changed_study_uids)

    def _records_in_result(self, db: sa.Connection, event: CommitmentSettled) -> list[_BatchRecord]:
        uids = [*event.committed, *event.failed, *event.waived]
        on_instance = instances.c.uid == custody.c.sop_instance_uid
        query = sa.select(
            custody, instances.c.rejected_from, instances.c.blob_key.label("current_key")
        )
        query = query.join(instances, on_instance).where(custody.c.batch == event.batch)
        rows = db.execute(query.where(custody.c.sent_instance_uid.in_(uids)))
        return [_BatchRecord(**row._mapping) for row in rows]

    def _record_committed(
        self, db: sa.Connection, event: CommitmentSettled, records: list[_BatchRecord]
    ) -> None:
        conditions = (
            custody.c.batch == event.batch,
            custody.c.sent_instance_uid.in_(event.committed),
        )
        values = {"state": "committed", "is_committed": True, "reason": ""}
        db.execute(custody.update().where(*conditions, custody.c.state != "withheld"), values)
        failed_job_ids = (record.job for record in records if record.state == "failed")
        cancel_idle_jobs(
            db, self._jobs, failed_job_ids, "The peer has committed its instances after all."
        )

    def _record_failed(
        self, db: sa.Connection, event: CommitmentSettled, records: list[_BatchRecord]
    ) -> None:
        """Handle the instances that the peer did not commit, usually by sending them again."""
        max_resends = self._source.current.peers.get(event.peer, Peer()).commitment_resends
        resends = []
        for record in records:
            uncommit = custody.update().where(is_record(record)).values(is_committed=False)
            reason = f"Not committed: {event.failed[record.sent_instance_uid]}"
            # A prior is sent back only on a person's order, so only the request is repeated.
            if record.state == "origin":
                retry = {"batch": "", "resends": record.resends + 1}
                db.execute(uncommit, retry if record.resends < max_resends else {"reason": reason})
            elif record.rejected_from:
                db.execute(
                    uncommit, {"state": "withheld", "reason": REJECTED_REASON, "outdated_as": None}
                )
            elif record.blob_key != record.current_key:
                # The instance has changed, so the peer is owed its current version instead.
                db.execute(custody.delete().where(is_record(record)))
                if not _has_current_record(db, record):
                    item = SendItem(record.sop_instance_uid, record.current_key, record.resends)
                    resends.append((SendTarget(record.peer, _current_study_uid(db, record)), item))
            elif record.resends < max_resends:
                db.execute(uncommit)
                item = SendItem(record.sop_instance_uid, record.blob_key, record.resends + 1)
                resends.append((SendTarget(record.peer, record.study_uid), item))
            else:
                db.execute(uncommit, {"state": "failed", "reason": reason})
                self._fail_job(db, record, reason)
        queue_sends(db, self._jobs, resends)

    def _fail_job(self, db: sa.Connection, record: _BatchRecord, reason: str) -> None:
        """Put the record under a failed job, which a person can see, and retry or cancel."""
        jobs = self._jobs.jobs
        state = db.scalar(sa.select(jobs.c.state).filter_by(id=record.job))
        if state is None:  # the job finished long ago, and has been removed
            job_id = self._jobs.add(
                db, SEND_JOB, record.peer, record.study_uid, details={"of": record.job}
            )
            db.execute(custody.update().where(is_record(record)), {"job": job_id})
        elif state in ("done", "cancelled"):
            self._jobs.change(db, record.job, state="failed", reason=reason)


def _record_waived(db: sa.Connection, records: list[_BatchRecord]) -> None:
    """Record that a person has cancelled the commitment request for these records."""
    for record in records:
        if record.is_committed:
            values = {"state": "committed", "reason": ""}
        else:
            values = {
                "state": "waived" if record.state == "sent" else "origin",
                "reason": _CANCELLED,
            }
        db.execute(custody.update().where(is_record(record)), values)


def _has_current_record(db: sa.Connection, record: _BatchRecord) -> bool:
    query = sa.select(custody.c.peer).filter_by(blob_key=record.current_key, peer=record.peer)
    return bool(db.scalar(query))


def _current_study_uid(db: sa.Connection, record: _BatchRecord) -> str:
    """Return the instance's study, which a correction may have changed since it was sent."""
    study = sa.select(studies.c.uid).select_from(studies.join(series).join(instances))
    return str(
        db.scalar(study.where(instances.c.uid == record.sop_instance_uid)) or record.study_uid
    )
