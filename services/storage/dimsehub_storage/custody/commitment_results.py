"""Our part in having a peer commit a batch: say what is in it, and record the result."""

from collections.abc import AsyncGenerator
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.calls.forwarding import Sent
from dimsehub.contracts.calls.jobs import ById
from dimsehub.dicom.commitment import Reference
from dimsehub.events import CommitmentSettled
from dimsehub.platform.jobs import Runner
from dimsehub.settings import Peer, SettingsSource
from dimsehub_storage.custody import due_dates
from dimsehub_storage.custody.records import (
    REJECTED_REASON,
    SEND_JOB,
    SendItem,
    SendTarget,
    cancel_idle_jobs,
    is_record,
    queue_sends,
)
from dimsehub_storage.tables import custody, instances, series, studies, study_lock

_CANCELLED = "Its commitment request was cancelled."


class CommitmentResults:
    """What has been queued again belongs to no batch, so a late result cannot touch it."""

    def __init__(self, source: SettingsSource, runner: Runner) -> None:
        self._source, self._runner, self._jobs = source, runner, runner.store

    async def batch(self, wanted: ById) -> AsyncGenerator[Sent]:
        query = sa.select(*custody.c["sent_class_uid", "sent_instance_uid"]).filter_by(
            batch=wanted.id
        )
        rows = await self._jobs.tables.read(lambda db: db.execute(query).all())
        yield Sent(references=[Reference(*row) for row in rows])

    async def record(self, events: list[CommitmentSettled]) -> None:
        await self._jobs.tables.write(partial(self._record_all, events))
        self._runner.wake()

    def _record_all(self, events: list[CommitmentSettled], db: sa.Connection) -> None:
        self._jobs.tables.lock(db, (study_lock(e.correlation_id) for e in events if e.failed))
        self._jobs.lock(db, *(event.peer for event in events))
        changed: set[str] = set()
        for event in events:
            rows, waived = self._named(db, event), set(event.waived)
            changed.update(row.study_uid for row in rows)
            self._commit(db, event, rows)
            awaiting = [row for row in rows if row.state in ("sent", "origin")]
            _waive(db, [row for row in awaiting if row.sent_instance_uid in waived])
            self._fail(
                db, event, [row for row in awaiting if row.sent_instance_uid in event.failed]
            )
        due_dates.reconsider(db, changed)

    def _named(self, db: sa.Connection, event: CommitmentSettled) -> list[Any]:
        uids = [*event.committed, *event.failed, *event.waived]
        instance = instances.c.uid == custody.c.sop_instance_uid
        query = sa.select(
            custody, instances.c.rejected_from, instances.c.blob_key.label("current_key")
        )
        query = query.join(instances, instance).where(custody.c.batch == event.batch)
        return list(db.execute(query.where(custody.c.sent_instance_uid.in_(uids))))

    def _commit(self, db: sa.Connection, event: CommitmentSettled, rows: list[Any]) -> None:
        named = custody.c.batch == event.batch, custody.c.sent_instance_uid.in_(event.committed)
        values = {"state": "committed", "is_committed": True, "reason": ""}
        db.execute(custody.update().where(*named, custody.c.state != "withheld"), values)
        failed = (row for row in rows if row.state == "failed")
        cancel_idle_jobs(db, self._jobs, failed, "The peer has committed its instances after all.")

    def _fail(self, db: sa.Connection, event: CommitmentSettled, rows: list[Any]) -> None:
        allowed = self._source.current.peers.get(event.peer, Peer()).commitment_resends
        again = []
        for row in rows:
            own = custody.update().where(is_record(row)).values(is_committed=False)
            reason = f"Not committed: {event.failed[row.sent_instance_uid]}"
            if row.state == "origin":  # it is never sent back unless a person orders that
                retry = {"batch": "", "resends": row.resends + 1}
                db.execute(own, retry if row.resends < allowed else {"reason": reason})
            elif row.rejected_from:
                db.execute(
                    own, {"state": "withheld", "reason": REJECTED_REASON, "outdated_as": None}
                )
            elif row.blob_key != row.current_key:
                # The peer is owed the instance as it is now, unless that is seen to already.
                db.execute(custody.delete().where(is_record(row)))
                if not _has_current_record(db, row):
                    item = SendItem(row.sop_instance_uid, row.current_key, row.resends)
                    again.append((SendTarget(row.peer, _study_of(db, row)), item))
            elif row.resends < allowed:
                db.execute(own)
                item = SendItem(row.sop_instance_uid, row.blob_key, row.resends + 1)
                again.append((SendTarget(row.peer, row.study_uid), item))
            else:
                db.execute(own, {"state": "failed", "reason": reason})
                self._fail_job(db, row, reason)
        queue_sends(db, self._jobs, again)

    def _fail_job(self, db: sa.Connection, row: Any, reason: str) -> None:
        """So that it shows among the failed jobs, where a person can retry or cancel it."""
        jobs = self._jobs.jobs
        state = db.scalar(sa.select(jobs.c.state).filter_by(id=row.job))
        if state is None:  # finished jobs are removed in time
            job_id = self._jobs.add(db, SEND_JOB, row.peer, row.study_uid, details={"of": row.job})
            db.execute(custody.update().where(is_record(row)), {"job": job_id})
        elif state in ("done", "cancelled"):
            self._jobs.change(db, row.job, state="failed", reason=reason)


def _waive(db: sa.Connection, rows: list[Any]) -> None:
    for row in rows:
        if row.is_committed:
            values = {"state": "committed", "reason": ""}
        else:
            values = {"state": "waived" if row.state == "sent" else "origin", "reason": _CANCELLED}
        db.execute(custody.update().where(is_record(row)), values)


def _has_current_record(db: sa.Connection, row: Any) -> bool:
    own = sa.select(custody.c.peer).filter_by(blob_key=row.current_key, peer=row.peer)
    return bool(db.scalar(own))


def _study_of(db: sa.Connection, row: Any) -> str:
    """A correction may have moved the instance since it was sent."""
    study = sa.select(studies.c.uid).select_from(studies.join(series).join(instances))
    return str(db.scalar(study.where(instances.c.uid == row.sop_instance_uid)) or row.study_uid)
