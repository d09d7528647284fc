"""The commitment service, put together."""

import asyncio
from functools import partial
from pathlib import Path

from dimsehub.contracts.calls.commitment import DECISION
from dimsehub.events import CommitmentReported, CommitmentRequested, InstancesSent
from dimsehub.platform.event_log.attachments import (
    attachments_in,
    old_attachments,
    sweep_attachments,
)
from dimsehub.platform.event_log.consumer import consume
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs import JobStore, Runner
from dimsehub.platform.jobs.control import Control
from dimsehub.platform.peers.metrics import for_each_peer
from dimsehub.platform.polled_gauges import keep_reading
from dimsehub.platform.ports import Ports
from dimsehub.platform.service import Check
from dimsehub.settings import SettingsSource
from dimsehub.util.tasks import Background
from dimsehub_commitment import metrics, tables
from dimsehub_commitment.ledger import Ledger
from dimsehub_commitment.overseeing import Overseer
from dimsehub_commitment.providing import Decide, Deliver, Requests
from dimsehub_commitment.requesting import Asking, Batches, Results
from dimsehub_commitment.uids_in_use import UidsInUse

NAME = "commitment"
MIGRATIONS = Path(__file__).with_name("migrations")


class Commitment:
    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._tables, self._log, self._blobs = ports.tables(NAME), ports.log(), ports.blobs()
        storage, state = ports.calls("storage"), ports.state()
        self._outbox = Outbox(tables.outbox, self._tables, self._log, self._blobs)
        self._source = source
        self._ledger = ledger = Ledger(source, JobStore(tables.jobs, self._tables), self._outbox)
        self._in_use = UidsInUse(state, ledger.jobs)
        self._results = Results(ledger, self._outbox, self._blobs)
        self._deliver = Deliver(source, ledger, state)
        self._asking = Asking(source, ledger, self._results)
        kinds = {
            "check": Decide(source, ledger, storage),
            "report": self._deliver,
            "ask": self._asking,
        }
        queue_label = partial(metrics.queue_label, source)
        self._runner = Runner(NAME, ledger.jobs, kinds, source.current.jobs, queue_label)
        self._requests = Requests(source, ledger, self._in_use, self._blobs, self._runner.wake)
        self._batches = Batches(source, ledger, self._in_use, storage, self._runner.wake)
        self._overseer = Overseer(source, ledger, self._runner, self._batches, self._results)
        self._background = Background()
        self.checks: dict[str, Check] = {"commitment tables": self._tables.check}
        self.handlers = DECISION.handled_by(self._requests.decision)
        self.handlers |= self._overseer.handlers() | Control(self._runner).handlers(self._outbox)

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        run, events = self._background.run, partial(consume, self._log)
        run(
            "requests",
            partial(events, CommitmentRequested, "commitment.requests", self._requests.take),
        )
        run(
            "reports",
            partial(events, CommitmentReported, "commitment.reports", self._results.take_reported),
        )
        run("batches", partial(events, InstancesSent, "commitment.batches", self._batches.take))
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        run("expiry", self._overseer.expire)
        self._background.repeat("transaction UIDs", self._in_use.restore, 5)
        self._background.repeat("pruning", self._prune, 3600)
        run("metrics", partial(for_each_peer, self._source, metrics.prepare))
        run("open transactions", partial(keep_reading, self._ledger.count_open))

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()
        await asyncio.gather(self._deliver.associations.close(), self._asking.associations.close())

    async def _prune(self) -> None:
        await self._overseer.prune()
        if await asyncio.to_thread(old_attachments, self._blobs):
            spared = await attachments_in(self._log)
            await asyncio.to_thread(sweep_attachments, self._blobs, spared)
