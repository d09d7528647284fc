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
from dimsehub.ids import new_id
from dimsehub.jobs.kinds import Job, Kind, NotYet, TryAgain
from dimsehub.jobs.metrics import JobMetrics
from dimsehub.jobs.store import JobStore, job_of
from dimsehub.settings import JobSettings

log = structlog.get_logger()

_POLL = 1.0  # for the jobs that other replicas add or leave
_KEPT_FOR = 30 * 86400
_CLEAR = {"due_at": 0, "reason": ""}


class Runner:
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
        self._metrics = JobMetrics(service, store, queue_label)
        self._woken = asyncio.Event()
        self._workers: dict[str, asyncio.Task[None]] = {}
        self._pruned_at = 0.0

    def wake(self) -> None:
        """Call after a transaction that made a job due."""
        self._woken.set()

    async def run(self) -> None:
        while True:
            self._woken.clear()
            pause = await self._start_due_queues()
            if time.time() - self._pruned_at > 3600:
                await self.store.tables.write(
                    partial(self.store.prune, before=time.time() - _KEPT_FOR)
                )
                self._pruned_at = time.time()
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._woken.wait()

    async def stop(self) -> None:
        for worker in self._workers.values():
            worker.cancel()
        await asyncio.gather(*self._workers.values(), return_exceptions=True)

    async def _start_due_queues(self) -> float:
        """Return how long it is until the next is due."""
        pause, overview = _POLL, await self.store.tables.read(self.store.overview)
        for queue in overview:
            now = time.time()
            if not queue.depth or queue.is_paused or queue.name in self._workers:
                continue
            due_at = max(queue.due_at, queue.leased_until or queue.next_job_at)
            if due_at <= now:
                self._workers[queue.name] = asyncio.create_task(self._work_off(queue.name))
            else:
                pause = min(pause, due_at - now)
        await self._metrics.note_queues(overview)
        return pause

    async def _work_off(self, queue: str) -> None:
        try:
            while True:
                lease, until = new_id().hex, time.time() + self._settings.lease
                claim = partial(self.store.claim, queue=queue, lease=lease, until=until)
                if not (row := await self.store.tables.write(claim)):
                    break
                await self._run(job_of(row), lease)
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
                    if not await write(partial(self._renew, job, lease)):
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

    def _renew(self, job: Job, lease: str, db: sa.Connection) -> bool:
        """False once it is cancelled, paused, or taken over."""
        is_paused = sa.select(self.store.queues.c.is_paused).filter_by(name=job.queue)
        if not self.store.holds(db, job, lease) or db.scalar(is_paused):
            return False
        self.store.change(db, job.id, due_at=time.time() + self._settings.lease)
        return True

    def _settle(
        self, job: Job, lease: str, error: Exception | None, db: sa.Connection
    ) -> str | None:
        """Return the state that the run leaves the job in, unless the run does not count."""
        store, now = self.store, time.time()
        is_ours, reason = store.holds(db, job, lease), describe(error) if error else ""
        is_outage = isinstance(error, Unavailable | AssociationError)
        if isinstance(error, NotYet):
            if is_ours:
                later = {"reason": str(error), "due_at": now + error.seconds}
                store.change(db, job.id, state="queued", lease="", **later)
                if error.holds_queue:
                    store.change_queue(db, job.queue, **later)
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
        due_at = now + self._pause(attempts) if isinstance(error, TryAgain) else now
        outcome = {"state": state, "reason": reason, "attempts": attempts}
        store.change(db, job.id, due_at=due_at, lease="", **outcome)
        report = log.warning if error else log.info
        report(
            "job ran", job=job.id, kind=job.kind, queue=job.queue, subject=job.subject, **outcome
        )
        return state

    def _pause(self, failures: int) -> float:
        return min(2.0 ** min(failures - 1, 30), self._settings.longest_pause)
