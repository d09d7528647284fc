"""List the damaged files, and check a file which some reader could not use."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from typing import Any

import sqlalchemy as sa
import structlog

from dimsehub.contracts.calls.storage import MOST_FILES_CHECKED, CheckFiles, Problem
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore
from dimsehub.platform.ports.tables import Tables, among
from dimsehub_storage.index.arrivals import ArrivalIndexer
from dimsehub_storage.index.damaged_files import check_files
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.tables import conflicts, damaged_files, instances, series, studies, versions

log = structlog.get_logger()

_MOST = 100
_HELD = versions.c.discarded_at.is_(None)


class DamageReport:
    """A damaged version that a later one has replaced needs nobody, and only `verify` names it."""

    def __init__(
        self, tables: Tables, blobs: BlobStore, indexer: Indexer, arrivals: ArrivalIndexer
    ) -> None:
        self._tables, self._blobs, self._indexer, self._arrivals = tables, blobs, indexer, arrivals

    async def check_suspects(self, keys: Sequence[str]) -> None:
        """For the readers inside this service."""
        for start in range(0, len(keys), MOST_FILES_CHECKED):
            request = CheckFiles(blob_keys=list(keys[start : start + MOST_FILES_CHECKED]))
            async for problem in self.check(request):
                log.error("damaged file", reason=problem.reason)

    async def check(self, request: CheckFiles) -> AsyncGenerator[Problem]:
        """Responds for each file that is damaged. A corrected file is made again if it can be."""
        keys, held = set(request.blob_keys), versions.select().where(_HELD)
        rows = await self._tables.read(lambda db: among(db, held, versions.c.blob_key, keys))
        damaged = await check_files(self._tables, self._blobs, [row.blob_key for row in rows])
        if remakeable := [row for row in rows if row.is_corrected and row.blob_key in damaged]:
            await self._indexer.apply(InstanceChange(row.sop_instance_uid) for row in remakeable)
            damaged = await check_files(self._tables, self._blobs, list(damaged))
        for row in rows:
            if reason := damaged.get(row.blob_key):
                yield Problem(
                    blob_key=row.blob_key, sop_instance_uid=row.sop_instance_uid, reason=reason
                )
        # Only keys that are on record, so that a request cannot make the hub read any other blob.
        listed = sa.select(damaged_files.c.blob_key)
        others = keys - {row.blob_key for row in rows}
        unindexed = await self._tables.read(
            lambda db: among(db, listed, damaged_files.c.blob_key, others)
        )
        if unindexed:
            for problem in await self._arrivals.add_found([row.blob_key for row in unindexed]):
                yield problem

    async def needing_attention(self) -> list[Any]:
        """A file that was never indexed is no longer listed once somebody has removed it."""
        rows = await self._tables.read(lambda db: db.execute(_NEEDING_A_PERSON).all())
        return [
            row
            for row in rows
            if row.sop_instance_uid or await asyncio.to_thread(self._exists, row.blob_key)
        ]

    def _exists(self, key: str) -> bool:
        try:
            self._blobs.open(key).close()
        except BlobMissing:
            return False
        return True


_KEY = damaged_files.c.blob_key
_NEEDING_A_PERSON = (
    sa.select(damaged_files, versions.c.sop_instance_uid, studies.c.uid.label("study"))
    .select_from(
        damaged_files.outerjoin(versions, versions.c.blob_key == _KEY)
        .outerjoin(instances, instances.c.uid == versions.c.sop_instance_uid)
        .outerjoin(series)
        .outerjoin(studies)
    )
    .where(
        versions.c.blob_key.is_(None)  # it could not even be indexed
        | (instances.c.blob_key == _KEY)
        | (instances.c.uncorrected_key == _KEY)
        | sa.exists().where(conflicts.c.blob_key == _KEY)
    )
    .order_by(damaged_files.c.found_at.desc())
    .limit(_MOST)
)
