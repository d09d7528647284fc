"""Retry or cancel a job. Every command that does so, for one job or for many, comes this way."""

from typing import Any

import sqlalchemy as sa

from dimsehub.errors import UsageError
from dimsehub.platform.audit import Entry, Party, Study
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs.runner import Runner
from dimsehub.platform.jobs.store import UNFINISHED, job_of


class JobActions:
    """The caller holds the lock of the job's queue, and has read the job's row under that lock."""

    def __init__(self, runner: Runner, outbox: Outbox) -> None:
        self._runner, self._store, self._outbox = runner, runner.store, outbox

    def retry(self, db: sa.Connection, row: Any) -> None:
        _require(row, "retry", ("failed", "cancelled", "queued"))
        self._store.make_due(db, job := job_of(row))
        self._runner.kinds[job.kind].retried(db, job)

    def cancel(self, db: sa.Connection, row: Any) -> None:
        _require(row, "cancel", UNFINISHED)
        job, kind = job_of(row), self._runner.kinds[row.kind]
        self._store.change(db, job.id, state="cancelled", lease="")
        kind.cancelled(db, job)
        entry = Entry(
            kind="job-cancelled",
            peer=Party(name=job.queue),
            studies={job.subject: Study()} if kind.subject_is_study else {},
            detail=f"The {job.kind} job {job.id} for {job.subject}, which was {row.state}.",
        )
        self._outbox.audit(db, [entry])

    def wake(self) -> None:
        """Call after the transaction."""
        self._runner.wake()
        self._outbox.wake()


def _require(row: Any, action: str, states: tuple[str, ...]) -> None:
    if row.state not in states:
        raise UsageError(f"Job {row.id} is {row.state}, so there is nothing to {action}.")
