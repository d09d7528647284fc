"""Retrying and cancelling a job. Every command that does so, for one job or many, uses this."""

import sqlalchemy as sa

from dimsehub.errors import UsageError
from dimsehub.platform.audit import AuditedStudy, AuditEntry, Participant
from dimsehub.platform.event_log.outbox import Outbox
from dimsehub.platform.jobs.runner import JobRunner
from dimsehub.platform.jobs.store import UNFINISHED, JobRow, job_from_row


class JobActions:
    """Retries or cancels a job, and runs the hooks of its handler.

    The caller must hold the lock of the job's queue, and must have read the job's row under that
    lock.
    """

    def __init__(self, runner: JobRunner, outbox: Outbox) -> None:
        self._runner = runner
        self._store = runner.store
        self._outbox = outbox

    def retry(self, db: sa.Connection, row: JobRow) -> None:
        _require_state(row, "retry", ("failed", "cancelled", "queued"))
        job = job_from_row(row)
        self._store.make_due(db, job)
        self._runner.kinds[job.kind].retried(db, job)

    def cancel(self, db: sa.Connection, row: JobRow) -> None:
        _require_state(row, "cancel", UNFINISHED)
        job = job_from_row(row)
        handler = self._runner.kinds[row.kind]
        self._store.change(db, job.id, state="cancelled", lease="")
        handler.cancelled(db, job)
        entry = AuditEntry(
            kind="job-cancelled",
            peer=Participant(name=job.queue),
            studies={job.subject: AuditedStudy()} if handler.subject_is_study else {},
            detail=f"The {job.kind} job {job.id} for {job.subject}, which was {row.state}.",
        )
        self._outbox.audit(db, [entry])

    def wake(self) -> None:
        """Wake the runner and the outbox. Call this after the transaction."""
        self._runner.wake()
        self._outbox.wake()


def _require_state(row: JobRow, action: str, states: tuple[str, ...]) -> None:
    if row.state not in states:
        raise UsageError(f"Job {row.id} is {row.state}, so there is nothing to {action}.")
