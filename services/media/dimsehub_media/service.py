"""The media service, put together."""

from functools import partial
from pathlib import Path

from dimsehub.contracts.calls.media import IMPORT, MEDIA
from dimsehub.events import InstanceReceived
from dimsehub.platform.event_log.consumer import after_catching_up, consume
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore, Runner
from dimsehub.platform.jobs.control import Control
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import Check
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import Background
from dimsehub_media import tables
from dimsehub_media.api import MediaApi
from dimsehub_media.arrival_collector import ArrivalCollector
from dimsehub_media.cleanup import prune
from dimsehub_media.importer import Importer
from dimsehub_media.job_handler import MediaJobHandler
from dimsehub_media.orders import JOB_KIND

NAME = "media"
MIGRATIONS = Path(__file__).with_name("migrations")

_GROUP = "media.arrivals"


class Media:
    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._settings, storage = source.current.media, ports.calls("storage")
        self._tables, self._log, self._blobs = ports.tables(NAME), ports.log(), ports.blobs()
        self._outbox = Outbox(tables.outbox, self._tables, self._log, self._blobs)
        store = JobStore(tables.jobs, self._tables)
        make = MediaJobHandler(source, store, self._blobs, storage)
        self._runner = Runner(NAME, store, {JOB_KIND: make}, source.current.jobs)
        self._gatherer = ArrivalCollector(source, self._blobs, storage, self._runner)
        overseer = MediaApi(source, self._runner, self._outbox, self._blobs, storage)
        self._background = Background()
        self.checks: dict[str, Check] = {"media tables": self._tables.check}
        self.handlers = (
            after_catching_up(
                self._log, InstanceReceived, _GROUP, MEDIA.handled_by(overseer.latest)
            )
            | overseer.handlers()
            | IMPORT.handled_by(Importer(source, self._blobs, self._log).take)
            | Control(self._runner).handlers(self._outbox)
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        run, take = self._background.run, self._gatherer.take
        run("arrivals", partial(consume, self._log, InstanceReceived, _GROUP, take, lingering=True))
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        self._background.repeat("pruning", self._prune, 3600)

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()

    async def _prune(self) -> None:
        await prune(self._tables, self._blobs, self._outbox, self._settings.keep_days)
