"""Passes over the blob store: verify it, rebuild the index from it, sweep it."""

import asyncio
import time
from collections.abc import AsyncGenerator
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import islice

import sqlalchemy as sa
import structlog

from dimsehub import archive
from dimsehub.calls.storage import Problem, Progress
from dimsehub.ports.blobs import BlobMissing, BlobStore
from dimsehub.ports.calls import Nothing
from dimsehub.ports.tables import Tables
from dimsehub_storage.index.headers import BlobDamaged, check_blob
from dimsehub_storage.index.hierarchy import Rebuilt
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.tables import copies, marks, upsert

log = structlog.get_logger()

_PAGE = 500
_LONGEST_STORE = timedelta(days=1)  # a key holds the time at which its store began
_SWEPT_UP_TO = "swept up to"


class Upkeep:
    def __init__(self, tables: Tables, blobs: BlobStore, indexer: Indexer) -> None:
        self._tables, self._blobs, self._indexer = tables, blobs, indexer

    async def verify(self, _: Nothing) -> AsyncGenerator[Progress]:
        """Check every blob that the store or the index knows of."""
        step, reported = Progress(blobs=0, total=await self._count()), time.monotonic()
        async for page in self._stored_or_indexed():
            for key, uid in page.items():
                step.blobs += 1
                try:
                    await asyncio.to_thread(check_blob, self._blobs, key)
                except (BlobMissing, BlobDamaged) as error:
                    if not await self._tables.read(partial(_is_dropped, key)):
                        problem = Problem(blob_key=key, sop_instance_uid=uid, reason=str(error))
                        step.problems.append(problem)
                if time.monotonic() - reported > 0.25:
                    yield step
                    step, reported = Progress(blobs=0, total=step.total), time.monotonic()
        yield step

    async def reindex(self, _: Nothing) -> AsyncGenerator[Progress]:
        """Write every row anew, in place: the hub goes on answering, and a stop does no harm.

        Rows whose blobs are gone stay, so that `verify` goes on reporting the loss.
        """
        total = await self._count()
        rebuilt: Rebuilt = set()
        lately = archive.key_prefix(datetime.now(UTC) - _LONGEST_STORE)
        async for keys in self._stored():
            # What may be ahead of its event goes the usual way first, or no route would see it.
            await self._indexer.add(key for key in keys if key > lately)
            problems = await self._indexer.add(keys, rebuilt)
            yield Progress(blobs=len(keys), total=total or None, problems=problems)

    async def sweep(self, drafts_untouched_for: float) -> None:
        """Clear up after stores that were never answered.

        A partial blob is deleted. A whole one that no event announced goes the usual way: it is
        deleted if the device has sent it again, and indexed if not, since nothing tells it from an
        acknowledged image whose event or row was lost.
        """
        began = datetime.now(UTC)
        if drafts := await asyncio.to_thread(self._blobs.sweep_drafts, drafts_untouched_for):
            log.info("partial blobs swept", count=drafts)
        mark = sa.select(marks.c.value).where(marks.c.name == _SWEPT_UP_TO)
        async for keys in self._stored(await self._tables.read(lambda db: db.scalar(mark)) or ""):
            for problem in await self._indexer.add(keys):
                log.error("blob cannot be indexed", reason=problem.reason)
        row = {"name": _SWEPT_UP_TO, "value": archive.key_prefix(began - _LONGEST_STORE)}
        await self._tables.write(lambda db: upsert(db, self._tables, marks, [row]))

    async def _count(self) -> int:
        kept = sa.select(sa.func.count()).where(~copies.c.is_dropped)
        return await self._tables.read(lambda db: db.scalar(kept)) or 0

    async def _stored(self, after: str = "") -> AsyncGenerator[list[str]]:
        keys = filter(archive.checksum_in, self._blobs.keys(archive.FOLDER, after))
        while page := await asyncio.to_thread(lambda: list(islice(keys, _PAGE))):
            yield page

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


def _indexed(after: str, up_to: str, db: sa.Connection) -> dict[str, str]:
    key = copies.c.blob_key
    rows = sa.select(key, copies.c.sop_instance_uid).where(~copies.c.is_dropped)
    page = rows.where(key > after, key <= up_to).order_by(key).limit(_PAGE)
    return {row.blob_key: row.sop_instance_uid for row in db.execute(page)}


def _is_dropped(key: str, db: sa.Connection) -> bool:
    return bool(db.scalar(sa.select(copies.c.is_dropped).where(copies.c.blob_key == key)))
