"""This module connects the parts of the print service, and starts and stops them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from dimsehub.contracts.calls.printing import STATUS
from dimsehub.events import PrintRequested
from dimsehub.platform.event_log.consumer import after_catching_up, consume
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobHandler, JobRunner, JobStore
from dimsehub.platform.jobs.actions import JobActions
from dimsehub.platform.jobs.api import JobApi
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import BackgroundTasks
from dimsehub.util.text_images import TextRenderer
from dimsehub_print import tables
from dimsehub_print.api import PrintApi
from dimsehub_print.composition.api import CompositionApi
from dimsehub_print.outputs.archive import ArchiveOutput
from dimsehub_print.outputs.dicom_printer import DicomPrinterOutput
from dimsehub_print.outputs.ipp_printer import IppCancellation, IppPrinterOutput
from dimsehub_print.outputs.pdf_files import PdfFileOutput
from dimsehub_print.pruning import prune
from dimsehub_print.rendering.pool import RenderPool
from dimsehub_print.spooler import ARCHIVE_JOB, CANCEL_IPP_JOB, DICOM_JOB, IPP_JOB, PDF_JOB, Spooler

NAME = "print"
MIGRATIONS = Path(__file__).with_name("migrations")

_CONSUMER_GROUP = "print.requests"
_PRUNE_INTERVAL = 3600  # seconds


class PrintService:
    """The service consumes `PrintRequested` events, runs the print jobs and handles the calls.

    The service writes PDF files to the store that `open_film_folder` returns. If that is None, it
    writes them to `films/` in the blob store.
    """

    def __init__(
        self, source: SettingsSource, ports: Ports, open_film_folder: Callable[[], BlobStore] | None
    ) -> None:
        self._settings = source.current.print
        self._tables = ports.tables(NAME)
        self._event_log = ports.log()
        self._blobs = ports.blobs()
        self._outbox = Outbox(tables.outbox, self._tables, self._event_log, self._blobs)
        self._background = BackgroundTasks()
        storage = ports.calls("storage")
        jobs = JobStore(tables.jobs, self._tables)
        limits = source.current.limits.for_services()
        render_pool = RenderPool(self._blobs, TextRenderer(self._settings.font), limits)
        spooler = Spooler(source, jobs, self._blobs, lambda: self._runner.wake())
        self._render_pool = render_pool
        self._spooler = spooler

        if open_film_folder:
            pdf_output = PdfFileOutput(spooler, render_pool, open_film_folder, key_prefix="")
        else:
            pdf_output = PdfFileOutput(spooler, render_pool, ports.blobs, key_prefix="films/")
        job_handlers: dict[str, JobHandler] = {
            PDF_JOB: pdf_output,
            IPP_JOB: IppPrinterOutput(spooler, render_pool),
            DICOM_JOB: DicomPrinterOutput(spooler, render_pool),
            ARCHIVE_JOB: ArchiveOutput(spooler, render_pool, ports),
            CANCEL_IPP_JOB: IppCancellation(source),
        }
        self._runner: JobRunner = JobRunner(NAME, jobs, job_handlers, source.current.jobs)

        api = PrintApi(spooler, JobActions(self._runner, self._outbox), render_pool, storage)
        self.checks: dict[str, ReadinessCheck] = {"print tables": self._tables.check}
        self.handlers = (
            after_catching_up(self._event_log, PrintRequested, _CONSUMER_GROUP, api.handlers())
            | STATUS.handled_by(api.statuses)
            | CompositionApi(spooler, render_pool, storage).handlers()
            | JobApi(self._runner).handlers(self._outbox)
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        consume_prints = partial(
            consume, self._event_log, PrintRequested, _CONSUMER_GROUP, self._spooler.handle_events
        )
        self._background.run("prints", consume_prints)
        self._background.run("outbox", self._outbox.relay)
        self._background.run("jobs", self._runner.run)
        self._background.repeat("pruning", self._prune, _PRUNE_INTERVAL)

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()
        self._render_pool.close()

    async def _prune(self) -> None:
        keep_days = self._settings.keep_days
        await prune(self._tables, self._blobs, self._outbox, keep_days, self._event_log)
