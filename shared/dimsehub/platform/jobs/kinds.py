"""What a service writes to have a kind of work done as jobs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from sqlalchemy import Connection

from dimsehub.errors import DimsehubError


@dataclass(frozen=True)
class Job:
    id: str
    kind: str
    queue: str
    subject: str  # what it is about, such as a study's UID; never patient data
    details: dict[str, str]
    age: float = 0  # the seconds from its queueing to the start of this run


class NotYet(Exception):
    """The job is waiting for something, which is no failure."""

    def __init__(self, seconds: float, reason: str, *, holds_queue: bool = False) -> None:
        super().__init__(reason)
        self.seconds, self.holds_queue = seconds, holds_queue


class TryAgain(DimsehubError):
    """This job backs off, and the rest of its queue goes on."""


class Kind(ABC):
    """Does the jobs of one kind."""

    can_resume = False  # a run that is stopped keeps its progress, so a higher priority may stop it
    subject_is_study = False  # the audit trail then names the study and its patient

    @abstractmethod
    async def run(self, job: Job) -> None:
        """Must bear being run again, since a replica can die at any point.

        `Unavailable` and `AssociationError` make the whole queue back off, so that a dead peer is
        not called once for each of its jobs. Any other error fails the job.
        """

    def cancelled(self, db: Connection, job: Job) -> None:  # noqa: B027
        """Runs in the transaction that cancels it."""

    def retried(self, db: Connection, job: Job) -> None:  # noqa: B027
        """Runs in the transaction that queues it again."""

    def explain(self, db: Connection, job: Job) -> list[str]:
        return []
