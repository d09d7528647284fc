"""The print service, put together."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from dimsehub.contracts.calls.printing import STATUS
from dimsehub.events import PrintRequested
from dimsehub.platform.event_log.consumer import after_catching_up, consume
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore, Kind, Runner
from dimsehub.platform.jobs.actions import JobActions
from dimsehub.platform.jobs.control import Control
from dimsehub.platform.ports import Ports
from dimsehub.platform.ports.blobs import BlobStore
from dimsehub.platform.service import Check
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import Background
from dimsehub.util.text_images import Lettering
from dimsehub_print import spooler, tables
from dimsehub_print.darkroom import Darkroom
from dimsehub_print.laying_out import Compositor
from dimsehub_print.outputs.archive import ToArchive
from dimsehub_print.outputs.files import ToFiles
from dimsehub_print.outputs.film_printer import ToFilmPrinter
from dimsehub_print.outputs.office import WITHDRAW, ToOffice, Withdraw
from dimsehub_print.overseeing import Overseer
from dimsehub_print.pruning import prune

NAME = "print"
MIGRATIONS = Path(__file__).with_name("migrations")

_GROUP = "print.requests"


class Printing:
    def __init__(
        self, source: SettingsSource, ports: Ports, folder: Callable[[], BlobStore] | None
    ) -> None:
        """PDFs go to `folder`, or with none to `films/` in the blob store."""
        self._settings, storage = source.current.print, ports.calls("storage")
        self._tables, self._log, self._blobs = ports.tables(NAME), ports.log(), ports.blobs()
        self._outbox = Outbox(tables.outbox, self._tables, self._log, self._blobs)
        jobs = JobStore(tables.jobs, self._tables)
        self._darkroom = darkroom = Darkroom(
            self._blobs, Lettering(self._settings.font), source.current.limits.for_services()
        )
        self._spooler = queue = spooler.Spooler(
            source, jobs, self._blobs, lambda: self._runner.wake()
        )
        kinds: dict[str, Kind] = {
            spooler.TO_PDF: ToFiles(
                queue, darkroom, folder or ports.blobs, "" if folder else "films/"
            ),
            spooler.TO_IPP: ToOffice(queue, darkroom),
            spooler.TO_DICOM: ToFilmPrinter(queue, darkroom),
            spooler.TO_ARCHIVE: ToArchive(queue, darkroom, ports),
            WITHDRAW: Withdraw(source),
        }
        self._runner: Runner = Runner(NAME, jobs, kinds, source.current.jobs)
        overseer = Overseer(queue, JobActions(self._runner, self._outbox), darkroom, storage)
        self._background = Background()
        self.checks: dict[str, Check] = {"print tables": self._tables.check}
        self.handlers = (
            after_catching_up(self._log, PrintRequested, _GROUP, overseer.handlers())
            | STATUS.handled_by(overseer.statuses)
            | Compositor(queue, darkroom, storage).handlers()
            | Control(self._runner).handlers(self._outbox)
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        run = self._background.run
        run("prints", partial(consume, self._log, PrintRequested, _GROUP, self._spooler.take))
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        self._background.repeat("pruning", self._prune, 3600)

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()
        self._darkroom.close()

    async def _prune(self) -> None:
        await prune(self._tables, self._blobs, self._outbox, self._settings.keep_days, self._log)
