"""The calls that order, list, watch, retry, cancel, download and discard media."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Calls, Chunk, Handlers
from dimsehub.contracts.calls import media as calls
from dimsehub.contracts.calls.jobs import ById
from dimsehub.contracts.calls.media import Export, MediaView
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.dicom.deidentification import Deidentifier
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.audit import Entry, record
from dimsehub.platform.audit.access import DOWNLOAD
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import Runner
from dimsehub.platform.jobs.actions import JobActions
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.settings import SettingsSource
from dimsehub_media import orders, tables
from dimsehub_media.choosing import check_choice, copies_of, record_export
from dimsehub_media.reading_out import Prepared
from dimsehub_media.stepping import in_thread

_SIGN_OF_LIFE = 10.0


class Overseer:
    def __init__(
        self,
        source: SettingsSource,
        runner: Runner,
        outbox: Outbox,
        blobs: BlobStore,
        storage: Calls,
    ) -> None:
        self._source, self._runner, self._blobs, self._storage = source, runner, blobs, storage
        self._store, self._tables = runner.store, runner.store.tables
        self._outbox, self._actions = outbox, JobActions(runner, outbox)

    def handlers(self) -> Handlers:
        return (
            calls.EXPORT.handled_by(self._export)
            | calls.EXPLAIN.handled_by(self._explain)
            | calls.WATCH.handled_by(self._watch)
            | calls.RETRY.handled_by(partial(self._act, self._retry))
            | calls.CANCEL.handled_by(partial(self._act, self._cancel))
            | calls.DISCARD.handled_by(self._discard)
            | calls.FILES.handled_by(self._files)
            | calls.DOWNLOAD.handled_by(self._download)
        )

    async def latest(self, question: calls.MediaFilter) -> AsyncGenerator[MediaView]:
        query = orders.VIEWS.order_by(tables.orders.c.created_at.desc()).limit(question.limit)
        if question.study:
            lists = (tables.orders.c[name]["studies"].as_string() for name in ("wish", "contents"))
            named = (each.contains(f'"{question.study}"', autoescape=True) for each in lists)
            query = query.where(sa.or_(*named))
        for row in await self._tables.read(lambda db: db.execute(query).all()):
            yield orders.view_of(row)

    async def _export(self, wish: Export) -> AsyncGenerator[MediaView]:
        settings = self._source.current
        burner = None if wish.to is None else orders.burner_named(settings, wish.to)
        wish = Export.model_validate((burner.recipe() if burner else {}) | wish.model_dump())
        if wish.copies > 1 and not (burner and burner.drive):
            raise UsageError("Only a burner with a drive makes copies.")
        if wish.pseudonym and not wish.deidentify:
            raise UsageError("A pseudonym goes with de-identification. Add --deidentify LEVEL.")
        if wish.deidentify:
            # This raises if the site has no secret.
            Deidentifier(
                wish.deidentify, settings.deidentification, limits=settings.limits.for_services()
            )
        await check_choice(self._storage, wish)
        if not wish.dry_run:
            record_export(wish, await copies_of(self._storage, wish, ()))

        def add(db: sa.Connection) -> MediaView:
            order_id = orders.add(db, wish)
            queue = orders.queue_of(settings, None if wish.dry_run else wish.to)
            self._store.add(db, orders.MAKE, queue, order_id)
            return orders.view_of(orders.row_of(db, order_id))

        view = await self._tables.write(add)
        self._runner.wake()
        yield view

    async def _explain(self, question: ById) -> AsyncGenerator[MediaView]:
        yield await self._view(question.id)

    async def _watch(self, question: ById) -> AsyncGenerator[MediaView]:
        shown, due, pause = None, 0.0, 0.02
        while True:
            if (view := await self._view(question.id)) != shown or time.monotonic() > due:
                shown, due = view, time.monotonic() + _SIGN_OF_LIFE
                yield view
            if view.state in calls.ENDED:
                return
            await asyncio.sleep(pause := min(pause * 1.1, 0.5))

    async def _act(
        self, action: Callable[[sa.Connection, str], None], question: ById
    ) -> AsyncGenerator[MediaView]:
        await self._tables.write(lambda db: action(db, question.id))
        self._actions.wake()
        yield await self._view(question.id)

    def _retry(self, db: sa.Connection, order_id: str) -> None:
        job = self._job(db, order_id, "retry", ("queued", "failed", "cancelled"))
        self._actions.retry(db, job)

    def _cancel(self, db: sa.Connection, order_id: str) -> None:
        job = self._job(db, order_id, "cancel", UNFINISHED)
        self._actions.cancel(db, job)

    def _job(self, db: sa.Connection, order_id: str, action: str, states: tuple[str, ...]) -> Any:
        own = self._store.jobs.select().filter_by(subject=order_id)
        self._store.lock(db, *(row.queue for row in db.execute(own).all()))
        if (found := orders.row_of(db, order_id)).state not in states:
            state = orders.view_of(found).state
            raise UsageError(f"Medium {order_id} is {state}, so there is nothing to {action}.")
        return db.execute(own).one()

    async def _discard(self, question: ById) -> AsyncGenerator[MediaView]:
        def discard(db: sa.Connection) -> str:
            with suppress(UsageError):  # it has ended already
                self._cancel(db, question.id)
            spool = orders.load(db, question.id).spool
            orders.save_volumes(db, question.id, [])
            orders.change(db, question.id, spool="")
            if spool:
                about = orders.view_of(orders.row_of(db, question.id)).audit_subjects()
                detail = f"The medium {question.id}."
                self._outbox.audit(db, [Entry(kind="data-deleted", subjects=about, detail=detail)])
            return spool

        spool = await self._tables.write(discard)
        self._actions.wake()
        if spool:
            await asyncio.to_thread(self._blobs.delete, spool)
        yield await self._view(question.id)

    async def _files(self, question: calls.OfVolume) -> AsyncGenerator[calls.Listing]:
        yield (await self._prepared(question)).listing()

    async def _download(self, question: calls.Download) -> AsyncGenerator[Chunk]:
        prepared = await self._prepared(question)
        forms = {"iso": prepared.as_iso, "zip": prepared.as_zip}
        form = forms.get(question.form) or partial(prepared.files, question.files)
        name = f"medium-{prepared.order.id}-{question.volume}.{question.form}"
        about = (await self._view(question.id)).audit_subjects()
        detail = f"Volume {question.volume} of the medium {question.id}."
        record(Entry(kind="export", peer=DOWNLOAD, subjects=about, detail=detail))
        try:
            pieces, length = await asyncio.to_thread(form)
            async with aclosing(in_thread(pieces)) as chunks:
                async for data in chunks:
                    yield Chunk(
                        data=data, length=length, name=name if question.form in forms else ""
                    )
        except DimsehubError as error:  # a file that is cut off cannot say why
            if isinstance(error, UnreadableBlob):
                await report_unreadable(self._storage, [error.blob_key])
            if not isinstance(error, UsageError):
                await orders.note(self._store, question.id, trouble=str(error))
            raise

    async def _prepared(self, question: calls.OfVolume) -> Prepared:
        def load(db: sa.Connection) -> Prepared:
            order = orders.load(db, question.id)
            return Prepared(order, orders.load_volume(db, order.id, question.volume), self._blobs)

        return await self._tables.read(load)

    async def _view(self, order_id: str) -> MediaView:
        return orders.view_of(await self._tables.read(lambda db: orders.row_of(db, order_id)))
