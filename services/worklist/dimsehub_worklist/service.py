"""The worklist service, put together."""

import asyncio
import socket
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import partial
from pathlib import Path

import structlog

from dimsehub.calls import worklist as calls
from dimsehub.calls.jobs import ById
from dimsehub.dicom.mpps import study_of
from dimsehub.errors import Unavailable
from dimsehub.events import StepReported
from dimsehub.events.consumer import consume
from dimsehub.events.outbox import Outbox
from dimsehub.jobs import JobStore, Runner
from dimsehub.jobs.control import Control
from dimsehub.ports import Ports
from dimsehub.ports.calls import A, Q
from dimsehub.runtime.service import Check
from dimsehub.runtime.tasks import Background
from dimsehub.settings import SettingsSource
from dimsehub_worklist import tables
from dimsehub_worklist.hl7v2.listener import Hl7Listener
from dimsehub_worklist.hl7v2.status import TellRis
from dimsehub_worklist.orders import search
from dimsehub_worklist.orders.book import TELL_RIS, Book
from dimsehub_worklist.orders.desk import Desk
from dimsehub_worklist.orders.polling import Polling
from dimsehub_worklist.pruning import prune
from dimsehub_worklist.steps.forwarding import FORWARD, Forward
from dimsehub_worklist.steps.reconciling import Reconciler
from dimsehub_worklist.steps.recording import Recorder

log = structlog.get_logger()

NAME = "worklist"
MIGRATIONS = Path(__file__).with_name("migrations")

_STEPS_GROUP = "worklist.steps"
_STEPS_PATIENCE = 10.0  # devices wait 25 s or more for a worklist


class Worklist:
    def __init__(self, source: SettingsSource, ports: Ports, hl7: socket.socket | None) -> None:
        self._source, self._hl7 = source, hl7
        self._tables, self._log = ports.tables(NAME), ports.log()
        jobs = JobStore(tables.jobs, self._tables)
        self._outbox = Outbox(tables.outbox, self._tables, self._log)
        self._forward = Forward(source, jobs)
        kinds = {FORWARD: self._forward, TELL_RIS: TellRis(source, jobs)}
        self._runner = Runner(NAME, jobs, kinds, source.current.jobs)
        self._book = Book(source, jobs, self._outbox, self._runner.wake)
        self._recorder = Recorder(self._book, ports.blobs())
        self._reconciler = Reconciler(self._tables, ports.calls("storage"))
        self._polling, self._listener = Polling(self._book), Hl7Listener(self._book)
        self._background = Background()
        self.checks: dict[str, Check] = {"worklist tables": self._tables.check}
        self.handlers = (
            calls.FIND.handled_by(self._current(partial(search.find, self._tables)))
            | calls.ORDERS.handled_by(self._current(partial(search.listed, self._tables)))
            | calls.STEPS.handled_by(self._current(self._reconciler.listed))
            | calls.EXPLAIN_STEP.handled_by(self._current(self._reconciler.explain))
            | calls.STEP_STATE.handled_by(self._step_state)
            | calls.UPSTREAM.handled_by(self._polling.views)
            | Desk(self._book).handlers()
            | Control(self._runner).handlers()
        )

    async def start(self) -> None:
        await self._tables.migrate(NAME, MIGRATIONS)
        run = self._background.run
        run("steps", partial(consume, self._log, StepReported, _STEPS_GROUP, self._recorder.take))
        run("outbox", self._outbox.relay)
        run("jobs", self._runner.run)
        run("polling", self._polling.run)
        run("reconciling", self._reconciler.watch)
        run("pruning", self._prune)
        if self._hl7:
            await self._listener.start(self._hl7)

    async def stop(self) -> None:
        await self._listener.stop()
        await self._background.stop()
        await self._runner.stop()
        await self._forward.associations.close()

    def _current(
        self, handler: Callable[[Q], AsyncGenerator[A]]
    ) -> Callable[[Q], AsyncGenerator[A]]:
        """It answers once the steps that devices have reported are applied, or time is up."""

        async def answer(question: Q) -> AsyncGenerator[A]:
            await self._steps_caught_up()
            async with aclosing(handler(question)) as answers:
                async for each in answers:
                    yield each

        return answer

    async def _step_state(self, question: ById) -> AsyncGenerator[calls.StepState]:
        if not await self._steps_caught_up():  # or a step that is on its way would be unknown
            raise Unavailable("The steps are behind")
        wanted = tables.steps.select().filter_by(uid=question.id)
        if step := await self._tables.read(lambda db: db.execute(wanted).first()):
            yield calls.StepState(status=step.status, study=study_of(step.attributes))

    async def _steps_caught_up(self) -> bool:
        try:
            async with asyncio.timeout(_STEPS_PATIENCE):
                await self._log.caught_up(StepReported.topic, _STEPS_GROUP)
        except (TimeoutError, Unavailable):
            log.warning("the steps have not caught up with the log in time")
            return False
        return True

    async def _prune(self) -> None:
        while True:
            await self._book.write(partial(prune, self._source.current.worklist.keep_days))
            await asyncio.sleep(3600)
