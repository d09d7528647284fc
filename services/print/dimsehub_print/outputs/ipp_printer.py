"""A print on an office printer: its PDF is handed over once, and followed until it is on paper."""

import asyncio
from functools import partial

import sqlalchemy as sa

from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.jobs import Job, Kind
from dimsehub.settings import SettingsSource
from dimsehub_print.outputs import ipp_client
from dimsehub_print.outputs.base import Held, Output
from dimsehub_print.outputs.ipp_client import IppClient
from dimsehub_print.spooler import Progress, progress_of
from dimsehub_print.tables import progress

WITHDRAW = "cancel-ipp"

_PDF = "application/pdf"
_STOPPED, _CANCELLED, _ABORTED, _COMPLETED = 5, 7, 8, 9  # a printer's state, and three of a job
_PRIORITIES = {"HIGH": 80, "LOW": 20}
_INFO = {"media-empty": "SUPPLY EMPTY", "media-needed": "SUPPLY EMPTY", "media-jam": "FILM JAM"}
_INFO |= {
    "cover-open": "COVER OPEN",
    "door-open": "COVER OPEN",
    "output-area-full": "RECEIVER FULL",
}


class IppPrinterOutput(Output):
    async def run(self, job: Job) -> None:
        printer, state = _printer(self.spooler.source, job), await self.spooler.progress_of(job)
        try:
            if not state.reached:
                await self._hand_over(printer, job, state)
            await self._follow(printer, state)
        except DimsehubError as error:
            state.info = error.info if isinstance(error, Held) else ""
            await self.spooler.note(job, state)
            raise

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        if number := progress_of(db, job.id).reached:
            details = {"printer": job.details["printer"], "number": str(number)}
            self.spooler.jobs.add(
                db, WITHDRAW, job.queue, job.subject, details=details, priority=100
            )
            self.spooler.jobs.change_queue(db, job.queue, due_at=0)
            db.execute(progress.update().filter_by(job=job.id).values(reached=0))

    async def _hand_over(self, printer: IppClient, job: Job, state: Progress) -> None:
        about = await printer.ask(ipp_client.PRINTER_ATTRIBUTES, {})
        if _PDF not in about.attributes.get("document-format-supported", [_PDF]):
            raise DimsehubError(
                f"{printer.uri} does not take PDF. Print through a CUPS queue for it."
            )
        found = await self.spooler.print_of(job)
        options: dict[str, int | str] = {
            "copies": int(job.details["copies"]),
            "print-scaling": "auto-fit",
        }
        if job.details["priority"] in _PRIORITIES:
            options["job-priority"] = _PRIORITIES[job.details["priority"]]
        options |= self.spooler.source.current.printer(job.details["printer"]).ipp_options
        values = {"job-name": f"Film {found.id}", "document-format": _PDF}
        with await self.render_pool.run(
            partial(self.render_pool.pdf_file, found.content)
        ) as document:
            reply = await printer.ask(ipp_client.PRINT_JOB, values, options, document)
        state.reached = number if isinstance(number := reply.first("job-id"), int) else 0
        state.notes.append(f"It is job {state.reached} of {printer.uri}.")
        if reply.status and (ignored := [name for name in options if name in reply.attributes]):
            state.notes.append(f"The printer passed over {', '.join(ignored)}.")
        await self.spooler.note(job, state)

    async def _follow(self, printer: IppClient, state: Progress) -> None:
        pause = 0.1
        while state.reached:
            reply = await printer.ask(ipp_client.JOB_ATTRIBUTES, {"job-id": state.reached})
            # Many printers forget a job as soon as it is done.
            if reply.status == ipp_client.NOT_FOUND or reply.first("job-state") == _COMPLETED:
                return
            if reply.first("job-state") in (_CANCELLED, _ABORTED):
                state.reached = 0  # so a retry hands it over again
                raise DimsehubError(
                    f"{printer.uri} gave it up: {reply.first('job-state-reasons')}."
                )
            about = await printer.ask(ipp_client.PRINTER_ATTRIBUTES, {})
            if about.first("printer-state") == _STOPPED:
                reasons = ", ".join(map(str, about.attributes.get("printer-state-reasons", ())))
                info = next(
                    (term for word, term in _INFO.items() if word in reasons), "CHECK PRINTER"
                )
                raise Held(f"{printer.uri} has the job, but is stopped ({reasons})", info)
            await asyncio.sleep(pause := min(pause * 2, 3))


class Withdraw(Kind):
    """Cancels at the printer what was cancelled here."""

    def __init__(self, source: SettingsSource) -> None:
        self._source = source

    async def run(self, job: Job) -> None:
        printer, number = _printer(self._source, job), {"job-id": int(job.details["number"])}
        state = (await printer.ask(ipp_client.JOB_ATTRIBUTES, number)).first("job-state")
        if state not in (None, _CANCELLED, _ABORTED, _COMPLETED):
            await printer.ask(ipp_client.CANCEL_JOB, number)


def _printer(source: SettingsSource, job: Job) -> IppClient:
    settings = source.current.printers.get(title := job.details["printer"])
    if not (settings and settings.ipp):
        raise Unavailable(f"Set `ipp` under [printers.{title}]")
    return IppClient(settings.ipp.get_secret_value(), verify=settings.ipp_verify)
