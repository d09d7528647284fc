"""A base class for jobs that must reach their peer in order.

A queue alone does not guarantee that, because later jobs overtake a job that is waiting to retry.
"""

from abc import abstractmethod
from typing import NamedTuple

import sqlalchemy as sa

from dimsehub.errors import DimsehubError
from dimsehub.platform.jobs import Job, JobDeferred, JobHandler, JobStore
from dimsehub.platform.jobs.store import OPEN

_RECHECK_SECONDS = 60.0  # a waiting job is also woken when the job before it ends


class _RelatedJob(NamedTuple):
    """Another job of the same kind, queue and subject."""

    id: str
    state: str
    position: int
    is_needed: bool


class OrderedJobHandler(JobHandler):
    """Runs the jobs of one subject and queue in the order of the `position` in their details.

    A failed job blocks the later ones only if its details have the key `needed`.
    """

    def __init__(self, jobs: JobStore) -> None:
        self.jobs = jobs

    @abstractmethod
    async def deliver(self, job: Job) -> None:
        """Send the job's message, now that no earlier job is pending."""

    async def run(self, job: Job) -> None:
        position = _position(job)
        for other in await self.jobs.tables.read(lambda db: self._related_jobs(db, job)):
            is_blocking = other.state in OPEN or (other.state == "failed" and other.is_needed)
            if other.position < position and is_blocking:
                raise JobDeferred(
                    _RECHECK_SECONDS,
                    f"This job comes after job {other.id}, which is {other.state}.",
                )
            if other.position > position and other.state == "done" and "needed" not in job.details:
                raise DimsehubError(f"Job {other.id} has sent a later message. Cancel this job.")
        try:
            await self.deliver(job)
        finally:
            await self.jobs.tables.write(lambda db: self._wake_later_jobs(db, job))

    def cancelled(self, db: sa.Connection, job: Job) -> None:
        self._wake_later_jobs(db, job)

    def _wake_later_jobs(self, db: sa.Connection, job: Job) -> None:
        self.jobs.lock(db, job.queue)
        for other in self._related_jobs(db, job):
            if other.state == "queued" and other.position > _position(job):
                self.jobs.change(db, other.id, due_at=0)

    def _related_jobs(self, db: sa.Connection, job: Job) -> list[_RelatedJob]:
        query = self.jobs.jobs.select().filter_by(
            subject=job.subject, queue=job.queue, kind=job.kind
        )
        return [
            _RelatedJob(row.id, row.state, int(row.details["position"]), "needed" in row.details)
            for row in db.execute(query)
            if row.id != job.id
        ]


def _position(job: Job) -> int:
    return int(job.details["position"])
