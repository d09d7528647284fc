"""The spooler stores prints, and queues the jobs that deliver each print to its outputs."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.dicom.printing.film import PrintJob
from dimsehub.errors import DimsehubError, UsageError
from dimsehub.events import PrintRequested
from dimsehub.platform.audit import AuditSubject
from dimsehub.platform.event_log.attachments import read_attachment
from dimsehub.platform.event_log.replays import is_older_than
from dimsehub.platform.jobs import Job, JobStore
from dimsehub.platform.ports.blobs import BlobMissing, BlobStore
from dimsehub.settings import Settings, SettingsSource
from dimsehub.util.ids import new_id
from dimsehub_print.tables import prints, progress

# The job kinds. The subject of each job is the ID of a print.
PDF_JOB = "film-pdf"
IPP_JOB = "film-ipp"
DICOM_JOB = "film-dicom"
ARCHIVE_JOB = "film-archive"
CANCEL_IPP_JOB = "cancel-ipp"

# Every other queue is named by the AE title of a virtual printer or of a peer.
PDF_QUEUE = "PDF"
ARCHIVE_QUEUE = "ARCHIVE"

_JOB_PRIORITIES = {"HIGH": 10, "MED": 0, "LOW": -10}  # by Print Priority


@dataclass(frozen=True)
class Print:
    """A print is one or more films that were printed together. `tables` explains the fields."""

    id: str
    created_at: float
    peer: str
    printer: str
    study: str
    content: PrintJob
    patient_id: str | None = None  # None if the patient is not known
    patient_name: str = ""

    @property
    def audit_subject(self) -> AuditSubject:
        return AuditSubject(
            study=self.study, patient_id=self.patient_id, patient_name=self.patient_name
        )


@dataclass
class JobProgress:
    """The progress records how far a job has got. `tables.progress` explains the fields."""

    reached: int = 0
    info: str = ""
    notes: list[str] = field(default_factory=list)


class OutputQueue(NamedTuple):
    """Each output has a job kind, and a queue in which its jobs wait."""

    kind: str
    queue: str


def outputs_for(settings: Settings, destination: str) -> list[OutputQueue]:
    """Return the outputs of a virtual printer, or the one output for a peer that is a printer.

    Raises `UsageError` if the AE title `destination` is neither.
    """
    if destination not in (*settings.printers, settings.dicom.ae_title):
        if destination in settings.peers and settings.peers[destination].port:
            return [OutputQueue(DICOM_JOB, destination)]
        if settings.caller(destination).url:
            raise UsageError(f"{destination} is a DICOMweb peer, but printing needs DIMSE.")
        known = ", ".join(dict.fromkeys([settings.dicom.ae_title, *settings.printers]))
        raise UsageError(
            f"{destination} is not a printer. Use a virtual printer ({known}), "
            "or a peer that has a host and a port."
        )
    printer = settings.printer(destination)
    outputs = []
    if printer.pdf:
        outputs.append(OutputQueue(PDF_JOB, PDF_QUEUE))
    if printer.ipp:
        outputs.append(OutputQueue(IPP_JOB, destination))
    if printer.dicom:
        outputs.append(OutputQueue(DICOM_JOB, printer.dicom))
    return outputs


class Spooler:
    """The spooler writes prints, their jobs and the progress of those jobs to the tables."""

    def __init__(
        self,
        source: SettingsSource,
        jobs: JobStore,
        blobs: BlobStore,
        wake_runner: Callable[[], None],
    ) -> None:
        self.source = source
        self.jobs = jobs
        self.tables = jobs.tables
        self._blobs = blobs
        self._wake_runner = wake_runner

    async def handle_events(self, events: list[PrintRequested]) -> None:
        """Store the print of each event. An event that arrives twice is stored once."""
        for event in events:
            if not await self._exists(event.print_id):
                try:
                    content = await asyncio.to_thread(
                        read_attachment, self._blobs, event.attachment, PrintJob
                    )
                except BlobMissing:
                    if is_older_than(event, self.source.current.print.keep_days):
                        continue  # it was printed, and its record has been deleted since
                    raise
                print_ = Print(
                    id=event.print_id,
                    created_at=event.time.timestamp(),
                    peer=event.calling_ae,
                    printer=self.source.current.printer_ae_title(event.called_ae),
                    study="",
                    content=content,
                )
                await self.add(print_)
            await asyncio.to_thread(self._blobs.delete, event.attachment)

    async def add(self, print_: Print, *, archive: bool = False) -> None:
        """Store a print and queue its outputs. With `archive`, also store it in its study."""
        content = print_.content
        row = {
            "id": print_.id,
            "created_at": print_.created_at,
            "peer": print_.peer,
            "printer": print_.printer,
            "study": print_.study,
            "spool": content.spool,
            "content": content.model_dump(mode="json"),
            "summary": {
                "label": content.session.get("FilmSessionLabel", ""),
                "films": len(content.films),
                "images": sum(len(film.boxes) for film in content.films),
                "film_size": content.films[0].values["FilmSizeID"],
                "notes": content.notes,
                "patient_id": print_.patient_id,
                "patient_name": print_.patient_name,
            },
        }
        insert = self.tables.insert(prints).on_conflict_do_nothing().returning(prints.c.id)

        def store(db: sa.Connection) -> None:
            is_new = db.execute(insert, row).first() is not None
            if is_new:
                self.queue_outputs(db, print_, print_.printer)
                if archive:
                    self.assign_to_study(db, print_, print_.audit_subject)

        await self.tables.write(store)
        self._wake_runner()

    def queue_outputs(
        self,
        db: sa.Connection,
        print_: Print,
        destination: str,
        copies: int | None = None,
        priority: str | None = None,
    ) -> None:
        """Queue a job for each output. The copies and priority default to the film session's."""
        session = print_.content.session
        priority = (priority or session.get("PrintPriority", "MED")).upper()
        details = {
            "printer": destination,
            "copies": str(copies or session.get("NumberOfCopies", 1)),
            "priority": priority,
            # A unique value stops the job store from merging a reprint with a job that is queued.
            "request": new_id().hex[:8],
        }
        for kind, queue in outputs_for(self.source.current, destination):
            self.jobs.add(
                db, kind, queue, print_.id, details=details, priority=_JOB_PRIORITIES[priority]
            )

    def assign_to_study(
        self, db: sa.Connection, print_: Print, target: AuditSubject, form: str | None = None
    ) -> None:
        """Record the print's study and patient, and queue the job that stores it in that study.

        `form` is "image" or "pdf". It defaults to the printer's `archive_as` setting.
        """
        form = form or self.source.current.printer(print_.printer).archive_as
        summary = db.execute(sa.select(prints.c.summary).filter_by(id=print_.id)).scalar_one()
        summary |= {"patient_id": target.patient_id, "patient_name": target.patient_name}
        update = prints.update().filter_by(id=print_.id)
        db.execute(update.values(study=target.study, summary=summary))
        details = {"study": target.study, "form": form, "patient": target.patient_id or ""}
        self.jobs.add(db, ARCHIVE_JOB, ARCHIVE_QUEUE, print_.id, details=details)

    async def load_print(self, job: Job) -> Print:
        print_ = await self.tables.read(lambda db: read_print(db, job.subject))
        if print_ is None:
            raise DimsehubError("The print of this job has been deleted.")
        return print_

    async def load_progress(self, job: Job) -> JobProgress:
        return await self.tables.read(lambda db: read_progress(db, job.id))

    async def save_progress(self, job: Job, job_progress: JobProgress) -> None:
        values = {
            "reached": job_progress.reached,
            "info": job_progress.info,
            "notes": list(dict.fromkeys(job_progress.notes)),
        }
        insert = self.tables.insert(progress).values(job=job.id, print=job.subject, **values)
        upsert = insert.on_conflict_do_update(index_elements=["job"], set_=values)
        await self.tables.write(lambda db: db.execute(upsert))

    async def _exists(self, print_id: str) -> bool:
        query = sa.select(prints.c.id).filter_by(id=print_id)
        return bool(await self.tables.read(lambda db: db.scalar(query)))


def read_print(db: sa.Connection, print_id: str) -> Print | None:
    row = db.execute(prints.select().filter_by(id=print_id)).first()
    if row is None:
        return None
    return Print(
        id=row.id,
        created_at=row.created_at,
        peer=row.peer,
        printer=row.printer,
        study=row.study,
        content=PrintJob.model_validate(row.content),
        # A summary that an earlier release wrote has no patient.
        patient_id=row.summary.get("patient_id"),
        patient_name=row.summary.get("patient_name", ""),
    )


def read_progress(db: sa.Connection, job_id: str) -> JobProgress:
    query = sa.select(progress.c.reached, progress.c.info, progress.c.notes).filter_by(job=job_id)
    row = db.execute(query).first()
    return JobProgress(*row) if row else JobProgress()
