"""List the damaged files, and check the files that a reader could not use."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from typing import NamedTuple

import sqlalchemy as sa
import structlog

from dimsehub.contracts.calls.storage import MAX_FILES_PER_CHECK, CheckFilesRequest, FileProblem
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore
from dimsehub.platform.ports.tables import Tables, select_in_batches
from dimsehub_storage.index.arrivals import ArrivalIndexer
from dimsehub_storage.index.damaged_files import check_files
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.tables import conflicts, damaged_files, instances, series, studies, versions

log = structlog.get_logger()

_MAX_LISTED = 100
_IS_KEPT = versions.c.discarded_at.is_(None)


class DamagedFile(NamedTuple):
    """A damaged or missing file. Its instance and study are None if it was never indexed."""

    blob_key: str
    reason: str
    found_at: float
    sop_instance_uid: str | None
    study: str | None


class DamageReport:
    """Checks suspect files, and lists the damaged ones that need a person's attention.

    A damaged version that a later version has replaced is not listed. Only `dimsehub verify` names
    it.
    """

    def __init__(
        self, tables: Tables, blobs: BlobStore, indexer: Indexer, arrivals: ArrivalIndexer
    ) -> None:
        self._tables = tables
        self._blobs = blobs
        self._indexer = indexer
        self._arrivals = arrivals

    async def check_suspects(self, keys: Sequence[str]) -> None:
        """Check files that a part of this service could not read, and log the damaged ones."""
        for start in range(0, len(keys), MAX_FILES_PER_CHECK):
            request = CheckFilesRequest(blob_keys=list(keys[start : start + MAX_FILES_PER_CHECK]))
            async for problem in self.check(request):
                log.error("damaged file", reason=problem.reason)

    async def check(self, request: CheckFilesRequest) -> AsyncGenerator[FileProblem]:
        """Yield each file that is damaged. A damaged corrected file is made again if possible."""
        keys = set(request.blob_keys)
        kept = versions.select().where(_IS_KEPT)
        rows = await self._tables.read(
            lambda db: select_in_batches(db, kept, versions.c.blob_key, keys)
        )
        damaged = await check_files(self._tables, self._blobs, [row.blob_key for row in rows])
        if corrected := [row for row in rows if row.is_corrected and row.blob_key in damaged]:
            await self._indexer.apply(InstanceChange(row.sop_instance_uid) for row in corrected)
            damaged = await check_files(self._tables, self._blobs, list(damaged))
        for row in rows:
            if reason := damaged.get(row.blob_key):
                yield FileProblem(
                    blob_key=row.blob_key, sop_instance_uid=row.sop_instance_uid, reason=reason
                )
        # Try to index the other keys, but only those that are recorded as damaged. A request must
        # not be able to make the hub read any other blob.
        listed = sa.select(damaged_files.c.blob_key)
        others = keys - {row.blob_key for row in rows}
        unindexed = await self._tables.read(
            lambda db: select_in_batches(db, listed, damaged_files.c.blob_key, others)
        )
        if unindexed:
            for problem in await self._arrivals.add_found([row.blob_key for row in unindexed]):
                yield problem

    async def needing_attention(self) -> list[DamagedFile]:
        """Return the damaged files, except files that were never indexed and no longer exist."""
        rows = await self._tables.read(lambda db: db.execute(_NEEDING_ATTENTION).all())
        files = [DamagedFile(**row._mapping) for row in rows]
        return [
            file for file in files if file.sop_instance_uid or await self._exists(file.blob_key)
        ]

    async def _exists(self, key: str) -> bool:
        try:
            await asyncio.to_thread(lambda: self._blobs.open(key).close())
        except BlobMissing:
            return False
        return True


_KEY = damaged_files.c.blob_key
_NEEDING_ATTENTION = (
    sa.select(damaged_files, versions.c.sop_instance_uid, studies.c.uid.label("study"))
    .select_from(
        damaged_files.outerjoin(versions, versions.c.blob_key == _KEY)
        .outerjoin(instances, instances.c.uid == versions.c.sop_instance_uid)
        .outerjoin(series)
        .outerjoin(studies)
    )
    .where(
        versions.c.blob_key.is_(None)  # the file could not be indexed at all
        | (instances.c.blob_key == _KEY)
        | (instances.c.uncorrected_key == _KEY)
        | sa.exists().where(conflicts.c.blob_key == _KEY)
    )
    .order_by(damaged_files.c.found_at.desc())
    .limit(_MAX_LISTED)
)
