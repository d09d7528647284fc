"""Access to the jobs and queues in a service's tables. Each change holds its queue's lock.

The cost of a statement here must not grow with the number of waiting jobs.
tests/contracts/test_job_cost.py checks that.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import sqlalchemy as sa

from dimsehub.platform.jobs.clock import JobClock
from dimsehub.platform.jobs.handler import Job
from dimsehub.platform.jobs.tables import JobTables
from dimsehub.platform.ports.tables import Tables
from dimsehub.util.ids import new_id

OPEN = ("queued", "running")
UNFINISHED = (*OPEN, "failed")  # a failed job can still be retried
_PAGE = 50


@dataclass(frozen=True)
class QueueStatus:
    """A queue with a summary of its jobs. All times are `JobClock` times."""

    name: str
    is_paused: bool
    outages: int
    reason: str
    depth: int  # the number of queued and running jobs
    failed: int
    oldest: float | None  # when the oldest open job was queued
    due_at: float  # when it can next run a job, if it has one
    changed_at: float


class JobRow(Protocol):
    """The columns of a row in the jobs table that identify the job and give its state."""

    @property
    def id(self) -> str: ...
    @property
    def kind(self) -> str: ...
    @property
    def queue(self) -> str: ...
    @property
    def subject(self) -> str: ...
    @property
    def details(self) -> dict[str, str]: ...
    @property
    def state(self) -> str: ...


def job_from_row(row: JobRow, age: float = 0) -> Job:
    return Job(row.id, row.kind, row.queue, row.subject, row.details, age)


class JobStore:
    """Reads and changes jobs inside the caller's transaction."""

    def __init__(self, schema: JobTables, tables: Tables) -> None:
        self.jobs = schema.jobs
        self.queues = schema.queues
        self.tables = tables
        self.clock = JobClock()
        self._latest_change = sa.select(sa.func.max(self.queues.c.clock))

    def now(self, db: sa.Connection) -> float:
        """Return the job clock's time. Use it instead of the wall clock for any stored deadline."""
        return self.clock.catch_up(db.scalar(self._latest_change) or 0)

    def lock(self, db: sa.Connection, *queues: str) -> None:
        self.tables.lock(db, [f"{self.queues.name} {queue}" for queue in queues])

    def add(
        self,
        db: sa.Connection,
        kind: str,
        queue: str,
        subject: str,
        *,
        details: Mapping[str, str] | None = None,
        priority: int = 0,
        delay: float = 0,
    ) -> str:
        """Queue a job and return its ID.

        If an equal job is still queued, that job is used instead. It gets the later of the two due
        times and the higher of the two priorities.
        """
        jobs = self.jobs
        now = self.ensure_queue(db, queue)
        details = dict(details or {})
        due_at = now + delay if delay else 0
        same = {"kind": kind, "queue": queue, "subject": subject, "state": "queued"}
        for row in db.execute(jobs.select().filter_by(**same)).all():
            if row.details == details:
                self.change(
                    db, row.id, priority=max(row.priority, priority), due_at=max(row.due_at, due_at)
                )
                return str(row.id)
        job_id = new_id().hex[:16]
        new_row = {
            **same,
            "id": job_id,
            "details": details,
            "priority": priority,
            "reason": "",
            "lease": "",
            "attempts": 0,
            "due_at": due_at,
            "created_at": time.time(),
            "queued_at": now,
        }
        db.execute(jobs.insert(), new_row)
        return job_id

    def ensure_queue(self, db: sa.Connection, name: str) -> float:
        """Lock the queue, create it if it is new, and store and return the current time."""
        self.lock(db, name)
        row = {"name": name, "is_paused": False, "outages": 0, "due_at": 0, "reason": ""}
        now = self.now(db)
        db.execute(self._queue_upsert, row | {"clock": now})
        return now

    @cached_property
    def _queue_upsert(self) -> sa.Insert:
        insert = self.tables.insert(self.queues)
        stamp = {"clock": insert.excluded.clock}
        return insert.on_conflict_do_update(index_elements=["name"], set_=stamp)

    def change(self, db: sa.Connection, job_id: str, **values: Any) -> None:
        db.execute(self.jobs.update().where(self.jobs.c.id == job_id), values)

    def change_queue(self, db: sa.Connection, name: str, **values: Any) -> None:
        stamp = {"clock": self.now(db)}
        db.execute(self.queues.update().where(self.queues.c.name == name), values | stamp)

    def close_all(self, db: sa.Connection, subject: str, state: str, reason: str = "") -> None:
        """End the open jobs about this subject, because their work is done or no longer needed."""
        is_open_job = sa.and_(self.jobs.c.subject == subject, self.jobs.c.state.in_(OPEN))
        self.lock(db, *db.scalars(sa.select(self.jobs.c.queue).where(is_open_job)))
        ended = {"state": state, "reason": reason, "lease": "", "due_at": time.time()}
        db.execute(self.jobs.update().where(is_open_job), ended)

    def run_now(self, db: sa.Connection, subject: str) -> None:
        """Make the queued and failed jobs about this subject due now, and their queues too."""
        waiting = self.jobs.c.state.in_(("queued", "failed")) & (self.jobs.c.subject == subject)
        for row in db.execute(self.jobs.select().where(waiting)).all():
            self.make_due(db, job_from_row(row))

    def make_due(self, db: sa.Connection, job: Job) -> None:
        """Queue the job to run now, and clear its back-off and that of its queue."""
        self.lock(db, job.queue)
        self.change(db, job.id, state="queued", due_at=0, attempts=0, reason="")
        self.change_queue(db, job.queue, due_at=0, outages=0)

    def overview(self, db: sa.Connection) -> list[QueueStatus]:
        """Return the status of every queue."""
        rows = db.execute(self._overview).all()
        self.clock.catch_up(max((row.clock for row in rows), default=0))
        return [
            QueueStatus(
                name=row.name,
                is_paused=row.is_paused,
                outages=row.outages,
                reason=row.reason,
                depth=row.open_jobs,
                failed=row.failed_jobs,
                oldest=min(filter(None, (row.oldest_queued, row.oldest_running)), default=None),
                due_at=max(row.due_at, row.leased_until or row.next_job_at or 0),
                changed_at=row.clock,
            )
            for row in rows
        ]

    @cached_property
    def _overview(self) -> sa.Select[*tuple[Any, ...]]:
        """The query behind `overview`. It is cached because an idle runner polls it constantly."""
        jobs = self.jobs
        queues = self.queues

        def earliest(column: sa.Column[Any], state: str) -> sa.ColumnElement[Any]:
            in_queue = jobs.c.state == state, jobs.c.queue == queues.c.name
            first = sa.select(column).where(*in_queue).order_by(column).limit(1)
            return sa.case((queues.c.open_jobs > 0, first.scalar_subquery()))

        return sa.select(
            queues,
            earliest(jobs.c.queued_at, "queued").label("oldest_queued"),
            earliest(jobs.c.queued_at, "running").label("oldest_running"),
            earliest(jobs.c.due_at, "queued").label("next_job_at"),
            earliest(jobs.c.due_at, "running").label("leased_until"),
        ).order_by(queues.c.name)

    def claim(self, db: sa.Connection, queue: str, lease: str, seconds: float) -> Job | None:
        """Lease the queue's next job for `seconds`, or return None if no job can run now.

        A queue runs one job at a time across all replicas. A running job whose lease has expired is
        claimed again.
        """
        self.lock(db, queue)
        jobs = self.jobs
        now = self.now(db)
        queue_row = db.execute(self.queues.select().filter_by(name=queue)).one()
        row = db.execute(jobs.select().filter_by(state="running", queue=queue)).first()
        if queue_row.is_paused or queue_row.due_at > now or (row and row.due_at > now):
            return None
        if not row:
            if (priority := self.highest_due_priority(db, queue)) is None:
                return None
            due = jobs.select().filter_by(state="queued", queue=queue, due_at=0, priority=priority)
            row = db.execute(due.order_by(jobs.c.queued_at).limit(1)).one()
        self.change(db, row.id, state="running", lease=lease, due_at=now + seconds)
        self.change_queue(db, queue)
        return job_from_row(row, now - row.queued_at)

    def highest_due_priority(self, db: sa.Connection, queue: str) -> int | None:
        """Return the highest priority among the due jobs, or None. The caller holds the lock.

        A job that has become due gets a `due_at` of 0, which costs one update for each wait. All
        due jobs are then adjacent in the index, sorted by priority and age.
        """
        jobs = self.jobs
        waiting = {"state": "queued", "queue": queue}
        is_due = jobs.c.due_at > 0, jobs.c.due_at <= self.now(db)
        # Without the order and the limit, PostgreSQL would sometimes read the whole table.
        page = sa.select(jobs.c.id).filter_by(**waiting).where(*is_due).order_by(jobs.c.due_at)
        while ids := db.scalars(page.limit(_PAGE)).all():
            db.execute(jobs.update().where(jobs.c.id.in_(ids)).values(due_at=0))
        due = sa.select(jobs.c.priority).filter_by(**waiting, due_at=0)
        highest: int | None = db.scalar(due.order_by(jobs.c.priority.desc()).limit(1))
        return highest

    def holds(self, db: sa.Connection, job: Job, lease: str) -> bool:
        """Lock the job's queue, and return whether the job still has this lease."""
        self.lock(db, job.queue)
        return bool(db.scalar(sa.select(self.jobs.c.lease).filter_by(id=job.id)) == lease)

    def prune(self, db: sa.Connection, before: float) -> None:
        """Delete old finished jobs. Failed jobs stay until somebody retries or cancels them."""
        ended = self.jobs.c.state.in_(("done", "cancelled"))
        db.execute(self.jobs.delete().where(ended, self.jobs.c.created_at < before))
