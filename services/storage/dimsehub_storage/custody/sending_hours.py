"""Keep send jobs to their peers' sending hours.

Outside the hours each job is deferred on its own, and the queue is not held. The queue's retrieve
jobs and urgent sends therefore continue.
"""

from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from dimsehub.platform.jobs import Job, JobDeferred, JobRunner, JobStore
from dimsehub.settings import Settings, SettingsSource
from dimsehub_storage.custody import metrics

# This text is stored, and it is compared to recognise the jobs that wait for their hours.
WAITING_REASON = "The job waits for the peer's sending hours."
_LONGEST_DEFERRAL = 3600


@dataclass(frozen=True)
class JobHours:
    """The sending hours as they apply to one job. They follow changes to the settings."""

    source: SettingsSource
    peer: str
    priority: int | None

    @classmethod
    async def of(cls, job: Job, source: SettingsSource, jobs: JobStore) -> "JobHours":
        priority = None
        if source.current.caller(job.queue).urgent_priority is not None:
            query = sa.select(jobs.jobs.c.priority).filter_by(id=job.id)
            priority = await jobs.tables.read(lambda db: db.scalar(query))
        return cls(source, job.queue, priority)

    def are_over(self) -> bool:
        return bool(self._seconds_to_wait())

    def defer_if_over(self) -> None:
        if seconds := self._seconds_to_wait():
            raise JobDeferred(min(seconds, _LONGEST_DEFERRAL), WAITING_REASON)

    def _seconds_to_wait(self) -> float:
        return self.source.current.caller(self.peer).seconds_until_sending(self.priority)


class DeferredJobs:
    """Ends the wait of a job early, if the hours, the clock or the job's priority have changed."""

    def __init__(self, source: SettingsSource, runner: JobRunner) -> None:
        self._source = source
        self._runner = runner
        self._jobs = runner.store
        self._checked: Settings | None = None

    async def release(self) -> None:
        settings = self._source.current
        for ae_title, peer in settings.peers.items():
            if peer.has_address:
                metrics.OUTSIDE_HOURS.set(bool(peer.seconds_until_sending()), ae_title)
        if settings is self._checked and not any(peer.hours for peer in settings.peers.values()):
            return
        for queue in await self._jobs.tables.read(partial(self._queues_to_release, settings)):
            await self._jobs.tables.write(partial(self._release_queue, settings, queue))
            self._runner.wake()
        self._checked = settings

    def _queues_to_release(self, settings: Settings, db: sa.Connection) -> list[str]:
        return [
            queue.name
            for queue in self._jobs.overview(db)
            if queue.depth
            and db.scalar(sa.select(sa.exists().where(self._may_run(settings, queue.name))))
        ]

    def _release_queue(self, settings: Settings, queue: str, db: sa.Connection) -> None:
        self._jobs.lock(db, queue)
        jobs = self._jobs.jobs
        # A job that also waits for the end of its study must not start in the middle of it.
        waiting_routes = [each for each in settings.routes if each.wait_for and queue in each.to]
        quiet_end = self._jobs.now(db) + max((each.quiet for each in waiting_routes), default=0)
        for row in db.execute(jobs.select().where(self._may_run(settings, queue))).all():
            due_at = min(row.due_at, quiet_end) if "waits for" in row.details else 0
            self._jobs.change(db, row.id, due_at=due_at, reason="")

    def _may_run(self, settings: Settings, queue: str) -> sa.ColumnElement[bool]:
        """Return the condition that selects the deferred jobs which need not wait any longer."""
        jobs = self._jobs.jobs
        peer = settings.caller(queue)
        is_deferred = sa.and_(
            jobs.c.state == "queued",
            jobs.c.queue == queue,
            jobs.c.due_at > 0,
            jobs.c.reason == WAITING_REASON,
        )
        if not peer.seconds_until_sending():
            return is_deferred
        if peer.urgent_priority is None:
            return sa.false()
        return is_deferred & (jobs.c.priority >= peer.urgent_priority)
