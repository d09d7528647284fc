"""Jobs and queues in a service's tables. Each change holds the lock of its queue."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from dimsehub.ids import new_id
from dimsehub.jobs.kinds import Job
from dimsehub.ports.tables import SortedText, Tables

OPEN = ("queued", "running")
UNFINISHED = (*OPEN, "failed")  # a failed job can still be retried


@dataclass(frozen=True)
class JobTables:
    jobs: sa.Table
    queues: sa.Table


def job_tables(service: str, metadata: sa.MetaData) -> JobTables:
    """Migrations call this too, so a change here needs a frozen copy for the ones that exist."""

    def column(name: str, kind: Any = SortedText, **options: Any) -> sa.Column[Any]:
        return sa.Column(name, kind, nullable=False, **options)

    jobs = sa.Table(
        f"{service}_jobs",
        metadata,
        column("id", primary_key=True),
        column("kind"),
        column("queue"),
        column("subject", index=True),
        column("details", sa.JSON),
        column("priority", sa.Integer),
        column("state"),
        column("reason", sa.Text),
        column("attempts", sa.Integer),
        column("lease"),
        column("due_at", sa.Double),  # or when its lease runs out, or when it ended
        column("created_at", sa.Double, index=True),
        sa.Index(f"{service}_jobs_by_state", "state", "queue", "due_at"),
    )
    queues = sa.Table(
        f"{service}_queues",
        metadata,
        column("name", primary_key=True),
        column("is_paused", sa.Boolean),
        column("outages", sa.Integer),  # in a row
        column("due_at", sa.Double),
        column("reason", sa.Text),
    )
    return JobTables(jobs, queues)


def job_of(row: Any) -> Job:
    return Job(row.id, row.kind, row.queue, row.subject, row.details)


class JobStore:
    def __init__(self, schema: JobTables, tables: Tables) -> None:
        self.jobs, self.queues, self.tables = schema.jobs, schema.queues, tables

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
        """Return the job's ID. A job like it that is still queued is put off and used instead."""
        self.ensure_queue(db, queue)
        jobs, now, details = self.jobs, time.time(), dict(details or {})
        same = {"kind": kind, "queue": queue, "subject": subject, "state": "queued"}
        for row in db.execute(jobs.select().filter_by(**same)).all():
            if row.details == details:
                later = {"due_at": max(row.due_at, now + delay)}
                self.change(db, row.id, priority=max(row.priority, priority), **later)
                return str(row.id)
        job_id = new_id().hex[:16]
        fresh = {"id": job_id, "details": details, "priority": priority, "reason": "", "lease": ""}
        times = {"attempts": 0, "due_at": now + delay, "created_at": now}
        db.execute(jobs.insert(), same | fresh | times)
        return job_id

    def ensure_queue(self, db: sa.Connection, name: str) -> None:
        self.lock(db, name)
        row = {"name": name, "is_paused": False, "outages": 0, "due_at": 0, "reason": ""}
        db.execute(self.tables.insert(self.queues).on_conflict_do_nothing(), row)

    def change(self, db: sa.Connection, job_id: str, **values: Any) -> None:
        db.execute(self.jobs.update().where(self.jobs.c.id == job_id), values)

    def change_queue(self, db: sa.Connection, name: str, **values: Any) -> None:
        db.execute(self.queues.update().where(self.queues.c.name == name), values)

    def close_all(self, db: sa.Connection, subject: str, state: str, reason: str = "") -> None:
        """End the open jobs about this subject, whose work has been done or dropped otherwise."""
        about = sa.and_(self.jobs.c.subject == subject, self.jobs.c.state.in_(OPEN))
        self.lock(db, *db.scalars(sa.select(self.jobs.c.queue).where(about)))
        ended = {"state": state, "reason": reason, "lease": "", "due_at": time.time()}
        db.execute(self.jobs.update().where(about), ended)

    def hurry(self, db: sa.Connection, subject: str) -> None:
        """Make the waiting or failed jobs about this subject due, and their queues too."""
        waiting = self.jobs.c.state.in_(("queued", "failed")) & (self.jobs.c.subject == subject)
        for row in db.execute(self.jobs.select().where(waiting)).all():
            self.make_due(db, job_of(row))

    def make_due(self, db: sa.Connection, job: Job) -> None:
        self.lock(db, job.queue)
        self.change(db, job.id, state="queued", due_at=0, attempts=0, reason="")
        self.change_queue(db, job.queue, due_at=0, outages=0)

    def overview(self, db: sa.Connection) -> list[Any]:
        """Each queue, with its open jobs' count, the oldest's time, and when the next is due."""
        return list(db.execute(self._overview))

    @cached_property
    def _overview(self) -> sa.Select[*tuple[Any, ...]]:
        """Built once, since an idle runner does little else than ask it."""
        jobs, queues = self.jobs, self.queues
        summary = sa.select(
            queues,
            sa.func.count(jobs.c.id).label("depth"),
            sa.func.min(jobs.c.created_at).label("oldest"),
            sa.func.min(jobs.c.due_at).label("next_job_at"),
            sa.func.max(sa.case((jobs.c.state == "running", jobs.c.due_at))).label("leased_until"),
        )
        is_open = sa.and_(jobs.c.queue == queues.c.name, jobs.c.state.in_(OPEN))
        return summary.outerjoin(jobs, is_open).group_by(*queues.c)

    def claim(self, db: sa.Connection, queue: str, lease: str, until: float) -> Any:
        """A queue runs one job at a time, on any replica. One whose lease has run out is free."""
        self.lock(db, queue)
        jobs, now = self.jobs, time.time()
        state = db.execute(self.queues.select().filter_by(name=queue)).one()
        running = db.execute(jobs.select().filter_by(state="running", queue=queue)).first()
        if state.is_paused or state.due_at > now or (running and running.due_at > now):
            return None
        due = jobs.select().filter_by(state="queued", queue=queue).where(jobs.c.due_at <= now)
        first = due.order_by(jobs.c.priority.desc(), jobs.c.created_at).limit(1)
        if row := running or db.execute(first).first():
            self.change(db, row.id, state="running", lease=lease, due_at=until)
        return row

    def holds(self, db: sa.Connection, job: Job, lease: str) -> bool:
        self.lock(db, job.queue)
        return bool(db.scalar(sa.select(self.jobs.c.lease).filter_by(id=job.id)) == lease)

    def prune(self, db: sa.Connection, before: float) -> None:
        """Failed jobs stay until somebody has retried or cancelled them."""
        ended = self.jobs.c.state.in_(("done", "cancelled"))
        db.execute(self.jobs.delete().where(ended, self.jobs.c.created_at < before))
