"""Scans of the blob store: verify the files, rebuild the index, and sweep for unindexed files.

The package's docstring defines these terms: sweep, rebuild, received copy and announced.
"""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import groupby, islice

import sqlalchemy as sa
import structlog

from dimsehub.archive import blob_names
from dimsehub.contracts.call import Empty
from dimsehub.contracts.calls.storage import FileProblem, ScanProgress
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.ports.tables import Tables
from dimsehub_storage.index.arrivals import ArrivalIndexer
from dimsehub_storage.index.damaged_files import check_files
from dimsehub_storage.index.decision import InstanceChange
from dimsehub_storage.index.discarded_files import DiscardedFiles
from dimsehub_storage.index.hierarchy import RebuiltRows
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.tables import instances_to_review, marks, receipts, upsert, versions

log = structlog.get_logger()

_PAGE_SIZE = 500
_VERIFY_PAGE_SIZE = 20
# A key has the time at which its C-STORE began, so its file may appear this much later.
_MAX_STORE_DURATION = timedelta(days=1)
_SWEPT_UP_TO = "swept up to"  # a name in the table `storage_marks`
_IS_KEPT = versions.c.discarded_at.is_(None)


class IndexMaintenance:
    """Verifies, rebuilds and sweeps the index.

    `on_reindexed` is called with the keys of each page that `reindex` has written.
    """

    def __init__(
        self,
        tables: Tables,
        blobs: BlobStore,
        indexer: Indexer,
        arrivals: ArrivalIndexer,
        on_reindexed: Callable[[Collection[str]], Awaitable[None]],
    ) -> None:
        self._tables = tables
        self._blobs = blobs
        self._indexer = indexer
        self._arrivals = arrivals
        self._on_reindexed = on_reindexed
        self._discarded_files = DiscardedFiles(tables, blobs)

    async def verify(self, _: Empty) -> AsyncGenerator[ScanProgress]:
        """Check every file that is in the blob store or in the index against its checksum."""
        total = await self._count()
        async for page in self._stored_or_indexed_keys():
            keys = list(page)
            for start in range(0, len(keys) or 1, _VERIFY_PAGE_SIZE):
                chunk = keys[start : start + _VERIFY_PAGE_SIZE]
                damaged = await check_files(self._tables, self._blobs, chunk)
                problems = [
                    FileProblem(blob_key=key, sop_instance_uid=page[key], reason=reason)
                    for key, reason in damaged.items()
                    if not await self._tables.read(partial(_was_deleted, key, page[key]))
                ]
                yield ScanProgress(blobs=len(chunk), total=total, problems=problems)

    async def reindex(self, _: Empty) -> AsyncGenerator[ScanProgress]:
        """Write every row again, in place. The hub keeps serving, and stopping does no harm.

        Rows whose files are missing stay, so that `verify` keeps reporting the loss.
        """
        await self._discarded_files.delete_all()
        total = await self._count()
        started_at = datetime.now(UTC)
        rebuilt: RebuiltRows = set()
        recent = blob_names.key_prefix(started_at - _MAX_STORE_DURATION)
        async for keys in self._stored_keys():
            # A recent file's event may still be coming. Index it normally first, because a rebuild
            # applies no routes.
            await self._arrivals.add_found([key for key in keys if key > recent])
            problems = await self._arrivals.rebuild(keys, rebuilt)
            await self._on_reindexed(keys)
            yield ScanProgress(blobs=len(keys), total=total or None, problems=problems)
        await self._save_sweep_mark(started_at)

    async def sweep(
        self, drafts_untouched_for: float, catch_up: Callable[[], Awaitable[object]]
    ) -> None:
        """Clean up after unacknowledged C-STOREs, and index the files that the index lacks.

        A partial file is deleted. A complete file that no event announced is indexed like any other
        file, because it looks the same as an acknowledged image whose event or row was lost. If the
        device has sent it again, it is a duplicate and is deleted.
        """
        started_at = datetime.now(UTC)
        if drafts := await asyncio.to_thread(self._blobs.sweep_drafts, drafts_untouched_for):
            log.info("partial blobs deleted", count=drafts)
        await self._discarded_files.delete_all()
        stored_mark = sa.select(marks.c.value).where(marks.c.name == _SWEPT_UP_TO)
        mark = await self._tables.read(lambda db: db.scalar(stored_mark)) or ""
        # Start at the mark, unless a fast clock has put the mark in the future.
        async for keys in self._stored_keys(
            min(mark, blob_names.key_prefix(started_at - _MAX_STORE_DURATION))
        ):
            if unindexed := await self._arrivals.unindexed(keys):
                await catch_up()  # most of these files have an event, which gives their true order
                for problem in await self._arrivals.add_found(unindexed):
                    log.error("blob cannot be indexed", reason=problem.reason)
        await self._save_sweep_mark(started_at)

    async def review_migrated_instances(self) -> None:
        """Find conflicts and unused files among the versions that an earlier release kept."""
        page = sa.select(instances_to_review.c.uid).limit(_PAGE_SIZE)
        while uids := await self._tables.read(lambda db: db.scalars(page).all()):
            await self._indexer.apply(map(InstanceChange, uids))
            done = instances_to_review.delete().where(instances_to_review.c.uid.in_(uids))
            await self._tables.write(partial(_execute, done))

    async def _save_sweep_mark(self, started_at: datetime) -> None:
        row = {
            "name": _SWEPT_UP_TO,
            "value": blob_names.key_prefix(started_at - _MAX_STORE_DURATION),
        }
        await self._tables.write(lambda db: upsert(db, self._tables, marks, [row]))

    async def _count(self) -> int:
        query = sa.select(sa.func.count()).where(_IS_KEPT)
        return await self._tables.read(lambda db: db.scalar(query)) or 0

    async def _stored_keys(self, after: str = "") -> AsyncGenerator[list[str]]:
        """Yield pages of blob keys. All files of one received copy are on the same page."""
        keys = filter(blob_names.checksum_from_key, self._blobs.keys(blob_names.FOLDER, after))
        files_by_arrival = (list(files) for _, files in groupby(keys, blob_names.arrival_prefix))
        while page := await asyncio.to_thread(lambda: list(islice(files_by_arrival, _PAGE_SIZE))):
            yield [key for files in page for key in files]

    async def _stored_or_indexed_keys(self) -> AsyncGenerator[dict[str, str | None]]:
        """Yield pages of blob keys, each key with its SOP Instance UID if it is indexed."""
        pages = self._stored_keys()
        after = ""
        while True:
            stored = await anext(pages, list[str]())
            up_to = stored[-1] if stored else "~"  # "~" sorts after every key
            page: dict[str, str | None] = dict.fromkeys(stored)
            while rows := await self._tables.read(partial(_indexed_keys, after, up_to)):
                page |= rows
                after = max(rows)
            yield page
            if not stored:
                return
            after = up_to


def _execute(statement: sa.Executable, db: sa.Connection) -> None:
    db.execute(statement)


def _indexed_keys(after: str, up_to: str, db: sa.Connection) -> dict[str, str]:
    key = versions.c.blob_key
    rows = sa.select(key, versions.c.sop_instance_uid).where(_IS_KEPT)
    page = rows.where(key > after, key <= up_to).order_by(key).limit(_PAGE_SIZE)
    return {row.blob_key: row.sop_instance_uid for row in db.execute(page)}


def _was_deleted(key: str, indexed_as: str | None, db: sa.Connection) -> bool:
    """Return whether a file is missing only because it was deleted during the scan."""
    was_known = indexed_as or db.scalar(sa.select(receipts.c.blob_key).filter_by(blob_key=key))
    is_kept = db.scalar(sa.select(versions.c.blob_key).filter_by(blob_key=key).where(_IS_KEPT))
    return bool(was_known) and not is_kept
