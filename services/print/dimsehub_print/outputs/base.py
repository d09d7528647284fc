"""This module holds the base class of the outputs, and the error that holds a printer's queue."""

import sqlalchemy as sa

from dimsehub.errors import Unavailable
from dimsehub.platform.jobs import Job, Kind
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.spooler import Spooler, read_progress


class PrinterUnavailable(Unavailable):
    """The printer cannot print now, for example because it has no film. The job will be retried.

    `status_info` is a Printer Status Info term (PS3.3 C.13.9.1), which the hub reports to devices.
    """

    def __init__(self, reason: str, status_info: str) -> None:
        super().__init__(reason)
        self.status_info = status_info


class OutputHandler(Kind):
    """An output handler runs the jobs that deliver prints to one kind of destination."""

    def __init__(self, spooler: Spooler, render_pool: RenderPool) -> None:
        self.spooler = spooler
        self.render_pool = render_pool

    def explain(self, db: sa.Connection, job: Job) -> list[str]:
        return [
            *read_progress(db, job.id).notes,
            f"`dimsehub films explain {job.subject}` shows the print of this job.",
        ]
