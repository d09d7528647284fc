"""Our part in having a peer commit what we sent: say what that was, and take in the result."""

from collections.abc import AsyncGenerator
from functools import partial

import sqlalchemy as sa

from dimsehub.calls.forwarding import Sent
from dimsehub.calls.jobs import ById
from dimsehub.dicom.commitment import Reference
from dimsehub.events import CommitmentSettled
from dimsehub.jobs import Runner
from dimsehub.settings import Peer, SettingsSource
from dimsehub_storage.custody.records import Dispatch, Parcel, queue
from dimsehub_storage.tables import deliveries


class Settlement:
    def __init__(self, source: SettingsSource, runner: Runner) -> None:
        self._source, self._runner, self._jobs = source, runner, runner.store

    async def sent(self, batch: ById) -> AsyncGenerator[Sent]:
        query = sa.select(*deliveries.c["sent_class_uid", "sent_instance_uid"]).filter_by(
            batch=batch.id
        )
        rows = await self._jobs.tables.read(lambda db: db.execute(query).all())
        yield Sent(references=[Reference(*row) for row in rows])

    async def settle(self, events: list[CommitmentSettled]) -> None:
        await self._jobs.tables.write(partial(self._settle_all, events))
        self._runner.wake()

    def _settle_all(self, events: list[CommitmentSettled], db: sa.Connection) -> None:
        self._jobs.lock(db, *(event.peer for event in events))
        for event in events:
            # What has been queued again belongs to no batch, so a late result cannot touch it.
            of_batch = deliveries.c.batch == event.batch
            named = deliveries.c.sent_instance_uid.in_
            committed = deliveries.update().where(of_batch, named(event.committed))
            db.execute(committed, {"state": "committed", "reason": ""})
            if event.failed:
                self._fail(
                    db, event, of_batch & named(event.failed) & (deliveries.c.state == "sent")
                )

    def _fail(
        self, db: sa.Connection, event: CommitmentSettled, which: sa.ColumnElement[bool]
    ) -> None:
        allowed = self._source.current.peers.get(event.peer, Peer()).commitment_resends
        rows = db.execute(deliveries.select().where(which)).all()
        again = [
            (
                Dispatch(row.peer, row.study_uid),
                Parcel(row.sop_instance_uid, row.blob_key, row.resends + 1),
            )
            for row in rows
            if row.resends < allowed
        ]
        queue(db, self._jobs, again)
        for row in rows:
            if row.resends >= allowed:
                reason = f"Not committed: {event.failed[row.sent_instance_uid]}"
                own = deliveries.update().filter_by(
                    sop_instance_uid=row.sop_instance_uid, peer=row.peer
                )
                db.execute(own, {"state": "failed", "reason": reason})
                # So that it shows among the failed jobs, and can be retried there.
                job = self._jobs.jobs.update().filter_by(id=row.job, state="done")
                db.execute(job, {"state": "failed", "reason": reason})
