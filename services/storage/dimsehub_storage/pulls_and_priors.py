"""Assemble the parts for pulls and priors, which the storage service then runs."""

from dimsehub.archive.part_receiver import PartReceiver
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobHandler, JobRunner
from dimsehub.platform.ports import Ports
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import BackgroundTasks
from dimsehub_storage.index.readiness import IndexReadiness
from dimsehub_storage.priors.api import PriorApi
from dimsehub_storage.priors.expiry import PriorExpiry
from dimsehub_storage.priors.job import PrefetchJob
from dimsehub_storage.priors.plans import PREFETCH_JOB
from dimsehub_storage.priors.scheduler import PrefetchScheduler
from dimsehub_storage.pulls.api import PullApi
from dimsehub_storage.pulls.job import PullJob
from dimsehub_storage.pulls.repository import PULL_JOB, delete_old_pulls
from dimsehub_storage.retrieval.fetcher import StudyFetcher
from dimsehub_storage.retrieval.source import SourceConnector

_TIDY_INTERVAL = 600


class PullsAndPriors:
    """The jobs, the call handlers and the background tasks of pulls and priors."""

    def __init__(
        self,
        source: SettingsSource,
        ports: Ports,
        runner: JobRunner,
        outbox: Outbox,
        index: IndexReadiness,
        receiver: PartReceiver,
        expiry: PriorExpiry,
    ) -> None:
        self._jobs = runner.store
        self._fetcher = fetcher = StudyFetcher(source, runner.store, index)
        worklist = ports.calls("worklist")
        connector = SourceConnector(source, receiver)
        self.expiry = expiry
        self.scheduler = PrefetchScheduler(source, runner, ports.log(), worklist)
        self.job_handlers: dict[str, JobHandler] = {
            PULL_JOB: PullJob(source, runner, ports.blobs(), index, connector, fetcher),
            PREFETCH_JOB: PrefetchJob(source, runner, outbox, worklist, index, connector, fetcher),
        }
        self.handlers = (
            PullApi(source, runner, outbox, index).handlers() | PriorApi(runner, outbox).handlers()
        )

    def start(self, background: BackgroundTasks) -> None:
        background.run("orders for priors", self.scheduler.follow_orders)
        background.run("prefetches", self.scheduler.run)
        background.run("expiry of priors", self.expiry.run)
        background.repeat("old pulls", self._tidy, _TIDY_INTERVAL)

    async def _tidy(self) -> None:
        await self._fetcher.tidy()
        await delete_old_pulls(self._jobs)
