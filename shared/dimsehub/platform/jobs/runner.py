"""The job runner. Each queue runs in its own task, so that no queue delays another."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import sqlalchemy as sa
import structlog

from dimsehub.dicom.net.errors import AssociationError
from dimsehub.errors import DimsehubError, Unavailable, describe
from dimsehub.platform.jobs.handler import Job, JobDeferred, JobHandler, RetryableJobError
from dimsehub.platform.jobs.metrics import JobMetrics
from dimsehub.platform.jobs.store import JobStore, QueueStatus
from dimsehub.settings import JobSettings
from dimsehub.util.ids import new_id

log = structlog.get_logger()

_POLL_INTERVAL = 1.0  # polling finds the jobs that other replicas have added or abandoned
_KEEP_FINISHED_FOR = 30 * 86400
_PRUNE_EVERY = 3600
PREEMPTED = "The job was interrupted by a job of higher priority."


class JobRunner:
    """Claims and runs the jobs of one service. Every replica has one."""

    def __init__(
        self,
        service: str,
        store: JobStore,
        kinds: Mapping[str, JobHandler],
        settings: JobSettings,
        queue_label: Callable[[str], str] = str,
    ) -> None:
        self.service = service
        self.store = store
        self.kinds = kinds  # the handler for each kind of job
        self._settings = settings
        self._metrics = JobMetrics(service, queue_label)
        self._woken = asyncio.Event()
        self._workers: dict[str, asyncio.Task[None]] = {}
        self._prune_at = time.monotonic()
        # Jobs that were created after this time are not pruned. A service sets it if its finished
        # jobs are what stops a replayed event from having its effect again.
        self.keep_since = math.inf

    def wake(self) -> None:
        """Look for due jobs now. Call this after a transaction that made a job due."""
        self._woken.set()

    async def run(self) -> None:
        """Start a worker for each queue that has a due job, until the task is cancelled."""
        while True:
            self._woken.clear()
            overview = await self.store.tables.read(self.store.overview)
            pause = self._start_due_queues(overview)
            self._metrics.update_queues(overview, self.store.clock.now())
            await self._store_clock(overview)
            if time.monotonic() >= self._prune_at:
                before = min(time.time() - _KEEP_FINISHED_FOR, self.keep_since)
                await self.store.tables.write(partial(self.store.prune, before=before))
                self._prune_at = time.monotonic() + _PRUNE_EVERY
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._woken.wait()

    async def stop(self) -> None:
        for worker in self._workers.values():
            worker.cancel()
        await asyncio.gather(*self._workers.values(), return_exceptions=True)

    def _start_due_queues(self, overview: list[QueueStatus]) -> float:
        """Start the workers, and return the seconds until the queues should be checked again."""
        pause = _POLL_INTERVAL
        now = self.store.clock.now()
        for queue in overview:
            if not queue.depth or queue.is_paused or queue.name in self._workers:
                continue
            if queue.due_at <= now:
                self._workers[queue.name] = asyncio.create_task(self._run_queue(queue.name))
            else:
                pause = min(pause, queue.due_at - now)
        return pause

    async def _store_clock(self, overview: list[QueueStatus]) -> None:
        """Store the job clock's time in a queue while it is ahead of the wall clock.

        After the wall clock was set back, a new process can learn the job time only from a queue.
        """
        clock = self.store.clock
        tolerance = self._settings.lease / 3
        if overview and clock.lead > tolerance:
            latest = max(overview, key=lambda queue: queue.changed_at)
            if clock.now() - latest.changed_at > tolerance:
                await self.store.tables.write(partial(self.store.ensure_queue, name=latest.name))

    async def _run_queue(self, queue: str) -> None:
        """Run the jobs of one queue until none is due."""
        try:
            while True:
                lease = new_id().hex
                claim = partial(
                    self.store.claim, queue=queue, lease=lease, seconds=self._settings.lease
                )
                if not (job := await self.store.tables.write(claim)):
                    break
                await self._run(job, lease)
        except Exception as error:  # the job is claimed again when its lease expires
            log.warning("queue interrupted", queue=queue, reason=describe(error))
            await asyncio.sleep(_POLL_INTERVAL)
        finally:
            del self._workers[queue]
            self.wake()

    async def _run(self, job: Job, lease: str) -> None:
        """Run one job, renew its lease meanwhile, and store the outcome."""
        write = self.store.tables.write
        started_at = time.monotonic()
        renew_interval = min(self._settings.lease / 4, 1)
        with structlog.contextvars.bound_contextvars(job=job.id, kind=job.kind, queue=job.queue):
            work = asyncio.create_task(self._attempt(job))
            outcome: Exception | None = JobDeferred(0, "")  # a shutdown queues the job again
            try:
                while True:
                    finished, _ = await asyncio.wait([work], timeout=renew_interval)
                    if finished:
                        break
                    interruption = await write(partial(self._renew, job, lease))
                    if interruption and not work.done():
                        outcome = interruption
                        return
                outcome = work.result()
            finally:
                work.cancel()
                await asyncio.wait([work])
                async with asyncio.timeout(self._settings.lease):
                    state = await write(partial(self._store_outcome, job, lease, outcome))
                if state:
                    self._metrics.record_run(job, state, time.monotonic() - started_at)

    async def _attempt(self, job: Job) -> Exception | None:
        try:
            await self.kinds[job.kind].run(job)
        except (DimsehubError, JobDeferred) as error:
            return error
        except Exception as error:
            log.exception("job crashed")
            return error
        return None

    def _renew(self, job: Job, lease: str, db: sa.Connection) -> JobDeferred | None:
        """Extend the lease and return None, or return the reason why the run must stop.

        A run stops if its job was cancelled or taken over by another replica, if its queue was
        paused, or if a job of higher priority is due.
        """
        store = self.store
        is_paused = sa.select(store.queues.c.is_paused).filter_by(name=job.queue)
        if not store.holds(db, job, lease) or db.scalar(is_paused):
            return JobDeferred(0, "")
        store.change(db, job.id, due_at=store.now(db) + self._settings.lease)
        store.change_queue(db, job.queue)
        if self.kinds[job.kind].can_resume:
            priority = db.execute(
                sa.select(store.jobs.c.priority).filter_by(id=job.id)
            ).scalar_one()
            highest = store.highest_due_priority(db, job.queue)
            if highest is not None and highest > priority:
                return JobDeferred(0, PREEMPTED)
        return None

    def _store_outcome(
        self, job: Job, lease: str, error: Exception | None, db: sa.Connection
    ) -> str | None:
        """Store the outcome of a run, and return the job's new state.

        Return None if the run does not count, because the job was deferred or its lease was lost.
        """
        store = self.store
        now = store.now(db)
        has_lease = store.holds(db, job, lease)
        reason = describe(error) if error else ""
        is_outage = isinstance(error, Unavailable | AssociationError)
        if isinstance(error, JobDeferred):
            if has_lease:
                later = {"reason": str(error), "due_at": now + error.seconds}
                store.change(db, job.id, state="queued", lease="", **later)
                store.change_queue(db, job.queue, **(later if error.holds_queue else {}))
            return None
        # Even a job that was closed meanwhile has shown whether its peer is reachable.
        if is_outage:
            earlier = sa.select(store.queues.c.outages).filter_by(name=job.queue)
            outages = db.execute(earlier).scalar_one() + 1
            retry_at = now + self._back_off(outages)
            store.change_queue(db, job.queue, outages=outages, due_at=retry_at, reason=reason)
        else:
            store.change_queue(db, job.queue, outages=0, due_at=0, reason="")
        if not has_lease:
            return None
        earlier = sa.select(store.jobs.c.attempts).filter_by(id=job.id)
        attempts = db.execute(earlier).scalar_one() + 1
        if isinstance(error, RetryableJobError):
            state = "queued"
            due_at = now + self._back_off(attempts)
        elif is_outage:
            state = "queued"
            due_at = now  # the queue backs off instead
        else:
            state = "failed" if error else "done"
            due_at = time.time()
        outcome = {"state": state, "reason": reason, "attempts": attempts}
        store.change(db, job.id, due_at=due_at, lease="", **outcome)
        report = log.warning if error else log.info
        report(
            "job ran", job=job.id, kind=job.kind, queue=job.queue, subject=job.subject, **outcome
        )
        return state

    def _back_off(self, failures: int) -> float:
        return min(2.0 ** min(failures - 1, 30), self._settings.longest_pause)
