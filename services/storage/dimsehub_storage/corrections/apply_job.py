"""The job that brings the instances of a correction's studies into line with all in force."""

from functools import partial

import sqlalchemy as sa

from dimsehub.dicom.query.models import Level
from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import Job, JobStore, Kind
from dimsehub.platform.ports.tables import among
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections.rules import Correction
from dimsehub_storage.custody.records import AT_PEER, SendItem, SendTarget, queue_sends
from dimsehub_storage.dose.register import DoseRegister
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.tables import (
    corrections,
    custody,
    instances,
    joined_to_level,
    studies,
    study_lock,
)

_AT_ONCE = 100
_FINISHED = {"applying": "applied", "undoing": "undone"}


class ApplyCorrectionJob(Kind):
    """What is still owed to a peer goes as it is now. What has gone goes again only on request."""

    def __init__(
        self, source: SettingsSource, jobs: JobStore, indexer: Indexer, doses: DoseRegister
    ) -> None:
        self._source, self._jobs, self._tables = source, jobs, jobs.tables
        self._indexer, self._doses = indexer, doses

    async def run(self, job: Job) -> None:
        own = corrections.c.id == job.subject
        row = await self._tables.read(lambda db: db.execute(corrections.select().where(own)).one())
        correction = Correction.model_validate_json(row.content)
        classes, problems = await self._tables.read(partial(_instances, correction)), []
        uids = list(classes)
        for start in range(0, len(uids), _AT_ONCE):
            some = uids[start : start + _AT_ONCE]
            problems += await self._indexer.apply(
                InstanceChange(uid, must_be_readable=True) for uid in some
            )
            if "resend" in job.details:
                await self._tables.write(partial(self._resend, correction, some))
        if correction.kind == "reject":  # it makes no new version, so no event tells of it
            await self._doses.read_if_possible(classes)
        if problems:
            raise DimsehubError(
                f"{len(problems)} of {len(uids)} stay as they are. {problems[0].reason}"
            )
        unchanged = corrections.update().where(own).filter_by(state=row.state)
        finished = unchanged.values(state=_FINISHED.get(row.state, row.state))
        await self._tables.write(lambda db: db.execute(finished).close())

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [f"`dimsehub correct explain {job.subject}` shows what it changes."]

    def _resend(self, correction: Correction, uids: list[str], db: sa.Connection) -> None:
        self._tables.lock(db, [*uids, *map(study_lock, correction.studies)])
        current = instances.c.blob_key.label("current_key"), studies.c.uid.label("current_study")
        records = sa.select(custody, *current).select_from(
            joined_to_level(Level.IMAGE).join(
                custody, custody.c.sop_instance_uid == instances.c.uid
            )
        )
        self._jobs.lock(db, *(row.peer for row in among(db, records, instances.c.uid, uids)))
        rows = among(db, records, instances.c.uid, uids)
        up_to_date = {
            (row.blob_key, row.peer)
            for row in rows
            if row.blob_key == row.current_key and row.state in (*AT_PEER, "queued")
        }
        known_peers = self._source.current.peers  # one with notes gets its replacements anyway
        sends = [
            (
                SendTarget(row.peer, row.current_study),
                SendItem(row.sop_instance_uid, row.current_key),
            )
            for row in rows
            if row.state in AT_PEER and (row.current_key, row.peer) not in up_to_date
            if row.peer in known_peers and not known_peers[row.peer].rejection_notes
        ]
        queue_sends(db, self._jobs, sends)


def _instances(correction: Correction, db: sa.Connection) -> dict[str, str]:
    """The SOP Instance UIDs in its studies, each with its SOP class."""
    wanted = sa.select(instances.c.uid, instances.c.sop_class_uid)
    shown = among(
        db, wanted.select_from(joined_to_level(Level.IMAGE)), studies.c.uid, correction.studies
    )
    rejected = among(db, wanted, instances.c.rejected_from, correction.studies)
    return {row.uid: row.sop_class_uid for row in shown + rejected}
