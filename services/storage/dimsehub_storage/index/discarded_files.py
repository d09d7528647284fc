"""Delete the files of discarded versions, and only then their rows.

A version is one file of an instance. It is discarded when its row has `discarded_at` set.
"""

import asyncio
from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub_storage.index.notes import note_key
from dimsehub_storage.tables import damaged_files, versions

_PAGE_SIZE = 200
_DISCARDED = sa.select(*versions.c["blob_key", "sop_instance_uid", "is_corrected", "note"]).where(
    versions.c.discarded_at.is_not(None)
)


class _DiscardedVersion(NamedTuple):
    blob_key: str
    sop_instance_uid: str
    is_corrected: bool
    note: str | None


class DiscardedFiles:
    """Deletes the files of the versions that a transaction has marked as discarded."""

    def __init__(self, tables: Tables, blobs: BlobStore) -> None:
        self._tables = tables
        self._blobs = blobs

    async def delete(self, keys: Collection[str]) -> None:
        if keys:
            rows = await self._tables.read(partial(_still_discarded, keys))
            for start in range(0, len(rows), _PAGE_SIZE):
                await self._delete(rows[start : start + _PAGE_SIZE])

    async def delete_all(self) -> None:
        """Delete the discarded files that a crash or an outage has left behind."""
        while rows := await self._tables.read(
            lambda db: db.execute(_DISCARDED.limit(_PAGE_SIZE)).all()
        ):
            await self._delete([_DiscardedVersion._make(row) for row in rows])

    async def _delete(self, rows: Sequence[_DiscardedVersion]) -> None:
        await asyncio.to_thread(self._delete_files, [row for row in rows if not row.is_corrected])
        await self._tables.write(partial(self._finish, rows))

    def _finish(self, rows: Sequence[_DiscardedVersion], db: sa.Connection) -> None:
        # Undoing a correction can make the same corrected file again. So corrected files are
        # deleted under the instance's lock, and only if they are still discarded.
        self._tables.lock(db, (row.sop_instance_uid for row in rows))
        rows = _still_discarded([row.blob_key for row in rows], db)
        self._delete_files([row for row in rows if row.is_corrected])
        for table in (versions, damaged_files):
            db.execute(table.delete().where(table.c.blob_key.in_([row.blob_key for row in rows])))

    def _delete_files(self, rows: Sequence[_DiscardedVersion]) -> None:
        for row in rows:
            self._blobs.delete(row.blob_key)
            if row.note:
                self._blobs.delete(note_key(row.blob_key))


def _still_discarded(keys: Collection[str], db: sa.Connection) -> list[_DiscardedVersion]:
    return [
        _DiscardedVersion._make(row)
        for row in select_in_batches(db, _DISCARDED, versions.c.blob_key, keys)
    ]
