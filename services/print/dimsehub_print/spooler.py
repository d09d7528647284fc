"""Prints as rows, and the jobs that take each to its outputs."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from dimsehub.dicom.printing.film import PrintJob
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.events import PrintRequested
from dimsehub.platform.audit import Subject
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.jobs import Job, JobStore
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.ids import new_id
from dimsehub_print.tables import prints, progress

TO_PDF, TO_IPP, TO_DICOM, TO_ARCHIVE = "film-pdf", "film-ipp", "film-dicom", "film-archive"
PDF_QUEUE, ARCHIVE_QUEUE = "PDF", "ARCHIVE"

_PRIORITIES = {"HIGH": 10, "MED": 0, "LOW": -10}
_PATIENT = ("patient_id", "patient_name")  # kept in a row's summary


@dataclass(frozen=True)
class Print:
    id: str
    created_at: float
    peer: str
    printer: str
    study: str
    content: PrintJob
    patient_id: str | None = None  # None: not known
    patient_name: str = ""

    @property
    def subject(self) -> Subject:
        return Subject(study=self.study, patient_id=self.patient_id, patient_name=self.patient_name)


@dataclass
class Progress:
    reached: int
    info: str
    notes: list[str]


def outputs_of(settings: Settings, destination: str) -> list[tuple[str, str]]:
    """The kind and the queue of each output of a virtual printer, or of a peer that prints."""
    if destination not in (*settings.printers, settings.dicom.ae_title):
        if destination in settings.peers and settings.peers[destination].port:
            return [(TO_DICOM, destination)]
        known = ", ".join(dict.fromkeys([settings.dicom.ae_title, *settings.printers]))
        raise UsageError(
            f"{destination} is no printer. Name one of {known}, or a peer with a host and a port."
        )
    printer = settings.printer(destination)
    wanted = {
        (TO_PDF, PDF_QUEUE): printer.pdf,
        (TO_IPP, destination): printer.ipp,
        (TO_DICOM, printer.dicom or ""): printer.dicom,
    }
    return [output for output, is_wanted in wanted.items() if is_wanted]


class Spooler:
    def __init__(
        self, source: SettingsSource, jobs: JobStore, blobs: BlobStore, wake: Callable[[], None]
    ) -> None:
        self.source, self.jobs, self.tables, self._blobs = source, jobs, jobs.tables, blobs
        self._wake = wake

    async def take(self, events: list[PrintRequested]) -> None:
        for event in events:
            known = sa.select(prints.c.id).filter_by(id=event.print_id)
            if not await self.tables.read(lambda db: db.scalar(known)):  # noqa: B023
                content = await asyncio.to_thread(
                    read_attachment, self._blobs, event.attachment, PrintJob
                )
                title = self.source.current.printer_title(event.called_ae)
                await self.add(
                    Print(
                        event.print_id, event.time.timestamp(), event.calling_ae, title, "", content
                    )
                )
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def add(self, fresh: Print, *, archive: bool = False) -> None:
        content, first = fresh.content, fresh.content.films[0]
        summary = {
            "label": content.session.get("FilmSessionLabel", ""),
            "films": len(content.films),
            "images": sum(len(film.boxes) for film in content.films),
            "film_size": first.values["FilmSizeID"],
            "notes": content.notes,
        }
        row = vars(fresh) | {"content": content.model_dump(mode="json")}
        summary |= {name: row.pop(name) for name in _PATIENT}
        row |= {"summary": summary, "spool": content.spool}
        insert = self.tables.insert(prints).on_conflict_do_nothing().returning(prints.c.id)

        def add(db: sa.Connection) -> None:
            if db.execute(insert, row).first():
                self.send(db, fresh, fresh.printer)
                if archive:
                    self.assign(db, fresh, fresh.subject)

        await self.tables.write(add)
        self._wake()

    def send(
        self,
        db: sa.Connection,
        found: Print,
        destination: str,
        copies: int | None = None,
        priority: str | None = None,
    ) -> None:
        session = found.content.session
        details = {
            "printer": destination,
            "copies": str(copies or session.get("NumberOfCopies", 1)),
        }
        details["priority"] = (priority or session.get("PrintPriority", "MED")).upper()
        details["request"] = new_id().hex[:8]  # or a reprint would merge with a job that is waiting
        for kind, queue in outputs_of(self.source.current, destination):
            self.jobs.add(
                db,
                kind,
                queue,
                found.id,
                details=details,
                priority=_PRIORITIES[details["priority"]],
            )

    def assign(self, db: sa.Connection, found: Print, to: Subject, form: str | None = None) -> None:
        form = form or self.source.current.printer(found.printer).archive_as
        summary = db.execute(sa.select(prints.c.summary).filter_by(id=found.id)).scalar_one()
        summary |= to.model_dump(include={*_PATIENT})
        db.execute(prints.update().filter_by(id=found.id).values(study=to.study, summary=summary))
        details = {"study": to.study, "form": form, "patient": to.patient_id or ""}
        self.jobs.add(db, TO_ARCHIVE, ARCHIVE_QUEUE, found.id, details=details)

    async def print_of(self, job: Job) -> Print:
        if not (found := await self.tables.read(lambda db: load(db, job.subject))):
            raise DimsehubError("Its film has been deleted.")
        return found

    async def progress_of(self, job: Job) -> Progress:
        return await self.tables.read(lambda db: progress_of(db, job.id))

    async def note(self, job: Job, state: Progress) -> None:
        values = vars(state) | {"notes": list(dict.fromkeys(state.notes))}
        insert = self.tables.insert(progress).values(job=job.id, print=job.subject, **values)
        upsert = insert.on_conflict_do_update(index_elements=["job"], set_=values)
        await self.tables.write(lambda db: db.execute(upsert))


def load(db: sa.Connection, print_id: str) -> Print | None:
    row: Any = db.execute(prints.select().filter_by(id=print_id)).first()
    if not row:
        return None
    content = PrintJob.model_validate(row.content)
    patient = {name: row.summary[name] for name in _PATIENT if name in row.summary}
    return Print(row.id, row.created_at, row.peer, row.printer, row.study, content, **patient)


def progress_of(db: sa.Connection, job_id: str) -> Progress:
    row = db.execute(
        sa.select(*progress.c["reached", "info", "notes"]).filter_by(job=job_id)
    ).first()
    return Progress(*row) if row else Progress(0, "", [])
