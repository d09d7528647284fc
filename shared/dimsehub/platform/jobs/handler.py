"""The interface that a service implements for each kind of job."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sqlalchemy import Connection

from dimsehub.errors import DimsehubError


@dataclass(frozen=True)
class Job:
    """One unit of work, as its handler receives it."""

    id: str
    kind: str
    queue: str
    subject: str  # what the job is about, such as a Study Instance UID; never patient data
    details: dict[str, str]
    age: float = 0  # the seconds between queueing the job and the start of this run


class JobDeferred(Exception):
    """A handler raises this to run again after `seconds`. It does not count as a failure.

    With `holds_queue`, the other jobs of the queue wait too.
    """

    def __init__(self, seconds: float, reason: str, *, holds_queue: bool = False) -> None:
        super().__init__(reason)
        self.seconds = seconds
        self.holds_queue = holds_queue


class RetryableJobError(DimsehubError):
    """A failure after which this job is retried with back-off, while its queue continues."""


class JobHandler(ABC):
    """Runs the jobs of one kind."""

    # True if an interrupted run keeps its progress. A job of higher priority may then interrupt it.
    can_resume = False
    # True if the subject is a Study Instance UID. The audit trail then names the study's patient.
    subject_is_study = False

    @abstractmethod
    async def run(self, job: Job) -> None:
        """Do the job. This must be safe to repeat, because a replica can crash at any point.

        `Unavailable` and `AssociationError` make the whole queue back off, so that an unreachable
        peer is not called once for each of its jobs. `JobDeferred` and `RetryableJobError` delay
        only this job. Any other error fails the job.
        """

    def cancelled(self, db: Connection, job: Job) -> None:  # noqa: B027
        """React to a cancellation, inside the transaction that cancels the job."""

    def retried(self, db: Connection, job: Job) -> None:  # noqa: B027
        """React to a manual retry, inside the transaction that queues the job again."""

    def explain(self, db: Connection, job: Job) -> list[str]:
        """Return notes that help an operator to understand the job."""
        return []
