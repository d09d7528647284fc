"""Jobs that must reach their peer in order, although a queue lets one that backs off be passed."""

from abc import abstractmethod
from typing import Any

import sqlalchemy as sa

from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import Job, JobStore, Kind, NotYet
from dimsehub.platform.jobs.store import OPEN

_LOOK_AGAIN = 60.0  # it is also woken when the job before it ends


class OrderedJobHandler(Kind):
    """Jobs of one subject and queue run by the `position` in their details.

    One that has failed holds up the later ones only if its details say that it is `needed`.
    """

    def __init__(self, jobs: JobStore) -> None:
        self.jobs = jobs

    @abstractmethod
    async def deliver(self, job: Job) -> None: ...

    async def run(self, job: Job) -> None:
        own = _position(job)
        for other in await self.jobs.tables.read(lambda db: self._others(db, job)):
            is_needed = other.state == "failed" and "needed" in other.details
            if _position(other) < own and (other.state in OPEN or is_needed):
                raise NotYet(_LOOK_AGAIN, f"It comes after job {other.id}, which is {other.state}.")
            if _position(other) > own and other.state == "done" and "needed" not in job.details:
                raise DimsehubError(f"Job {other.id} has sent a later message. Cancel this one.")
        try:
            await self.deliver(job)
        finally:
            await self.jobs.tables.write(lambda db: self._wake_later_ones(db, job))

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        self._wake_later_ones(db, job)

    def _wake_later_ones(self, db: sa.Connection, job: Job) -> None:
        self.jobs.lock(db, job.queue)
        for other in self._others(db, job):
            if other.state == "queued" and _position(other) > _position(job):
                self.jobs.change(db, other.id, due_at=0)

    def _others(self, db: sa.Connection, job: Job) -> list[Any]:
        alike = self.jobs.jobs.select().filter_by(
            subject=job.subject, queue=job.queue, kind=job.kind
        )
        return [row for row in db.execute(alike) if row.id != job.id]


def _position(job: Any) -> int:
    return int(job.details["position"])
