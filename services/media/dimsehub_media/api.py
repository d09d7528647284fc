"""This module handles the calls that order, watch, retry, cancel, download and discard media."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from dimsehub.contracts.call import Calls, FileChunk, Handlers
from dimsehub.contracts.calls import media as calls
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.media import ExportRequest, MediaView
from dimsehub.contracts.calls.storage_client import report_unreadable
from dimsehub.dicom.deidentification import Deidentifier
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.platform.audit import AuditEntry, record
from dimsehub.platform.audit.access import DOWNLOAD
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner
from dimsehub.platform.jobs.actions import JobActions
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub.platform.ports.blobs import BlobStore, UnreadableBlob
from dimsehub.settings import SettingsSource
from dimsehub_media import orders
from dimsehub_media.generators import iterate_in_thread
from dimsehub_media.prepared_volume import PreparedVolume
from dimsehub_media.selection import check_selection, locate_instances, record_export

_KEEPALIVE_SECONDS = 10.0


class MediaApi:
    """The MediaApi holds the handlers of all media calls except `import`."""

    def __init__(
        self,
        source: SettingsSource,
        runner: JobRunner,
        outbox: Outbox,
        blobs: BlobStore,
        storage: Calls,
    ) -> None:
        self._source = source
        self._runner = runner
        self._blobs = blobs
        self._storage = storage
        self._store = runner.store
        self._tables = runner.store.tables
        self._outbox = outbox
        self._actions = JobActions(runner, outbox)

    def handlers(self) -> Handlers:
        return (
            calls.EXPORT.handled_by(self._export)
            | calls.EXPLAIN.handled_by(self._explain)
            | calls.WATCH.handled_by(self._watch)
            | calls.RETRY.handled_by(partial(self._apply_action, self._retry))
            | calls.CANCEL.handled_by(partial(self._apply_action, self._cancel))
            | calls.DISCARD.handled_by(self._discard)
            | calls.FILES.handled_by(self._files)
            | calls.DOWNLOAD.handled_by(self.download)
        )

    async def latest(self, request: calls.MediaFilter) -> AsyncGenerator[MediaView]:
        """Yield the newest orders."""
        load = partial(
            orders.load_latest, limit=request.limit, offset=request.offset, study_uid=request.study
        )
        for row in await self._tables.read(load):
            yield orders.view_of(row)

    async def _export(self, export: ExportRequest) -> AsyncGenerator[MediaView]:
        yield await self.create_order(export)

    async def create_order(self, export: ExportRequest, owner: str | None = None) -> MediaView:
        """Check the request, and queue an order for it."""
        settings = self._source.current
        burner = None if export.to is None else orders.burner_named(settings, export.to)
        defaults = burner.recipe() if burner else {}
        export = ExportRequest.model_validate(defaults | export.model_dump())
        if export.copies > 1 and not (burner and burner.drive):
            raise UsageError("Only a burner with a disc drive can make copies.")
        if export.pseudonym and not export.deidentify:
            raise UsageError("A pseudonym requires de-identification. Add --deidentify LEVEL.")
        if export.deidentify:
            # This fails now, not in the job, if no secret is set.
            Deidentifier(
                export.deidentify, settings.deidentification, limits=settings.limits.for_services()
            )
        await check_selection(self._storage, export)
        if not export.dry_run:
            record_export(export, await locate_instances(self._storage, export, ()))

        def add(db: sa.Connection) -> MediaView:
            order_id = orders.add(db, export, owner=owner)
            queue = orders.queue_of(settings, None if export.dry_run else export.to)
            self._store.add(db, orders.JOB_KIND, queue, order_id)
            return orders.view_of(orders.load_row(db, order_id))

        view = await self._tables.write(add)
        self._runner.wake()
        return view

    async def _explain(self, request: IdRequest) -> AsyncGenerator[MediaView]:
        yield await self._view(request.id)

    async def _watch(self, request: IdRequest) -> AsyncGenerator[MediaView]:
        """Yield the order when it changes, and regularly as a keepalive, until it has ended."""
        last_view = None
        keepalive_at = 0.0
        pause = 0.02
        while True:
            view = await self._view(request.id)
            if view != last_view or time.monotonic() > keepalive_at:
                last_view = view
                keepalive_at = time.monotonic() + _KEEPALIVE_SECONDS
                yield view
            if view.state in calls.FINAL_STATES:
                return
            pause = min(pause * 1.1, 0.5)
            await asyncio.sleep(pause)

    async def _apply_action(
        self, action: Callable[[sa.Connection, str], None], request: IdRequest
    ) -> AsyncGenerator[MediaView]:
        await self._tables.write(lambda db: action(db, request.id))
        self._actions.wake()
        yield await self._view(request.id)

    def _retry(self, db: sa.Connection, order_id: str) -> None:
        job = self._lock_job(db, order_id, "retry", ("queued", "failed", "cancelled"))
        self._actions.retry(db, job)

    def _cancel(self, db: sa.Connection, order_id: str) -> None:
        job = self._lock_job(db, order_id, "cancel", UNFINISHED)
        self._actions.cancel(db, job)

    def _lock_job(
        self, db: sa.Connection, order_id: str, action: str, states: tuple[str, ...]
    ) -> Any:
        """Lock the order's queue and return its job, which must be in one of the `states`."""
        job_query = self._store.jobs.select().filter_by(subject=order_id)
        self._store.lock(db, *(row.queue for row in db.execute(job_query).all()))
        order = orders.load_row(db, order_id)
        if order.state not in states:
            state = orders.view_of(order).state
            raise UsageError(f"Medium {order_id} is {state}, so there is nothing to {action}.")
        return db.execute(job_query).one()

    async def _discard(self, request: IdRequest) -> AsyncGenerator[MediaView]:
        """Cancel the order, and delete its volumes and its spool."""

        def discard(db: sa.Connection) -> str:
            with suppress(UsageError):  # the job has already ended
                self._cancel(db, request.id)
            spool = orders.load(db, request.id).spool
            orders.save_volumes(db, request.id, [])
            orders.change(db, request.id, spool="")
            if spool:
                subjects = orders.view_of(orders.load_row(db, request.id)).audit_subjects()
                detail = f"The medium {request.id}."
                self._outbox.audit(
                    db, [AuditEntry(kind="data-deleted", subjects=subjects, detail=detail)]
                )
            return spool

        spool = await self._tables.write(discard)
        self._actions.wake()
        if spool:
            await asyncio.to_thread(self._blobs.delete, spool)
        yield await self._view(request.id)

    async def _files(self, request: calls.VolumeRequest) -> AsyncGenerator[calls.VolumeListing]:
        yield (await self._load_volume(request)).listing()

    async def download(self, request: calls.DownloadRequest) -> AsyncGenerator[FileChunk]:
        """Yield a volume in the requested form, and record the export in the audit trail."""
        prepared = await self._load_volume(request)
        forms = {"iso": prepared.as_iso, "zip": prepared.as_zip}
        open_stream = forms.get(request.form) or partial(prepared.files, request.files)
        name = f"medium-{prepared.order.id}-{request.volume}.{request.form}"
        subjects = (await self._view(request.id)).audit_subjects()
        detail = f"Volume {request.volume} of the medium {request.id}."
        record(AuditEntry(kind="export", peer=DOWNLOAD, subjects=subjects, detail=detail))
        try:
            pieces, length = await asyncio.to_thread(open_stream)
            async with aclosing(iterate_in_thread(pieces)) as chunks:
                async for data in chunks:
                    yield FileChunk(
                        data=data, length=length, name=name if request.form in forms else ""
                    )
        except DimsehubError as error:  # a truncated download cannot carry the error, so save it
            if isinstance(error, UnreadableBlob):
                await report_unreadable(self._storage, [error.blob_key])
            if not isinstance(error, UsageError):
                await orders.update_order(self._store, request.id, trouble=str(error))
            raise

    async def _load_volume(self, request: calls.VolumeRequest) -> PreparedVolume:
        def load(db: sa.Connection) -> PreparedVolume:
            order = orders.load(db, request.id)
            return PreparedVolume(
                order, orders.load_volume(db, order.id, request.volume), self._blobs
            )

        return await self._tables.read(load)

    async def _view(self, order_id: str) -> MediaView:
        return orders.view_of(await self._tables.read(lambda db: orders.load_row(db, order_id)))
