"""Calls that every service with jobs answers."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from dimsehub.contracts.audit_rules import NO_PATIENT
from dimsehub.contracts.call import Call, Nothing, Question
from dimsehub.settings import AeTitle

State = Literal["queued", "running", "done", "failed", "cancelled"]


class ById(Question):
    id: str


class JobFilter(Question):
    states: list[State] = []  # none: any
    queue: str | None = None
    subject: str | None = None
    limit: int = Field(default=100, ge=1, le=100_000)


class OfQueue(Question):
    """Names a queue, which is usually a peer's AE title."""

    queue: AeTitle | Annotated[str, Field(pattern=r"^checks for [ -~]{1,16}$")]


class CancelFailed(OfQueue):
    """With `include_open`, the jobs that are queued or running are cancelled too."""

    include_open: bool = False


class BulkResult(BaseModel):
    """What one transaction of a retry or cancellation of many jobs has done."""

    service: str
    changed: int
    skipped: dict[str, str]  # each job's ID, with the reason


class Pause(OfQueue):
    is_paused: bool = True


class JobView(BaseModel):
    service: str
    id: str
    kind: str
    queue: str
    subject: str
    state: State
    priority: int
    attempts: int
    reason: str
    created: datetime
    next_attempt: datetime | None
    ended: datetime | None = None
    notes: list[str]


class QueueView(BaseModel):
    service: str
    name: str
    is_paused: bool
    depth: int
    oldest: datetime | None
    reason: str


class JobCalls:
    def __init__(self, service: str) -> None:
        self.jobs = Call(service, "jobs", JobFilter, JobView, "read", audit=NO_PATIENT)
        self.explain = Call(service, "explain-job", ById, JobView, "read", audit=NO_PATIENT)
        self.retry = Call(service, "retry-job", ById, JobView, "operate", audit=NO_PATIENT)
        self.cancel = Call(service, "cancel-job", ById, JobView, "operate", audit=NO_PATIENT)
        self.retry_failed = Call(
            service, "retry-failed-jobs", OfQueue, BulkResult, "operate", audit=NO_PATIENT
        )
        self.cancel_failed = Call(
            service, "cancel-failed-jobs", CancelFailed, BulkResult, "operate", audit=NO_PATIENT
        )
        self.queues = Call(service, "queues", Nothing, QueueView, "read", audit=NO_PATIENT)
        self.pause = Call(service, "pause-queue", Pause, QueueView, "operate", audit=NO_PATIENT)
