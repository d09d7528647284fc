"""The tables that hold a service's jobs and queues."""

from dataclasses import dataclass
from typing import Any, Self

import sqlalchemy as sa

from dimsehub.platform.jobs.revisions import create_count_triggers
from dimsehub.platform.ports.tables import SortedText


@dataclass(frozen=True)
class JobTables:
    """The current schema of a service's jobs and queues.

    A change here needs a new function in `revisions`, and a migration in every service that has
    jobs.
    """

    jobs: sa.Table
    queues: sa.Table

    @classmethod
    def declare(cls, service: str, metadata: sa.MetaData) -> Self:
        """Declare the tables. All times are `JobClock` times, unless a comment says otherwise."""
        name = f"{service}_jobs"
        jobs = sa.Table(
            name,
            metadata,
            _column("id", primary_key=True),
            _column("kind"),
            _column("queue"),
            _column("subject"),
            _column("details", sa.JSON),
            _column("priority", sa.Integer),
            _column("state"),
            _column("reason", sa.Text),
            _column("attempts", sa.Integer),
            _column("lease"),  # a random token of the run that holds the job, or empty
            # For a queued job, when it is due, or 0 if it is due now. For a running job, when its
            # lease expires. For a finished job, when it ended, by the wall clock.
            _column("due_at", sa.Double),
            _column("created_at", sa.Double, index=True),  # by the wall clock
            _column("queued_at", sa.Double, server_default="0"),
            sa.Index(f"{name}_by_subject", "subject", "state", "queue"),
            sa.Index(f"{name}_by_age", "state", "queue", "queued_at"),
            sa.Index(f"{name}_by_turn", "state", "queue", "due_at", "priority", "queued_at"),
        )
        queues = sa.Table(
            f"{service}_queues",
            metadata,
            _column("name", primary_key=True),
            _column("is_paused", sa.Boolean),
            _column("outages", sa.Integer),  # consecutive runs that ended in an outage
            _column("due_at", sa.Double),
            _column("reason", sa.Text),
            _column("clock", sa.Double, server_default="0"),  # the time of its last change
            _column("open_jobs", sa.Integer, server_default="0"),  # triggers update both counts
            _column("failed_jobs", sa.Integer, server_default="0"),
        )
        sa.event.listen(
            jobs, "after_create", lambda _, db, **__: create_count_triggers(db, service)
        )
        return cls(jobs, queues)


def _column(name: str, kind: Any = SortedText, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)
