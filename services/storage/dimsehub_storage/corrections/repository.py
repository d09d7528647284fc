"""Store corrections: first as a row, and then as a blob from which a lost index is restored.

The blob is written only after the row is committed, so a correction that could not be stored is
never applied later.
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
from dimsehub.platform.ports.blobs import BlobStore, write_blob
from dimsehub.platform.ports.tables import select_in_batches
from dimsehub_storage.corrections.audit_entries import audit_entries
from dimsehub_storage.corrections.rules import IN_FORCE, Correction
from dimsehub_storage.tables import corrected_uids, corrections, study_lock

log = structlog.get_logger()

CORRECT_JOB = "correct"
QUEUE = "CORRECTIONS"

IN_PROGRESS_STATES = ("applying", "undoing")

_FOLDER = "corrections"
_ORDER_INCREMENT = 0.001


class CorrectionInProgress(Exception):
    """An earlier correction is still being applied."""


class CorrectionRepository:
    """Adds and undoes corrections, each with its audit entries and the job that applies it."""

    def __init__(self, jobs: JobStore, blobs: BlobStore, outbox: Outbox) -> None:
        self._jobs = jobs
        self._tables = jobs.tables
        self._blobs = blobs
        self._outbox = outbox

    async def add(self, build: Callable[[sa.Connection], Correction]) -> Correction:
        """Plan and store a correction in one transaction, or raise `CorrectionInProgress`."""

        def add(db: sa.Connection) -> Correction:
            failed = self._lock_if_idle(db)
            correction = _ordered_last(db, build(db))
            _require_no_overlap(correction, failed)
            if self._add(db, correction, correction.resend, is_saved=False):
                self._outbox.audit(db, audit_entries(correction))
            return correction

        correction = await self._tables.write(add)
        self._outbox.wake()
        await self.save_changes()
        return correction

    async def undo(self, choose: Callable[[sa.Connection], Correction], resend: bool) -> None:
        """Start undoing the correction that `choose` returns, or raise `CorrectionInProgress`."""

        def undo(db: sa.Connection) -> None:
            self._lock_if_idle(db)
            correction = choose(db)
            self._undo(db, correction, resend, is_saved=False)
            self._outbox.audit(db, audit_entries(correction, is_undone=True))

        await self._tables.write(undo)
        self._outbox.wake()
        await self.save_changes()

    def unfinished(self, db: sa.Connection) -> tuple[bool, list[Correction]]:
        """Return whether a correction is in progress, and the corrections whose jobs failed."""
        jobs = self._jobs.jobs
        has_job = sa.exists().where(jobs.c.subject == corrections.c.id, jobs.c.state.in_(OPEN))
        query = sa.select(corrections.c.content, has_job.label("has_job"))
        rows = db.execute(query.where(corrections.c.state.in_(IN_PROGRESS_STATES))).all()
        failed = [Correction.model_validate_json(row.content) for row in rows if not row.has_job]
        return len(failed) < len(rows), failed

    def _lock_if_idle(self, db: sa.Connection) -> list[Correction]:
        """Take the lock on corrections, and return the corrections whose jobs have failed.

        Raise if another is in progress. Each must be planned on the result of all earlier ones, or
        two merges could swap patients.
        """
        self._tables.lock(db, ["corrections"])
        is_busy, failed = self.unfinished(db)
        if is_busy:
            raise CorrectionInProgress
        return failed

    def end_rejections(self, db: sa.Connection, deleted_uids: Collection[str]) -> None:
        """Remove deleted instances from their rejections, so that later receipts are visible.

        Call `save_changes` after the transaction.
        """
        query = sa.select(corrected_uids.c.correction)
        ids = {
            row.correction
            for row in select_in_batches(db, query, corrected_uids.c.uid, deleted_uids)
        }
        for row in select_in_batches(
            db, corrections.select().with_for_update(), corrections.c.id, ids
        ):
            correction = Correction.model_validate_json(row.content)
            if correction.kind == "reject":
                deleted = set(deleted_uids)
                remaining = [target for target in correction.targets if target[0] not in deleted]
                content = correction.model_copy(update={"targets": remaining}).model_dump_json()
                update = corrections.update().filter_by(id=row.id)
                db.execute(update, {"content": content, "is_saved": False})

    async def save_changes(self) -> None:
        """Write the changed corrections to the blob store. After an outage, the next call does."""
        unsaved = sa.select(corrections.c.id).where(~corrections.c.is_saved)
        try:
            for correction_id in await self._tables.read(lambda db: db.scalars(unsaved).all()):
                await self._tables.write(partial(self._save, correction_id))
        except Unavailable as error:
            log.warning("a correction is not in the blob store yet", reason=str(error))

    async def restore(self) -> None:
        """Restore from the blob store the corrections that a new or older database lacks."""
        keys = await asyncio.to_thread(lambda: {*self._blobs.keys(_FOLDER)})
        query = sa.select(corrections.c.id, IN_FORCE)
        known = await self._tables.read(lambda db: {row[0]: row[1] for row in db.execute(query)})
        for key in sorted(key for key in keys if key.endswith(".json")):
            name = key.removesuffix(".json")
            is_in_force = known.get(name.rpartition("/")[2])  # None if the table lacks it
            is_undone = f"{name}.undone" in keys
            if is_in_force is None or (is_in_force and is_undone):
                found = await asyncio.to_thread(read_attachment, self._blobs, key, Correction)
                await self._tables.write(partial(self._restore, found, is_undone))

    def _save(self, correction_id: str, db: sa.Connection) -> None:
        """Write a correction's blob with its row locked, so no replica writes older content."""
        update = corrections.update().filter_by(id=correction_id).values(is_saved=True)
        row = db.execute(update.returning(corrections)).one()
        if row.state in ("undoing", "undone"):
            write_blob(self._blobs, f"{_FOLDER}/{row.id}.undone", b"\n", may_use_reserve=True)
        write_blob(
            self._blobs, f"{_FOLDER}/{row.id}.json", row.content.encode(), may_use_reserve=True
        )

    def _restore(self, correction: Correction, is_undone: bool, db: sa.Connection) -> None:
        self._add(db, correction, False, is_saved=True)
        if is_undone:
            self._undo(db, correction, False, is_saved=True)

    def _add(
        self, db: sa.Connection, correction: Correction, resend: bool, *, is_saved: bool
    ) -> bool:
        """Insert a correction and queue its job. Return False if it already exists."""
        self._tables.lock(db, map(study_lock, correction.studies))
        insert = self._tables.insert(corrections).values(
            id=correction.id,
            time=correction.order,
            state="applying",
            content=correction.model_dump_json(),
            is_saved=is_saved,
        )
        if not db.execute(insert.on_conflict_do_nothing().returning(corrections.c.id)).first():
            return False
        keys = [{"uid": key, "correction": correction.id} for key in correction.index_keys]
        db.execute(corrected_uids.insert(), keys)
        self._queue(db, correction, resend)
        return True

    def _undo(
        self, db: sa.Connection, correction: Correction, resend: bool, *, is_saved: bool
    ) -> None:
        self._tables.lock(db, map(study_lock, correction.studies))
        update = corrections.update().filter_by(id=correction.id)
        db.execute(update, {"state": "undoing", "is_saved": is_saved})
        self._queue(db, correction, resend)

    def _queue(self, db: sa.Connection, correction: Correction, resend: bool) -> None:
        details = {"resend": "yes"} if resend else {}
        self._jobs.add(db, CORRECT_JOB, QUEUE, correction.id, details=details)


def _require_no_overlap(correction: Correction, failed: Collection[Correction]) -> None:
    for other in failed:
        if correction.kind != "reject" and other.patient_ids & correction.patient_ids:
            raise UsageError(
                f"Correction {other.id} of this patient is not complete. Finish or undo it first; "
                f"`dimsehub correct explain {other.id}` says how."
            )


def _ordered_last(db: sa.Connection, correction: Correction) -> Correction:
    """Return the correction with a position after all others, even if the clock went back."""
    latest = db.scalar(sa.select(sa.func.max(corrections.c.time))) or 0
    if correction.order > latest:
        return correction
    return correction.model_copy(update={"position": latest + _ORDER_INCREMENT})
