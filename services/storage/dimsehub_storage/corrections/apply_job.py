"""The job that applies or undoes a correction, by having the indexer revisit its studies."""

from functools import partial

import sqlalchemy as sa

from dimsehub.dicom.query.models import Level
from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import Job, JobHandler, JobStore
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub.settings import SettingsSource
from dimsehub_storage.corrections.rules import Correction
from dimsehub_storage.custody.records import AT_PEER, SendItem, SendTarget, queue_sends
from dimsehub_storage.dose.register import DoseRegister
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.tables import (
    conflicts,
    corrections,
    custody,
    instances,
    joined_to_level,
    studies,
    study_lock,
)

_PAGE_SIZE = 100
_FINAL_STATE = {"applying": "applied", "undoing": "undone"}


class ApplyCorrectionJob(JobHandler):
    """Brings each instance of a correction's studies into line with all corrections in force.

    An instance that the hub must still send to a peer is sent in its corrected form. One that was
    already sent is sent again only if the correction requests that.
    """

    def __init__(
        self, source: SettingsSource, jobs: JobStore, indexer: Indexer, doses: DoseRegister
    ) -> None:
        self._source = source
        self._jobs = jobs
        self._tables = jobs.tables
        self._indexer = indexer
        self._doses = doses

    async def run(self, job: Job) -> None:
        is_correction = corrections.c.id == job.subject
        row = await self._tables.read(
            lambda db: db.execute(corrections.select().where(is_correction)).one()
        )
        correction = Correction.model_validate_json(row.content)
        sop_classes = await self._tables.read(partial(_instances_of, correction))
        problems = []
        uids = list(sop_classes)
        for start in range(0, len(uids), _PAGE_SIZE):
            page = uids[start : start + _PAGE_SIZE]
            problems += await self._indexer.apply(
                InstanceChange(uid, must_be_readable=True) for uid in page
            )
            if "resend" in job.details:
                await self._tables.write(partial(self._resend, correction, page))
        # A hidden copy in these studies is corrected too, which can change or end its conflict.
        disputed = await self._tables.read(partial(_with_hidden_copies, correction))
        for start in range(0, len(disputed), _PAGE_SIZE):
            await self._indexer.apply(map(InstanceChange, disputed[start : start + _PAGE_SIZE]))
        # A rejection makes no new version, so no event would update the dose records.
        if correction.kind == "reject":
            await self._doses.read_if_possible(sop_classes)
        if problems:
            raise DimsehubError(
                f"{len(problems)} of {len(uids)} instances were not corrected. {problems[0].reason}"
            )
        unchanged = corrections.update().where(is_correction).filter_by(state=row.state)
        finished = unchanged.values(state=_FINAL_STATE.get(row.state, row.state))
        await self._tables.write(lambda db: db.execute(finished).close())

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [f"`dimsehub correct explain {job.subject}` shows what the correction changes."]

    def _resend(self, correction: Correction, uids: list[str], db: sa.Connection) -> None:
        """Queue the current versions for the peers that have an earlier one."""
        self._tables.lock(db, [*uids, *map(study_lock, correction.studies)])
        current = instances.c.blob_key.label("current_key"), studies.c.uid.label("current_study")
        records = sa.select(custody, *current).select_from(
            joined_to_level(Level.IMAGE).join(
                custody, custody.c.sop_instance_uid == instances.c.uid
            )
        )
        self._jobs.lock(
            db, *(row.peer for row in select_in_batches(db, records, instances.c.uid, uids))
        )
        rows = select_in_batches(db, records, instances.c.uid, uids)
        up_to_date = {
            (row.blob_key, row.peer)
            for row in rows
            if row.blob_key == row.current_key and row.state in (*AT_PEER, "queued")
        }
        # A peer with `rejection_notes` is left out, because it gets its replacements in any case.
        known_peers = self._source.current.peers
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


def _instances_of(correction: Correction, db: sa.Connection) -> dict[str, str]:
    """Return the SOP class of each instance in the correction's studies, by SOP Instance UID."""
    query = sa.select(instances.c.uid, instances.c.sop_class_uid)
    visible = select_in_batches(
        db, query.select_from(joined_to_level(Level.IMAGE)), studies.c.uid, correction.studies
    )
    rejected = select_in_batches(db, query, instances.c.rejected_from, correction.studies)
    return {row.uid: row.sop_class_uid for row in visible + rejected}


def _with_hidden_copies(correction: Correction, db: sa.Connection) -> list[str]:
    """Return the SOP Instance UIDs of the conflicts whose hidden side is in its studies."""
    hidden_study = conflicts.c.hidden["StudyInstanceUID"].as_string()
    rows = select_in_batches(
        db, sa.select(conflicts.c.sop_instance_uid), hidden_study, correction.studies
    )
    return sorted({row.sop_instance_uid for row in rows})
