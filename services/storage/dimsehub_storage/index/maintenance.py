"""Passes over the blob store: verify it, rebuild the index from it, sweep it."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import groupby, islice

import sqlalchemy as sa
import structlog

from dimsehub.archive import blob_names
from dimsehub.contracts.call import Nothing
from dimsehub.contracts.calls.storage import Problem, Progress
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

_PAGE, _VERIFIED_AT_ONCE = 500, 20
_LONGEST_STORE = timedelta(days=1)  # a key holds the time at which its store began
_SWEPT_UP_TO = "swept up to"
_HELD = versions.c.discarded_at.is_(None)


class IndexMaintenance:
    """`on_reindexed` is given the keys of each page that `reindex` has written anew."""

    def __init__(
        self,
        tables: Tables,
        blobs: BlobStore,
        indexer: Indexer,
        arrivals: ArrivalIndexer,
        on_reindexed: Callable[[Collection[str]], Awaitable[None]],
    ) -> None:
        self._tables, self._blobs, self._indexer, self._arrivals = tables, blobs, indexer, arrivals
        self._on_reindexed, self._discarded_files = on_reindexed, DiscardedFiles(tables, blobs)

    async def verify(self, _: Nothing) -> AsyncGenerator[Progress]:
        """Check every blob that the store or the index knows of."""
        total = await self._count()
        async for page in self._stored_or_indexed():
            keys = list(page)
            for start in range(0, len(keys) or 1, _VERIFIED_AT_ONCE):
                some = keys[start : start + _VERIFIED_AT_ONCE]
                damaged = await check_files(self._tables, self._blobs, some)
                problems = [
                    Problem(blob_key=key, sop_instance_uid=page[key], reason=reason)
                    for key, reason in damaged.items()
                    if not await self._tables.read(partial(_was_deleted, key, page[key]))
                ]
                yield Progress(blobs=len(some), total=total, problems=problems)

    async def reindex(self, _: Nothing) -> AsyncGenerator[Progress]:
        """Write every row anew, in place: the hub goes on serving, and a stop does no harm.

        Rows whose blobs are gone stay, so that `verify` goes on reporting the loss.
        """
        await self._discarded_files.delete_all()
        total, began = await self._count(), datetime.now(UTC)
        rebuilt: RebuiltRows = set()
        recent = blob_names.key_prefix(began - _LONGEST_STORE)
        async for keys in self._stored():
            # What may be ahead of its event goes the usual way first, or no route would see it.
            await self._arrivals.add_found([key for key in keys if key > recent])
            problems = await self._arrivals.rebuild(keys, rebuilt)
            await self._on_reindexed(keys)
            yield Progress(blobs=len(keys), total=total or None, problems=problems)
        await self._note_swept(began)

    async def sweep(
        self, drafts_untouched_for: float, catch_up: Callable[[], Awaitable[object]]
    ) -> None:
        """Clear up after stores that were never answered, and index what the index has lost.

        A partial blob is deleted. A whole one that no event announced goes the usual way: it is
        deleted if the device has sent it again, and indexed if not, since nothing tells it from an
        acknowledged image whose event or row was lost.
        """
        began = datetime.now(UTC)
        if drafts := await asyncio.to_thread(self._blobs.sweep_drafts, drafts_untouched_for):
            log.info("partial blobs swept", count=drafts)
        await self._discarded_files.delete_all()
        stored_mark = sa.select(marks.c.value).where(marks.c.name == _SWEPT_UP_TO)
        mark = await self._tables.read(lambda db: db.scalar(stored_mark)) or ""
        # The mark is in the future if the clock was fast.
        async for keys in self._stored(min(mark, blob_names.key_prefix(began - _LONGEST_STORE))):
            if unknown := await self._arrivals.unknown(keys):
                await catch_up()  # most of them have an event, which gives their true order
                for problem in await self._arrivals.add_found(unknown):
                    log.error("blob cannot be indexed", reason=problem.reason)
        await self._note_swept(began)

    async def review_migrated_instances(self) -> None:
        """Find conflicts and unused files among the versions that an earlier release kept."""
        page = sa.select(instances_to_review.c.uid).limit(_PAGE)
        while uids := await self._tables.read(lambda db: db.scalars(page).all()):
            await self._indexer.apply(map(InstanceChange, uids))
            done = instances_to_review.delete().where(instances_to_review.c.uid.in_(uids))
            await self._tables.write(partial(_execute, done))

    async def _note_swept(self, began: datetime) -> None:
        row = {"name": _SWEPT_UP_TO, "value": blob_names.key_prefix(began - _LONGEST_STORE)}
        await self._tables.write(lambda db: upsert(db, self._tables, marks, [row]))

    async def _count(self) -> int:
        held = sa.select(sa.func.count()).where(_HELD)
        return await self._tables.read(lambda db: db.scalar(held)) or 0

    async def _stored(self, after: str = "") -> AsyncGenerator[list[str]]:
        """Pages of keys. The files that were made of one received file are on its page."""
        keys = filter(blob_names.checksum_in, self._blobs.keys(blob_names.FOLDER, after))
        stores = (list(files) for _, files in groupby(keys, blob_names.arrival_in))
        while page := await asyncio.to_thread(lambda: list(islice(stores, _PAGE))):
            yield [key for files in page for key in files]

    async def _stored_or_indexed(self) -> AsyncGenerator[dict[str, str | None]]:
        """Pages of keys, each with its instance's UID if the index has it."""
        pages, after = self._stored(), ""
        while True:
            stored = await anext(pages, list[str]())
            up_to = stored[-1] if stored else "~"
            page: dict[str, str | None] = dict.fromkeys(stored)
            while rows := await self._tables.read(partial(_indexed, after, up_to)):
                page |= rows
                after = max(rows)
            yield page
            if not stored:
                return
            after = up_to


def _execute(statement: sa.Executable, db: sa.Connection) -> None:
    db.execute(statement)


def _indexed(after: str, up_to: str, db: sa.Connection) -> dict[str, str]:
    key = versions.c.blob_key
    rows = sa.select(key, versions.c.sop_instance_uid).where(_HELD)
    page = rows.where(key > after, key <= up_to).order_by(key).limit(_PAGE)
    return {row.blob_key: row.sop_instance_uid for row in db.execute(page)}


def _was_deleted(key: str, indexed_as: str | None, db: sa.Connection) -> bool:
    """While the pass was running."""
    was_known = indexed_as or db.scalar(sa.select(receipts.c.blob_key).filter_by(blob_key=key))
    is_held = db.scalar(sa.select(versions.c.blob_key).filter_by(blob_key=key).where(_HELD))
    return bool(was_known) and not is_held
