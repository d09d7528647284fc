"""Delete the files of discarded versions, and only then their rows."""

import asyncio
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables, among
from dimsehub_storage.index.notes import note_key
from dimsehub_storage.tables import damaged_files, versions

_PAGE = 200
_DISCARDED = sa.select(*versions.c["blob_key", "sop_instance_uid", "is_corrected", "note"]).where(
    versions.c.discarded_at.is_not(None)
)


class DiscardedFiles:
    """A transaction marks a version as discarded, and this finishes the work afterwards."""

    def __init__(self, tables: Tables, blobs: BlobStore) -> None:
        self._tables, self._blobs = tables, blobs

    async def delete(self, keys: Collection[str]) -> None:
        if keys:
            rows = await self._tables.read(partial(_discarded, keys))
            for start in range(0, len(rows), _PAGE):
                await self._delete(rows[start : start + _PAGE])

    async def delete_all(self) -> None:
        """Those that a crash or an outage has left."""
        while rows := await self._tables.read(lambda db: db.execute(_DISCARDED.limit(_PAGE)).all()):
            await self._delete(rows)

    async def _delete(self, rows: Sequence[Any]) -> None:
        await asyncio.to_thread(self._delete_files, [row for row in rows if not row.is_corrected])
        await self._tables.write(partial(self._finish, rows))

    def _finish(self, rows: Sequence[Any], db: sa.Connection) -> None:
        # An undo makes the same corrected file again, so those are deleted under the lock.
        self._tables.lock(db, (row.sop_instance_uid for row in rows))
        rows = _discarded([row.blob_key for row in rows], db)
        self._delete_files([row for row in rows if row.is_corrected])
        for table in (versions, damaged_files):
            db.execute(table.delete().where(table.c.blob_key.in_([row.blob_key for row in rows])))

    def _delete_files(self, rows: Sequence[Any]) -> None:
        for row in rows:
            self._blobs.delete(row.blob_key)
            if row.note:
                self._blobs.delete(note_key(row.blob_key))


def _discarded(keys: Collection[str], db: sa.Connection) -> list[Any]:
    return among(db, _DISCARDED, versions.c.blob_key, keys)
