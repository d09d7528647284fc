"""This module connects the parts of the media service."""

from functools import partial
from pathlib import Path

from dimsehub.contracts.calls.media import IMPORT, MEDIA
from dimsehub.events import InstanceReceived
from dimsehub.platform.event_log.consumer import after_catching_up, consume
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobRunner, JobStore
from dimsehub.platform.jobs.api import JobApi
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import ReadinessCheck
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import BackgroundTasks
from dimsehub_media import tables
from dimsehub_media.api import MediaApi
from dimsehub_media.arrival_collector import ArrivalCollector
from dimsehub_media.cleanup import forget_events, prune
from dimsehub_media.cohorts.api import CohortApi
from dimsehub_media.importer import Importer
from dimsehub_media.job_handler import MediaJobHandler
from dimsehub_media.orders import JOB_KIND
from dimsehub_media.research import ResearchApi

NAME = "media"
MIGRATIONS = Path(__file__).with_name("migrations")

_CONSUMER_GROUP = "media.arrivals"


class Media:
    """This class is the media service, as the runtime starts and stops it."""

    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._settings = source.current.media
        self._tables = ports.tables(NAME)
        self._event_log = ports.log()
        self._blobs = ports.blobs()
        storage = ports.calls("storage")
        self._outbox = Outbox(tables.outbox, self._tables, self._event_log, self._blobs)
        store = JobStore(tables.jobs, self._tables)
        job_handler = MediaJobHandler(source, store, self._blobs, storage)
        self._runner = JobRunner(NAME, store, {JOB_KIND: job_handler}, source.current.jobs)
        self._collector = ArrivalCollector(source, self._blobs, storage, self._runner)
        api = MediaApi(source, self._runner, self._outbox, self._blobs, storage)
        self._background = BackgroundTasks()
        self.checks: dict[str, ReadinessCheck] = {"media tables": self._tables.check}
        self.handlers = (
            after_catching_up(
                self._event_log, InstanceReceived, _CONSUMER_GROUP, MEDIA.handled_by(api.latest)
            )
            | api.handlers()
            | ResearchApi(source, self._tables, api, storage).handlers()
            | CohortApi(source, self._runner).handlers()
            | IMPORT.handled_by(Importer(source, self._blobs, self._event_log).import_upload)
            | JobApi(self._runner).handlers(self._outbox)
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        run = self._background.run
        handle = self._collector.handle_events
        run(
            "arrivals",
            partial(
                consume, self._event_log, InstanceReceived, _CONSUMER_GROUP, handle, lingering=True
            ),
        )
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        self._background.repeat("pruning", self._prune, 3600)

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()

    async def _prune(self) -> None:
        await prune(self._tables, self._blobs, self._outbox, self._settings.keep_days)
        await forget_events(self._tables, self._event_log, _CONSUMER_GROUP)
