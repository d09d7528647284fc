"""Corrections on record: a row first, and then a blob, from which a lost index gets them back.

The blob is written only for a committed row, so a correction that failed is never applied later.
"""

import asyncio
from collections.abc import Callable, Collection
from functools import partial

import sqlalchemy as sa
import structlog

from dimsehub.errors import Unavailable, UsageError
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore
from dimsehub.platform.jobs.store import OPEN
from dimsehub.platform.ports.blobs import BlobStore, keep_blob
from dimsehub.platform.ports.tables import among
from dimsehub_storage.corrections.audit_entries import audit_entries
from dimsehub_storage.corrections.rules import IN_FORCE, Correction
from dimsehub_storage.tables import corrected_uids, corrections, study_lock

log = structlog.get_logger()

CORRECT_JOB, QUEUE = "correct", "CORRECTIONS"

IN_PROGRESS_STATES = ("applying", "undoing")

_FOLDER = "corrections"
_SMALLEST_STEP = 0.001


class CorrectionInProgress(Exception):
    """An earlier correction is still being applied."""


class CorrectionRepository:
    """Adds and undoes corrections, each with its audit entries and the job that applies it."""

    def __init__(self, jobs: JobStore, blobs: BlobStore, outbox: Outbox) -> None:
        self._jobs, self._tables, self._blobs, self._outbox = jobs, jobs.tables, blobs, outbox

    async def add(self, build: Callable[[sa.Connection], Correction]) -> Correction:
        """It is planned in the transaction that records it. Raises `CorrectionInProgress`."""

        def add(db: sa.Connection) -> Correction:
            stuck = self._require_turn(db)
            correction = _after_all_others(db, build(db))
            _require_no_overlap(correction, stuck)
            if self._add(db, correction, correction.resend, is_saved=False):
                self._outbox.audit(db, audit_entries(correction))
            return correction

        correction = await self._tables.write(add)
        self._outbox.wake()
        await self.save_changes()
        return correction

    async def undo(self, choose: Callable[[sa.Connection], Correction], resend: bool) -> None:
        """Likewise."""

        def undo(db: sa.Connection) -> None:
            self._require_turn(db)
            self._undo(db, correction := choose(db), resend, is_saved=False)
            self._outbox.audit(db, audit_entries(correction, is_undone=True))

        await self._tables.write(undo)
        self._outbox.wake()
        await self.save_changes()

    def unfinished(self, db: sa.Connection) -> tuple[bool, list[Correction]]:
        """Whether one is being applied or undone, and those whose jobs have failed."""
        jobs = self._jobs.jobs
        has_job = sa.exists().where(jobs.c.subject == corrections.c.id, jobs.c.state.in_(OPEN))
        query = sa.select(corrections.c.content, has_job.label("has_job"))
        rows = db.execute(query.where(corrections.c.state.in_(IN_PROGRESS_STATES))).all()
        stuck = [Correction.model_validate_json(row.content) for row in rows if not row.has_job]
        return len(stuck) < len(rows), stuck

    def _require_turn(self, db: sa.Connection) -> list[Correction]:
        """Each is planned on what all earlier ones have made, or two merges could swap patients."""
        self._tables.lock(db, ["corrections"])
        is_busy, stuck = self.unfinished(db)
        if is_busy:
            raise CorrectionInProgress
        return stuck

    def end_rejections(self, db: sa.Connection, deleted_uids: Collection[str]) -> None:
        """What is received later under these UIDs is not hidden. Call `save_changes` afterwards."""
        naming = sa.select(corrected_uids.c.correction)
        ids = {row.correction for row in among(db, naming, corrected_uids.c.uid, deleted_uids)}
        for row in among(db, corrections.select().with_for_update(), corrections.c.id, ids):
            correction = Correction.model_validate_json(row.content)
            if correction.kind == "reject":
                gone = set(deleted_uids)
                left = [target for target in correction.targets if target[0] not in gone]
                content = correction.model_copy(update={"targets": left}).model_dump_json()
                own = corrections.update().filter_by(id=row.id)
                db.execute(own, {"content": content, "is_saved": False})

    async def save_changes(self) -> None:
        """Bring the blobs up to date with the rows. After an outage, the next call does so."""
        unsaved = sa.select(corrections.c.id).where(~corrections.c.is_saved)
        try:
            for correction_id in await self._tables.read(lambda db: db.scalars(unsaved).all()):
                await self._tables.write(partial(self._save, correction_id))
        except Unavailable as error:
            log.warning("a correction is not in the blob store yet", reason=str(error))

    async def restore(self) -> None:
        """What the tables lack, because they are new or come from an older backup."""
        keys = await asyncio.to_thread(lambda: {*self._blobs.keys(_FOLDER)})
        every = sa.select(corrections.c.id, IN_FORCE)
        known = await self._tables.read(lambda db: {row[0]: row[1] for row in db.execute(every)})
        for key in sorted(key for key in keys if key.endswith(".json")):
            name = key.removesuffix(".json")
            is_in_force, is_undone = known.get(name.rpartition("/")[2]), f"{name}.undone" in keys
            if is_in_force is None or (is_in_force and is_undone):
                found = await asyncio.to_thread(read_attachment, self._blobs, key, Correction)
                await self._tables.write(partial(self._restore, found, is_undone))

    def _save(self, correction_id: str, db: sa.Connection) -> None:
        """The row stays locked meanwhile, so that no replica writes older content over newer."""
        own = corrections.update().filter_by(id=correction_id).values(is_saved=True)
        row = db.execute(own.returning(corrections)).one()
        if row.state in ("undoing", "undone"):
            keep_blob(self._blobs, f"{_FOLDER}/{row.id}.undone", b"\n", may_use_reserve=True)
        keep_blob(
            self._blobs, f"{_FOLDER}/{row.id}.json", row.content.encode(), may_use_reserve=True
        )

    def _restore(self, correction: Correction, is_undone: bool, db: sa.Connection) -> None:
        self._add(db, correction, False, is_saved=True)
        if is_undone:
            self._undo(db, correction, False, is_saved=True)

    def _add(
        self, db: sa.Connection, correction: Correction, resend: bool, *, is_saved: bool
    ) -> bool:
        """False if it is there already."""
        self._tables.lock(db, map(study_lock, correction.studies))
        adding = self._tables.insert(corrections).values(
            id=correction.id,
            time=correction.order,
            state="applying",
            content=correction.model_dump_json(),
            is_saved=is_saved,
        )
        if not db.execute(adding.on_conflict_do_nothing().returning(corrections.c.id)).first():
            return False
        keys = [{"uid": key, "correction": correction.id} for key in correction.index_keys]
        db.execute(corrected_uids.insert(), keys)
        self._queue(db, correction, resend)
        return True

    def _undo(
        self, db: sa.Connection, correction: Correction, resend: bool, *, is_saved: bool
    ) -> None:
        self._tables.lock(db, map(study_lock, correction.studies))
        own = corrections.update().filter_by(id=correction.id)
        db.execute(own, {"state": "undoing", "is_saved": is_saved})
        self._queue(db, correction, resend)

    def _queue(self, db: sa.Connection, correction: Correction, resend: bool) -> None:
        details = {"resend": "yes"} if resend else {}
        self._jobs.add(db, CORRECT_JOB, QUEUE, correction.id, details=details)


def _require_no_overlap(correction: Correction, stuck: Collection[Correction]) -> None:
    for other in stuck:
        if correction.kind != "reject" and other.patient_ids & correction.patient_ids:
            raise UsageError(
                f"Correction {other.id} of this patient is not complete. Finish or undo it first; "
                f"`dimsehub correct explain {other.id}` says how."
            )


def _after_all_others(db: sa.Connection, correction: Correction) -> Correction:
    latest = db.scalar(sa.select(sa.func.max(corrections.c.time))) or 0
    if correction.order > latest:
        return correction
    return correction.model_copy(update={"position": latest + _SMALLEST_STEP})
