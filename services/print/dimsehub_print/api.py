"""This module handles the calls that list, show, save, cancel, reprint and assign prints."""

import asyncio
import io
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import partial
from typing import IO

import sqlalchemy as sa

from dimsehub.contracts.call import Calls, FileChunk, Handlers
from dimsehub.contracts.calls import printing as calls
from dimsehub.contracts.calls.jobs import IdRequest
from dimsehub.contracts.calls.printing import PrintView
from dimsehub.dicom.printing.film import PrintJob
from dimsehub.errors import NotFound, UsageError
from dimsehub.platform.audit import AuditEntry, AuditSubject, Participant, record
from dimsehub.platform.audit.access import DOWNLOAD, AccessRecorder
from dimsehub.platform.jobs.actions import JobActions
from dimsehub.platform.jobs.store import UNFINISHED
from dimsehub_print import views
from dimsehub_print.outputs.archive import find_study
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.rendering.raster import preview_png
from dimsehub_print.spooler import CANCEL_IPP_JOB, Print, Spooler, outputs_for, read_print
from dimsehub_print.tables import jobs

_KEEP_ALIVE_INTERVAL = 10  # seconds
_READ_SIZE = 3 * 65536  # a multiple of 3 needs no padding in Base64


class PrintApi:
    """This class handles the calls about prints that the spooler has stored."""

    def __init__(
        self, spooler: Spooler, job_actions: JobActions, render_pool: RenderPool, storage: Calls
    ) -> None:
        self._spooler = spooler
        self._job_actions = job_actions
        self._render_pool = render_pool
        self._storage = storage
        self._tables = spooler.tables
        self._access = AccessRecorder()

    def handlers(self) -> Handlers:
        """Return the handlers that must first wait for pending events. `statuses` need not."""
        return (
            calls.PRINTS.handled_by(self._list)
            | calls.EXPLAIN.handled_by(self._explain)
            | calls.CANCEL.handled_by(self._cancel)
            | calls.REPRINT.handled_by(self._reprint)
            | calls.ASSIGN.handled_by(self._assign)
            | calls.SAVE.handled_by(self._save)
            | calls.PREVIEW.handled_by(self._download_preview)
            | calls.PDF.handled_by(self._download_pdf)
        )

    async def statuses(
        self, request: calls.PrintStatusRequest
    ) -> AsyncGenerator[calls.PrintStatusResponse]:
        """Yield the DICOM status of a virtual printer and of some of its prints."""
        outputs = outputs_for(self._spooler.source.current, request.printer)
        queues = [output.queue for output in outputs]
        yield await self._tables.read(lambda db: views.read_statuses(db, queues, request.prints))

    async def _list(self, request: calls.PrintFilter) -> AsyncGenerator[PrintView]:
        for view in await self._tables.read(lambda db: views.list_views(db, request)):
            yield view

    async def _explain(self, request: IdRequest) -> AsyncGenerator[PrintView]:
        yield await self._apply(request.id, lambda db, print_: None)

    async def _cancel(self, request: IdRequest) -> AsyncGenerator[PrintView]:
        yield await self._apply(request.id, self._cancel_jobs)

    async def _reprint(self, request: calls.ReprintRequest) -> AsyncGenerator[PrintView]:
        def queue_again(db: sa.Connection, print_: Print) -> None:
            destination = request.to or print_.printer
            self._spooler.queue_outputs(db, print_, destination, request.copies, request.priority)
            peer = Participant(name=destination)
            record(
                AuditEntry(kind="export", peer=peer, subjects=[print_.audit_subject], detail="Film")
            )

        yield await self._apply(request.id, queue_again)

    async def _assign(self, request: calls.AssignPrintRequest) -> AsyncGenerator[PrintView]:
        study = await find_study(self._storage, request.study, request.patient_id)
        assign = partial(
            self._spooler.assign_to_study, target=AuditSubject.of(study), form=request.form
        )
        yield await self._apply(request.id, assign)

    async def _apply(
        self, print_id: str, action: Callable[[sa.Connection, Print], None]
    ) -> PrintView:
        """Run an action on a print in one transaction, and return the print's new view."""

        def transaction(db: sa.Connection) -> PrintView:
            action(db, _require_print(db, print_id))
            return views.read_view(db, print_id)

        view = await self._tables.write(transaction)
        self._job_actions.wake()
        return view

    def _cancel_jobs(self, db: sa.Connection, print_: Print) -> None:
        unfinished = (
            jobs.jobs.select()
            .where(jobs.jobs.c.subject == print_.id, jobs.jobs.c.state.in_(UNFINISHED))
            .where(jobs.jobs.c.kind != CANCEL_IPP_JOB)
            .order_by(jobs.jobs.c.queued_at)
        )
        self._spooler.jobs.lock(db, *(row.queue for row in db.execute(unfinished).all()))
        # Read the jobs again, because they may have changed before their queues were locked.
        rows = db.execute(unfinished).all()
        if not rows:
            raise UsageError(f"Print {print_.id} has no job left to cancel.")
        for row in rows:
            self._job_actions.cancel(db, row)

    def _download_preview(self, request: calls.PreviewRequest) -> AsyncGenerator[FileChunk]:
        return self._download(
            calls.SavePrintRequest(id=request.id, preview=request.film), "image/png", ""
        )

    def _download_pdf(self, request: IdRequest) -> AsyncGenerator[FileChunk]:
        return self._download(calls.SavePrintRequest(id=request.id), "application/pdf", "films.pdf")

    async def _download(
        self, request: calls.SavePrintRequest, media_type: str, file_name: str
    ) -> AsyncGenerator[FileChunk]:
        async with aclosing(self._save(request)) as pieces:
            async for piece in pieces:
                yield FileChunk(data=piece.data, kind=media_type, name=file_name)

    async def _save(self, request: calls.SavePrintRequest) -> AsyncGenerator[calls.FilePiece]:
        """Yield the print as a PDF, or one of its films as a PNG preview.

        The file is always rendered again. The site may have emptied the film folder, and a virtual
        printer may have no PDF output.
        """
        print_ = await self._tables.read(lambda db: _require_print(db, request.id))
        detail = f"The print {print_.id}."
        if request.preview:
            self._access.record("viewed", detail, [print_.audit_subject])
        else:
            self._access.record("export", detail, [print_.audit_subject], peer=DOWNLOAD)

        render = partial(self._render, print_.content, request.preview)
        rendering = asyncio.ensure_future(self._render_pool.run(render))
        while not rendering.done():
            await asyncio.wait([rendering], timeout=_KEEP_ALIVE_INTERVAL)
            if not rendering.done():
                yield calls.FilePiece(data=b"")  # This keeps the caller from timing out.
        with rendering.result() as file:
            while data := await asyncio.to_thread(file.read, _READ_SIZE):
                yield calls.FilePiece(data=data)

    def _render(self, content: PrintJob, film_number: int | None) -> IO[bytes]:
        if not film_number:
            return self._render_pool.pdf_file(content)
        if film_number > len(content.films):
            raise NotFound(
                f"The print has no film {film_number}. "
                f"Its last film is number {len(content.films)}."
            )
        page = self._render_pool.page(content, content.films[film_number - 1])
        return io.BytesIO(preview_png(page))


def _require_print(db: sa.Connection, print_id: str) -> Print:
    print_ = read_print(db, print_id)
    if print_ is None:
        raise NotFound(f"There is no print {print_id}. `dimsehub films` lists the prints.")
    return print_
