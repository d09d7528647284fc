"""The job that brings the instances of a correction's studies into line with all in force."""

from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom.query.models import Level
from dimsehub.errors import DimsehubError
from dimsehub.jobs import Job, JobStore, Kind
from dimsehub.ports.tables import among
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections.rules import Correction
from dimsehub_storage.custody.records import Dispatch, Parcel, queue
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.tables import corrections, deliveries, instances, joined, series, studies

HAD = ("sent", "committed")

_AT_ONCE = 100
_REJECTED = "It was rejected."
_FINISHED = {"applying": "applied", "undoing": "undone"}


class Apply(Kind):
    def __init__(self, source: SettingsSource, jobs: JobStore, indexer: Indexer) -> None:
        self._source, self._jobs, self._tables, self._indexer = source, jobs, jobs.tables, indexer

    async def run(self, job: Job) -> None:
        own = corrections.c.id == job.subject
        row = await self._tables.read(lambda db: db.execute(corrections.select().where(own)).one())
        correction = Correction.model_validate_json(row.content)
        held, problems = await self._tables.read(partial(_held, correction)), []
        for start in range(0, len(held), _AT_ONCE):
            some = held[start : start + _AT_ONCE]
            problems += await self._indexer.refresh(each.key for each in some)
            resend = "resend" in job.details
            await self._tables.write(partial(self._redirect, some, resend))
        if problems:
            raise DimsehubError(
                f"{len(problems)} of {len(held)} stay as they are. {problems[0].reason}"
            )
        unchanged = corrections.update().where(own).filter_by(state=row.state)
        finished = unchanged.values(state=_FINISHED.get(row.state, row.state))
        await self._tables.write(lambda db: db.execute(finished).close())

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [f"`dimsehub correct explain {job.subject}` shows what it changes."]

    def _redirect(self, some: list[Any], resend: bool, db: sa.Connection) -> None:
        """What is still to go goes as it is now. What has gone goes again only if that is asked."""
        now = (
            instances.c.blob_key.label("key"),
            instances.c.rejected_from,
            studies.c.uid.label("study"),
        )
        found = sa.select(deliveries, *now).select_from(
            deliveries.join(instances, instances.c.uid == deliveries.c.sop_instance_uid)
            .outerjoin(series)
            .outerjoin(studies)
        )
        uids = [each.uid for each in some]
        self._jobs.lock(db, *(row.peer for row in among(db, found, instances.c.uid, uids)))
        again = []
        for row in among(db, found, instances.c.uid, uids):
            own = deliveries.update().filter_by(
                sop_instance_uid=row.sop_instance_uid, peer=row.peer
            )
            is_stale, is_owed = row.blob_key != row.key, row.state in ("queued", "failed")
            if row.rejected_from:
                if is_owed:
                    db.execute(own, {"state": "withheld", "reason": _REJECTED})
            elif row.reason == _REJECTED or (resend and is_stale and row.state in HAD):
                if row.peer in self._source.current.peers:
                    parcel = Parcel(row.sop_instance_uid, row.key)
                    again.append((Dispatch(row.peer, row.study or row.study_uid), parcel))
            elif is_stale and is_owed:
                db.execute(own, {"blob_key": row.key})
        queue(db, self._jobs, again)


def _held(correction: Correction, db: sa.Connection) -> list[Any]:
    """With the key of each one's copy as it was before any correction."""
    key = sa.func.coalesce(instances.c.uncorrected_key, instances.c.blob_key).label("key")
    wanted = sa.select(instances.c.uid, key)
    shown = among(db, wanted.select_from(joined(Level.IMAGE)), studies.c.uid, correction.studies)
    return shown + among(db, wanted, instances.c.rejected_from, correction.studies)
