"""This output sends a print as a PDF to an IPP printer, and waits until it is printed.

The job's progress holds the printer's job ID in `reached`, so a retry does not send the PDF again.
"""

import asyncio
from functools import partial

import sqlalchemy as sa

from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.platform.jobs import Job, JobHandler
from dimsehub.settings import SettingsSource
from dimsehub_print import tables
from dimsehub_print.outputs import ipp_client
from dimsehub_print.outputs.base import OutputHandler, PrinterUnavailable
from dimsehub_print.outputs.ipp_client import IppClient
from dimsehub_print.spooler import CANCEL_IPP_JOB, JobProgress, read_progress

_PDF = "application/pdf"
# Values of printer-state and job-state (RFC 8011 5.4.11 and 5.3.7).
_PRINTER_STOPPED = 5
_JOB_CANCELLED = 7
_JOB_ABORTED = 8
_JOB_COMPLETED = 9
_IPP_PRIORITIES = {"HIGH": 80, "LOW": 20}  # job-priority by Print Priority
# The DICOM Printer Status Info for each keyword of printer-state-reasons.
_STATUS_INFOS = {
    "media-empty": "SUPPLY EMPTY",
    "media-needed": "SUPPLY EMPTY",
    "media-jam": "FILM JAM",
    "cover-open": "COVER OPEN",
    "door-open": "COVER OPEN",
    "output-area-full": "RECEIVER FULL",
}


class IppPrinterOutput(OutputHandler):
    """This handler submits the PDF once, and then polls the printer's job until it has ended."""

    async def run(self, job: Job) -> None:
        client = _client_for(self.spooler.source, job)
        progress = await self.spooler.load_progress(job)
        try:
            if not progress.reached:
                await self._submit(client, job, progress)
            await _wait_until_printed(client, progress)
        except DimsehubError as error:
            progress.info = error.status_info if isinstance(error, PrinterUnavailable) else ""
            await self.spooler.save_progress(job, progress)
            raise

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        """Queue a job that cancels the print at the printer, if the printer has it already."""
        ipp_job_id = read_progress(db, job.id).reached
        if not ipp_job_id:
            return
        details = {"printer": job.details["printer"], "number": str(ipp_job_id)}
        jobs = self.spooler.jobs
        jobs.add(db, CANCEL_IPP_JOB, job.queue, job.subject, details=details, priority=100)
        jobs.change_queue(db, job.queue, due_at=0)  # Do not wait for the queue's next retry.
        db.execute(tables.progress.update().filter_by(job=job.id).values(reached=0))

    async def _submit(self, client: IppClient, job: Job, progress: JobProgress) -> None:
        printer = await client.send(ipp_client.GET_PRINTER_ATTRIBUTES, {})
        if _PDF not in printer.attributes.get("document-format-supported", [_PDF]):
            raise DimsehubError(
                f"{client.uri} does not accept PDF. Print to it through a CUPS queue."
            )
        print_ = await self.spooler.load_print(job)
        options: dict[str, int | str] = {
            "copies": int(job.details["copies"]),
            "print-scaling": "auto-fit",
        }
        if job.details["priority"] in _IPP_PRIORITIES:
            options["job-priority"] = _IPP_PRIORITIES[job.details["priority"]]
        options |= self.spooler.source.current.printer(job.details["printer"]).ipp_options
        attributes = {"job-name": f"Film {print_.id}", "document-format": _PDF}
        render = partial(self.render_pool.pdf_file, print_.content)
        with await self.render_pool.run(render) as document:
            response = await client.send(ipp_client.PRINT_JOB, attributes, options, document)

        ipp_job_id = response.first("job-id")
        progress.reached = ipp_job_id if isinstance(ipp_job_id, int) else 0
        progress.notes.append(f"The print is job {progress.reached} of {client.uri}.")
        # With a success status other than 0, the printer returns the options that it ignored.
        ignored = [name for name in options if name in response.attributes]
        if response.status and ignored:
            progress.notes.append(f"The printer ignored {', '.join(ignored)}.")
        await self.spooler.save_progress(job, progress)


class IppCancellation(JobHandler):
    """This handler cancels the printer's own job after the hub's job was cancelled."""

    def __init__(self, source: SettingsSource) -> None:
        self._source = source

    async def run(self, job: Job) -> None:
        client = _client_for(self._source, job)
        target = {"job-id": int(job.details["number"])}
        ipp_job = await client.send(ipp_client.GET_JOB_ATTRIBUTES, target)
        if ipp_job.first("job-state") not in (None, _JOB_CANCELLED, _JOB_ABORTED, _JOB_COMPLETED):
            await client.send(ipp_client.CANCEL_JOB, target)


async def _wait_until_printed(client: IppClient, progress: JobProgress) -> None:
    if not progress.reached:  # The printer returned no job ID, so there is nothing to poll.
        return
    delay = 0.2
    while True:
        ipp_job = await client.send(ipp_client.GET_JOB_ATTRIBUTES, {"job-id": progress.reached})
        # Many printers forget a job as soon as it is done.
        if ipp_job.status == ipp_client.NOT_FOUND or ipp_job.first("job-state") == _JOB_COMPLETED:
            return
        if ipp_job.first("job-state") in (_JOB_CANCELLED, _JOB_ABORTED):
            progress.reached = 0  # A retry must submit the PDF again.
            reason = ipp_job.first("job-state-reasons")
            raise DimsehubError(f"{client.uri} cancelled or aborted the job: {reason}.")
        printer = await client.send(ipp_client.GET_PRINTER_ATTRIBUTES, {})
        if printer.first("printer-state") == _PRINTER_STOPPED:
            reasons = ", ".join(map(str, printer.attributes.get("printer-state-reasons", ())))
            message = f"{client.uri} has the job, but is stopped ({reasons})"
            raise PrinterUnavailable(message, _status_info(reasons))
        await asyncio.sleep(delay)
        delay = min(delay * 2, 3)


def _status_info(reasons: str) -> str:
    for keyword, info in _STATUS_INFOS.items():
        if keyword in reasons:
            return info
    return "CHECK PRINTER"


def _client_for(source: SettingsSource, job: Job) -> IppClient:
    ae_title = job.details["printer"]
    printer = source.current.printers.get(ae_title)
    if not (printer and printer.ipp):
        raise Unavailable(f"The printer has no IPP address. Set `ipp` under [printers.{ae_title}]")
    address = printer.ipp.get_secret_value()
    return IppClient(address, verify=printer.ipp_verify, tls=source.current.tls)
