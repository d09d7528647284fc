"""The storage service, put together."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from pathlib import Path

import structlog

from dimsehub.calls import forwarding
from dimsehub.calls import storage as calls
from dimsehub.calls.overview import THROUGHPUT
from dimsehub.calls.storage import Held, Located, Matches, Query
from dimsehub.dicom.metrics import for_each_peer
from dimsehub.errors import DimsehubError, Unavailable
from dimsehub.events import (
    CommitmentSettled,
    InstanceIndexed,
    InstanceReceived,
    PatientChanged,
    StepReported,
)
from dimsehub.events.consumer import after_catching_up, consume, has_caught_up
from dimsehub.events.dead_letters import Census
from dimsehub.events.outbox import Outbox
from dimsehub.jobs import JobStore, Runner
from dimsehub.jobs.control import Control
from dimsehub.ports import Ports
from dimsehub.ports.calls import Nothing
from dimsehub.runtime.readings import keep_reading
from dimsehub.runtime.service import Check
from dimsehub.runtime.tasks import Background
from dimsehub.settings import SettingsSource
from dimsehub_storage import exams, metrics, tables
from dimsehub_storage.corrections.applying import Apply
from dimsehub_storage.corrections.desk import Desk
from dimsehub_storage.corrections.ledger import CORRECT, Ledger
from dimsehub_storage.corrections.news import Newsdesk
from dimsehub_storage.custody.commitment_check import check
from dimsehub_storage.custody.commitment_results import Settlement
from dimsehub_storage.custody.deletion import Removal
from dimsehub_storage.custody.records import SEND
from dimsehub_storage.custody.retrieve_job import RETRIEVE, Retrieve
from dimsehub_storage.custody.routing import Router
from dimsehub_storage.custody.send_job import Send
from dimsehub_storage.custody.transfers import Transfers
from dimsehub_storage.dose.register import Register
from dimsehub_storage.dose.summaries import Summaries
from dimsehub_storage.index import throughput
from dimsehub_storage.index.indexer import Indexer
from dimsehub_storage.index.upkeep import Upkeep
from dimsehub_storage.locating import check_retrieve, holdings, locate
from dimsehub_storage.search import Search
from dimsehub_storage.viewing import Viewer

log = structlog.get_logger()

NAME = "storage"
MIGRATIONS = Path(__file__).with_name("migrations")

_INDEX_GROUP, _DOSE_GROUP = "storage.index", "storage.dose"
_LOCATED_PAGE = 1000


class Storage:
    def __init__(self, source: SettingsSource, ports: Ports) -> None:
        self._source, self._settings = source, source.current.storage
        self._tables, self._log, self._blobs = ports.tables(NAME), ports.log(), ports.blobs()
        self._outbox = Outbox(tables.outbox, self._tables, self._log, self._blobs)
        self._indexer = Indexer(source, self._tables, self._blobs, self._outbox)
        self._upkeep = Upkeep(self._tables, self._blobs, self._indexer)
        jobs = JobStore(tables.jobs, self._tables)
        self._send = Send(source, self._blobs, jobs, self._outbox)
        kinds = {SEND: self._send, RETRIEVE: Retrieve(source)}
        kinds[CORRECT] = Apply(source, jobs, self._indexer)
        self._runner = Runner(NAME, jobs, kinds, source.current.jobs)
        self._router = Router(source, self._blobs, self._runner)
        self._settlement = Settlement(source, self._runner)
        self._removal = Removal(
            source, self._tables, self._blobs, self._outbox, self._index_caught_up
        )
        self._ledger = Ledger(jobs, self._blobs)
        desk = Desk(self._ledger, self._runner, ports.calls("worklist"), self._insist_on_index)
        self._news = Newsdesk(source, self._blobs, desk)
        self._doses = Register(self._tables, self._blobs, ports.calls("worklist"))
        doses = Summaries(source, self._tables).handlers()
        readers = exams.handlers(self._tables)
        readers |= after_catching_up(self._log, StepReported, _DOSE_GROUP, doses)
        self._background, self._is_running = Background(), False
        self.checks: dict[str, Check] = {
            "tables": self._tables.check,
            "blobs": partial(asyncio.to_thread, self._blobs.check),
        }
        self.handlers = (
            calls.FIND.handled_by(self._find)
            | calls.LOCATE.handled_by(self._locate)
            | calls.HELD.handled_by(self._held)
            | calls.HOLDINGS.handled_by(self._holdings)
            | calls.VERIFY.handled_by(self._upkeep.verify)
            | calls.REINDEX.handled_by(self._reindex)
            | forwarding.CHECK.handled_by(self._check)
            | forwarding.SENT.handled_by(self._settlement.sent)
            | forwarding.DELETE.handled_by(self._removal.by_hand)
            | forwarding.DELETIONS.handled_by(self._removal.recorded)
            | Transfers(source, self._runner, self._index_caught_up).handlers()
            | THROUGHPUT.handled_by(partial(throughput.last_hour, self._tables))
            | after_catching_up(self._log, InstanceReceived, _INDEX_GROUP, readers)
            | Viewer(self._tables, self._blobs, self._index_caught_up).handlers()
            | desk.handlers()
            | Control(self._runner).handlers(self._outbox)
        )

    async def open(self) -> None:
        """Enough for its calls to be answered."""
        await self._tables.migrate(NAME, MIGRATIONS)
        await self._ledger.restore()

    async def start(self) -> None:
        await self.open()
        self._is_running = True
        run, events = self._background.run, partial(consume, self._log)
        run("index", partial(events, InstanceReceived, _INDEX_GROUP, self._index, lingering=True))
        run("route", partial(events, InstanceIndexed, "storage.route", self._router.route))
        run("settle", partial(events, CommitmentSettled, "storage.settle", self._settlement.settle))
        run("patients", partial(events, PatientChanged, "storage.correct", self._news.take))
        run("doses", partial(events, StepReported, _DOSE_GROUP, self._doses.take_steps))
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        run("sweep", self._sweep)
        run("retention", self._removal.retain)
        run("metrics", partial(for_each_peer, self._source, metrics.prepare))
        run("disk", partial(keep_reading, partial(metrics.read_disk, self._blobs)))
        run("dead letters", partial(keep_reading, Census(self._log).take))

    async def stop(self) -> None:
        await self._background.stop()
        await self._runner.stop()
        await self._send.associations.close()

    async def _index(self, events: list[InstanceReceived]) -> None:
        if problems := await self._indexer.add(event.instance.blob_key for event in events):
            raise DimsehubError(problems[0].reason)
        for correlation_id in {event.correlation_id for event in events}:
            log.debug("instances indexed", correlation_id=correlation_id)

    async def _sweep(self) -> None:
        await self._doses.read_earlier_reports()
        while True:
            await self._tables.write(throughput.prune)
            await self._index_caught_up()  # or the sweep would race through the same backlog
            await self._upkeep.sweep(drafts_untouched_for=self._settings.sweep_interval)
            await asyncio.sleep(self._settings.sweep_interval)

    async def _find(self, query: Query) -> AsyncGenerator[Matches]:
        search = Search(query, match_unknown=self._settings.match_unknown)
        await self._index_caught_up()
        async with aclosing(search.pages(self._tables)) as pages:
            async for page in pages:
                yield page

    async def _locate(self, query: Query) -> AsyncGenerator[Located]:
        check_retrieve(query)
        is_behind = not await self._index_caught_up()
        found = await self._tables.read(partial(locate, query))
        for start in range(0, len(found) or 1, _LOCATED_PAGE):
            yield Located(instances=found[start : start + _LOCATED_PAGE], index_is_behind=is_behind)

    async def _held(self, _: Nothing) -> AsyncGenerator[Held]:
        await self._index_caught_up()
        for row in await self._tables.read(lambda db: db.execute(tables.syntaxes.select()).all()):
            yield Held.model_validate(row, from_attributes=True)

    async def _reindex(self, question: Nothing) -> AsyncGenerator[calls.Progress]:
        if self._is_running:
            await self._index_caught_up()  # a backlog is still to be routed
        async with aclosing(self._upkeep.reindex(question)) as steps:
            async for step in steps:
                yield step

    async def _check(self, question: forwarding.Check) -> AsyncGenerator[forwarding.Findings]:
        await self._insist_on_index()
        async with aclosing(check(self._tables, self._blobs, question)) as pages:
            async for page in pages:
                yield page

    async def _holdings(self, question: calls.Wanted) -> AsyncGenerator[calls.Holding]:
        await self._insist_on_index()
        for holding in await self._tables.read(partial(holdings, question)):
            yield holding

    async def _insist_on_index(self) -> None:
        if not await self._index_caught_up():  # or what has just arrived would be called missing
            raise Unavailable("The index is behind")

    async def _index_caught_up(self) -> bool:
        """Wait, for a bounded time, until every store that has been answered is indexed."""
        patience = self._settings.index_wait
        return await has_caught_up(self._log, InstanceReceived, _INDEX_GROUP, patience)
