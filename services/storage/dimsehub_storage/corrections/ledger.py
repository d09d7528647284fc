"""Corrections on record. Each is a blob first, so that the blobs alone can rebuild the index."""

import asyncio
from functools import partial

import sqlalchemy as sa

from dimsehub.events.attachments import read_attachment
from dimsehub.jobs import JobStore
from dimsehub.ports.blobs import BlobStore, keep_blob
from dimsehub_storage.corrections.rules import IN_FORCE, Correction
from dimsehub_storage.tables import corrected_uids, corrections

CORRECT, QUEUE = "correct", "CORRECTIONS"

_FOLDER = "corrections"


def lock_name(study_uid: str) -> str:
    """The indexer takes it too, so that no instance slips between a correction and its job."""
    return f"corrections of {study_uid}"


class Ledger:
    def __init__(self, jobs: JobStore, blobs: BlobStore) -> None:
        self._jobs, self._tables, self._blobs = jobs, jobs.tables, blobs

    async def add(self, correction: Correction) -> None:
        await asyncio.to_thread(self._keep, f"{correction.id}.json", correction.model_dump_json())
        await self._tables.write(partial(self._add, correction, correction.resend))

    async def undo(self, correction: Correction, resend: bool) -> None:
        await asyncio.to_thread(self._keep, f"{correction.id}.undone", "\n")
        await self._tables.write(partial(self._undo, correction, resend))

    async def restore(self) -> None:
        """What the tables lack, after a crash or when they are new."""
        keys = await asyncio.to_thread(lambda: {*self._blobs.keys(_FOLDER)})
        every = sa.select(corrections.c.id, IN_FORCE)
        known = await self._tables.read(lambda db: {row[0]: row[1] for row in db.execute(every)})
        for key in sorted(key for key in keys if key.endswith(".json")):
            name = key.removesuffix(".json")
            is_in_force, is_undone = known.get(name.rpartition("/")[2]), f"{name}.undone" in keys
            if is_in_force is None or (is_in_force and is_undone):
                found = await asyncio.to_thread(read_attachment, self._blobs, key, Correction)
                await self._tables.write(partial(self._restore, found, is_undone))

    def _keep(self, name: str, content: str) -> None:
        keep_blob(self._blobs, f"{_FOLDER}/{name}", content.encode())

    def _restore(self, correction: Correction, is_undone: bool, db: sa.Connection) -> None:
        self._add(correction, False, db)
        if is_undone:
            self._undo(correction, False, db)

    def _add(self, correction: Correction, resend: bool, db: sa.Connection) -> None:
        self._tables.lock(db, map(lock_name, correction.studies))
        row = {"id": correction.id, "time": correction.time.timestamp(), "state": "applying"}
        adding = self._tables.insert(corrections).values(
            content=correction.model_dump_json(), **row
        )
        if db.execute(adding.on_conflict_do_nothing().returning(corrections.c.id)).first():
            uids = {uid for uid, _ in correction.targets} | correction.studies
            db.execute(corrected_uids.insert(), [{"uid": u, "correction": row["id"]} for u in uids])
            self._queue(db, correction, resend)

    def _undo(self, correction: Correction, resend: bool, db: sa.Connection) -> None:
        self._tables.lock(db, map(lock_name, correction.studies))
        db.execute(corrections.update().filter_by(id=correction.id), {"state": "undoing"})
        self._queue(db, correction, resend)

    def _queue(self, db: sa.Connection, correction: Correction, resend: bool) -> None:
        self._jobs.add(
            db, CORRECT, QUEUE, correction.id, details={"resend": "yes"} if resend else {}
        )
