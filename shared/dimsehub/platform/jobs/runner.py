"""Run the jobs that are due: each queue in a task of its own, so that none holds up another."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import sqlalchemy as sa
import structlog

from dimsehub.dicom.net.errors import AssociationError
from dimsehub.errors import DimsehubError, Unavailable, describe
from dimsehub.platform.jobs.kinds import Job, Kind, NotYet, TryAgain
from dimsehub.platform.jobs.metrics import JobMetrics
from dimsehub.platform.jobs.store import JobStore, QueueStatus
from dimsehub.settings import JobSettings
from dimsehub.util.ids import new_id

log = structlog.get_logger()

_POLL = 1.0  # for the jobs that other replicas add or leave
_KEPT_FOR, _PRUNE_EVERY = 30 * 86400, 3600
_CLEAR = {"due_at": 0, "reason": ""}
PREEMPTED = "It has made way for a job of higher priority."


class Runner:
    """Claims and runs the jobs of one service. Every replica has one."""

    def __init__(
        self,
        service: str,
        store: JobStore,
        kinds: Mapping[str, Kind],
        settings: JobSettings,
        queue_label: Callable[[str], str] = str,
    ) -> None:
        self.service, self.store, self.kinds = service, store, kinds
        self._settings = settings
        self._metrics = JobMetrics(service, queue_label)
        self._woken = asyncio.Event()
        self._workers: dict[str, asyncio.Task[None]] = {}
        self._prune_at = time.monotonic()

    def wake(self) -> None:
        """Call after a transaction that made a job due."""
        self._woken.set()

    async def run(self) -> None:
        while True:
            self._woken.clear()
            overview = await self.store.tables.read(self.store.overview)
            pause = self._start_due_queues(overview)
            self._metrics.note_queues(overview, self.store.clock.now())
            await self._share_the_time(overview)
            if time.monotonic() >= self._prune_at:
                await self.store.tables.write(
                    partial(self.store.prune, before=time.time() - _KEPT_FOR)
                )
                self._prune_at = time.monotonic() + _PRUNE_EVERY
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._woken.wait()

    async def stop(self) -> None:
        for worker in self._workers.values():
            worker.cancel()
        await asyncio.gather(*self._workers.values(), return_exceptions=True)

    def _start_due_queues(self, overview: list[QueueStatus]) -> float:
        """Return how long it is until the next is due."""
        pause, now = _POLL, self.store.clock.now()
        for queue in overview:
            if not queue.depth or queue.is_paused or queue.name in self._workers:
                continue
            if queue.due_at <= now:
                self._workers[queue.name] = asyncio.create_task(self._work_off(queue.name))
            else:
                pause = min(pause, queue.due_at - now)
        return pause

    async def _share_the_time(self, overview: list[QueueStatus]) -> None:
        """Once the wall clock has gone back, a new process can learn the time only from a queue."""
        clock, tolerance = self.store.clock, self._settings.lease / 3
        if overview and clock.lead > tolerance:
            latest = max(overview, key=lambda queue: queue.changed_at)
            if clock.now() - latest.changed_at > tolerance:
                await self.store.tables.write(partial(self.store.ensure_queue, name=latest.name))

    async def _work_off(self, queue: str) -> None:
        try:
            while True:
                lease, seconds = new_id().hex, self._settings.lease
                claim = partial(self.store.claim, queue=queue, lease=lease, seconds=seconds)
                if not (job := await self.store.tables.write(claim)):
                    break
                await self._run(job, lease)
        except Exception as error:  # the job's lease runs out, and it is taken again
            log.warning("queue interrupted", queue=queue, reason=describe(error))
            await asyncio.sleep(_POLL)
        finally:
            del self._workers[queue]
            self.wake()

    async def _run(self, job: Job, lease: str) -> None:
        write, began = self.store.tables.write, time.monotonic()
        with structlog.contextvars.bound_contextvars(job=job.id, kind=job.kind, queue=job.queue):
            work = asyncio.create_task(self._attempt(job))
            outcome: Exception | None = NotYet(0, "")  # unless it ends by itself
            try:
                while not (await asyncio.wait([work], timeout=min(self._settings.lease / 4, 1)))[0]:
                    if (stop := await write(partial(self._renew, job, lease))) and not work.done():
                        outcome = stop
                        return
                outcome = work.result()
            finally:
                work.cancel()
                await asyncio.wait([work])
                async with asyncio.timeout(self._settings.lease):
                    state = await write(partial(self._settle, job, lease, outcome))
                if state:
                    self._metrics.note_run(job, state, time.monotonic() - began)

    async def _attempt(self, job: Job) -> Exception | None:
        try:
            await self.kinds[job.kind].run(job)
        except (DimsehubError, NotYet) as error:
            return error
        except Exception as error:
            log.exception("job crashed")
            return error
        return None

    def _renew(self, job: Job, lease: str, db: sa.Connection) -> NotYet | None:
        """Return why the run must stop, if it is cancelled, paused, taken over or preempted."""
        store = self.store
        is_paused = sa.select(store.queues.c.is_paused).filter_by(name=job.queue)
        if not store.holds(db, job, lease) or db.scalar(is_paused):
            return NotYet(0, "")
        store.change(db, job.id, due_at=store.now(db) + self._settings.lease)
        store.change_queue(db, job.queue)
        if self.kinds[job.kind].can_resume:
            own = db.execute(sa.select(store.jobs.c.priority).filter_by(id=job.id)).scalar_one()
            highest = store.highest_due_priority(db, job.queue)
            if highest is not None and highest > own:
                return NotYet(0, PREEMPTED)
        return None

    def _settle(
        self, job: Job, lease: str, error: Exception | None, db: sa.Connection
    ) -> str | None:
        """Return the state that the run leaves the job in, unless the run does not count."""
        store, now = self.store, self.store.now(db)
        is_ours, reason = store.holds(db, job, lease), describe(error) if error else ""
        is_outage = isinstance(error, Unavailable | AssociationError)
        if isinstance(error, NotYet):
            if is_ours:
                later = {"reason": str(error), "due_at": now + error.seconds}
                store.change(db, job.id, state="queued", lease="", **later)
                store.change_queue(db, job.queue, **(later if error.holds_queue else {}))
            return None
        # Even a job that has been closed meanwhile has shown whether its peer is there.
        earlier = sa.select(store.queues.c.outages).filter_by(name=job.queue)
        outages = db.execute(earlier).scalar_one() + 1 if is_outage else 0
        held_up = {"due_at": now + self._pause(outages), "reason": reason}
        store.change_queue(db, job.queue, outages=outages, **(held_up if outages else _CLEAR))
        if not is_ours:
            return None
        earlier = sa.select(store.jobs.c.attempts).filter_by(id=job.id)
        attempts = db.execute(earlier).scalar_one() + 1
        is_retried = is_outage or isinstance(error, TryAgain)
        state = "queued" if is_retried else "failed" if error else "done"
        pause = self._pause(attempts) if isinstance(error, TryAgain) else 0
        due_at = now + pause if is_retried else time.time()
        outcome = {"state": state, "reason": reason, "attempts": attempts}
        store.change(db, job.id, due_at=due_at, lease="", **outcome)
        report = log.warning if error else log.info
        report(
            "job ran", job=job.id, kind=job.kind, queue=job.queue, subject=job.subject, **outcome
        )
        return state

    def _pause(self, failures: int) -> float:
        return min(2.0 ** min(failures - 1, 30), self._settings.longest_pause)
